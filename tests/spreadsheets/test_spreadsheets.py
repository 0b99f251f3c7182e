import zipfile

import numpy as np
import pandas as pd
import pytest

import perishgym
from perishgym.models.registry import build
from perishgym.planning import read_history

DAYS = pd.date_range("2023-12-20", periods=30)
UNITS = [(7 * i) % 11 + 1200 * (i == 4) for i in range(30)]


def lines(date="%Y-%m-%d", number="{}", separator=",", header=("date", "Brötchen")):
    rows = [
        separator.join((day.strftime(date), number.format(n)))
        for day, n in zip(DAYS, UNITS, strict=True)
    ]
    return [separator.join(header), *rows]


def text(rows, end="\n"):
    return end.join(rows) + end


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *arguments, **options):
        (tmp_path / "file").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_history(tmp_path / "file", *arguments, **options)

    return write_and_read


SAME = {
    **{
        name: text(lines()).encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")
    },
    **{
        f"date {date}": text(lines(date, separator=";"))
        for date in (
            "%d.%m.%Y",
            "%m/%d/%Y",
            "%d/%m/%y",
            "%y-%m-%d",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%a %d %b %Y",
            "%Y-%m-%dT23:30:00-08:00",
            "%m/%d/%Y 1:05 PM",
        )
    },
    "tabs and CRLF": text(lines(separator="\t"), "\r\n"),
    "old Mac line ends": text(lines(), "\r"),
    "decimal commas": text(lines(number="{},0", separator=";")),
    "thousands": text(lines(number='"{:,.1f}"')),
    "stray spaces and case": text(lines(separator=" , ", header=(" DATE", "BRÖTCHEN "))),
    "title and blanks": text(
        ["Sales report 2024", "Exported,2024-02-01", "", *lines()[:9], ",", *lines()[9:]]
    ),
    "units under the header": text([lines()[0], ",pieces", *lines()[1:]]),
    "unsorted": text([lines()[0], *lines()[:0:-1]]),
    "separator line": text(["sep=;", *lines(separator=";")]),
    "total": text([*lines(), f"Total,{sum(UNITS)}"]),
    "transactions": text([*lines(number="0"), *lines()[1:]]),
    "row numbers": text([f"{i - 1 if i else ''},{row}" for i, row in enumerate(lines())]),
}


@pytest.mark.parametrize("variant", SAME)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, variant):
    for column in ("brötchen", None):
        demand = read(SAME[variant], column).demand
        assert (demand.index.tolist(), demand.tolist()) == (DAYS.tolist(), UNITS)


def test_a_workbook_with_a_title_and_a_sheet_of_notes(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes", header=False, index=False)
        pd.DataFrame({"Day": DAYS, "Units": UNITS}).to_excel(
            book, sheet_name="Data", startrow=2, startcol=1, index=False
        )
        book.sheets["Data"]["A1"] = "Sales"
    assert read_history(tmp_path / "a.xlsx").demand.tolist() == UNITS


def replaced(row, by):
    return text([*lines()[: row - 1], by, *lines()[row:]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (replaced(5, "2023-12-23,-2"), "row 5, has '-2', which is negative"),
        ("Title\n\n" + replaced(5, "2023-12-23,lots"), "row 7, has 'lots', which is not a number"),
        (replaced(5, "2023-12-23,inf"), "row 5"),
        (replaced(5, "2023-13-45,2"), "row 5, has '2023-13-45', which is not a date"),
        (replaced(2, "oops,2"), "row 2"),
        (replaced(5, ",2"), "row 5"),
        (replaced(5, "2023-12-23,1,5"), "row 5, has more cells"),
        (replaced(6, "2023-12-24,1.206"), "--decimal"),
        (
            "date,a\n01/02/2024,1\n02/02/2024,2\n03/02/2024,3",
            "--date-order dmy or --date-order mdy",
        ),
        (
            text([row + (",1" if i else ",other") for i, row in enumerate(lines())]),
            "several numeric.*--column",
        ),
        ("", "no rows"),
        ("date,units\n", "no rows"),
        (b"PK\x03\x04junk", "not a readable Excel"),
        (bytes(range(256)) * 9, "text"),
    ],
    ids=range(14),
)
def test_a_bad_or_ambiguous_file_names_the_cause(read, content, message):
    with pytest.raises(perishgym.InputError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    content = "date,a\n01/02/2024,1.200\n02/02/2024,2\n03/02/2024,3"
    assert read(content, date_order="dmy", decimal=",").demand.tolist() == [1200, 2, 3]
    assert read(content, date_order="mdy", count_rows=True).demand.index[-1] == pd.Timestamp(
        "2024-03-02"
    )


def test_missing_days_and_empty_cells_are_counted_and_are_not_zeros(read):
    content = text([*lines()[:3], "2023-12-22,", *lines()[6:]])
    history = read(content)
    assert (history.missing_days, history.empty_cells, history.demand.count()) == (2, 1, 27)
    notes = " ".join(history.warnings)
    assert all(part in notes for part in ("2 missing days", "rows 4", "short", "sold-out"))
    np.testing.assert_array_equal(read(content, missing="zero").demand.iloc[2:5], [np.nan, 0, 0])


def test_oversized_files_are_refused(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(200_000_001)
    with zipfile.ZipFile(
        tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as book:
        book.writestr("xl/worksheets/sheet1.xml", bytes(200_000_001))
    for name in ("big.csv", "bomb.xlsx"):
        with pytest.raises(perishgym.InputError, match="limit is 200 MB"):
            read_history(tmp_path / name)


@pytest.mark.parametrize(
    "content", ["4.5\n6\n2\n", "forecast\n4,5\n6\n2\n", "Month;Forecast\n3;2\n1;4,5\n2;6\n"]
)
def test_pharma_takes_its_forecast_from_a_file(tmp_path, content):
    (tmp_path / "f.csv").write_text(content)
    assert build("Pharma-v0", forecast=str(tmp_path / "f.csv")).forecast == (4.5, 6, 2)
