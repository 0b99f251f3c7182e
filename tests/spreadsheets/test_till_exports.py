import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from perishgym import InputError
from perishgym.planning import fit, read_history

DAYS = pd.date_range("2024-01-01", periods=42)  # from a Monday


def table(*rows, days=DAYS, **more):
    """The same rows on each day."""
    return pd.DataFrame([{"date": day} | row for day in days for row in rows]).assign(**more)


def saved(frame, folder, name="sales.csv"):
    path = folder / name
    (frame.to_excel if name.endswith("xlsx") else frame.to_csv)(path, index=False)
    return path


PRODUCTS = table({"product": "milk", "units": 9}, {"product": "cream", "units": 2})
STORES = table({"branch": 101, "units": 9}, {"branch": 102, "units": 2})


@pytest.mark.parametrize(
    ("frame", "words", "options"),
    [
        (table({}, {}, receipt=range(1000, 1084)), [], "--count-rows --column"),
        (table({}, {}, x=range(1000, 1084)), [], "--count-rows --column"),
        (table({"Unit Price": 2}, {"Unit Price": 3}), [], "--count-rows --column"),
        (table({"amount": 2.5}, {"amount": 3.2}), [], "--count-rows --column"),
        (PRODUCTS, [], "--by --where --add-up"),
        (STORES, ["--column", "units"], "--by --where --add-up"),
        (table({"units": 70}, days=pd.date_range("2024", periods=30, freq="W")), [], "--period"),
        (table({"units": 70}, days=pd.date_range("2020", periods=30, freq="ME")), [], "--period"),
        (PRODUCTS, ["--where", "product=mlk"], "milk"),
        (PRODUCTS, ["--where", "product"], "COLUMN=VALUE"),
    ],
)
def test_a_file_that_could_be_misread_is_asked_about(cli, tmp_path, frame, words, options):
    said = cli("fit", saved(frame, tmp_path), *words, status=2)
    assert [option for option in options.split() if option not in said] == []


@pytest.mark.parametrize(
    ("frame", "words", "mean", "note"),
    [
        (table({}, {}, receipt=range(84)), ["--count-rows"], 2, "84 rows"),
        (table({"price": 2.5, "qty": 3}, {"price": 2.5, "qty": 1}), [], 4, "84 rows"),
        (PRODUCTS, ["--where", "Product=MILK"], 9, ""),
        (PRODUCTS, ["--add-up"], 11, ""),
        (STORES, ["--where", "branch=102"], 2, ""),
        (
            table({"scone": 2, "tea": 1}, {"tea": 1}, {"scone": 3}),
            ["--column", "scone"],
            5,
            "no sale",
        ),
        (table({"units": 4}, {"units": 3}, {"units": -1}), [], 6, "42 returns"),
        (table({"kg": 0.333}), [], 0.333, "steps of 0.01"),
        (table({"units": 2}), ["--period", "week"], 14, ""),
        (
            table({"units": 70}, days=pd.date_range("2020", periods=30, freq="ME")),
            ["--period", "month"],
            70,
            "",
        ),
    ],
)
@pytest.mark.parametrize("name", ["sales.csv", "sales.xlsx"])
def test_a_till_export_gives_its_demand(cli, tmp_path, frame, words, mean, note, name):
    fitted = cli("fit", saved(frame, tmp_path, name), *words, "--json")
    assert fitted["mean"] == pytest.approx(mean)
    assert note in " ".join(fitted["warnings"])


def test_a_weekday_without_rows_is_closed(tmp_path):
    open_days = DAYS[DAYS.day_of_week != 6].delete(3)
    history = read_history(saved(table({"units": 8}, days=open_days), tmp_path))
    assert fit(history).demand.weekday_mean == [8] * 6 + [0]
    assert (history.closed, history.missing_days) == ((6,), 1)


def test_a_workbooks_numbers_ignore_the_decimal_mark(tmp_path):
    path = saved(table({}, kg=[1.125, "2,5"] * 21), tmp_path, "sales.xlsx")
    assert read_history(path, decimal=",").demand.tolist() == [1.125, 2.5] * 21


def test_a_replacement_character_does_not_change_the_encoding(tmp_path):
    path = saved(table({"Brötchen": 3, "note": "caf\ufffd"}), tmp_path)
    assert read_history(path).column == "Brötchen"


CELL = st.sampled_from(
    [
        *("2024-01-01", "2024-01-02", "03.02.2024", "1/2/24", "2024-W01", "Jan 2024", "45000"),
        *("", "1", "-2", "1,5", "1.200", "1e400", "nan", "(3)", "10:30", "Total", '"', "\0"),
        *("date", "units", "product", "price", "milk"),
    ]
)
ROWS = st.lists(st.lists(CELL, min_size=1, max_size=4).map(";".join), max_size=12)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "column": st.just("units"),
        "count_rows": st.booleans(),
        "period": st.sampled_from(["day", "week", "month"]),
        "known": st.just(["price"]),
        "sold_out": st.just("product"),
    },
)


@settings(max_examples=100)
@given(
    st.binary(max_size=200)
    | st.tuples(st.sampled_from(["", "date;units;product;price\n"]), ROWS.map("\n".join))
    .map("".join)
    .map(str.encode),
    OPTIONS,
)
def test_any_bytes_give_a_history_or_an_input_error(tmp_path_factory, data, options):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes(data)
    with contextlib.suppress(InputError):
        demand = read_history(path, **options).demand
        assert demand.index.is_monotonic_increasing
        assert demand.dropna().between(0, 1e12).all()


@settings(max_examples=20)
@given(
    st.lists(st.integers(0, 3000), min_size=32, max_size=45),
    st.sampled_from([1, 4]),
    st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%d 09:30"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("|", ","), None]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
    st.randoms(),
)
def test_a_history_reads_back_however_it_is_written(
    tmp_path_factory, counts, parts, date, marks, encoding, split, random
):
    amounts = pd.Series(counts, pd.date_range("2023-12-20", periods=len(counts))) / parts
    rows = pd.concat([amounts + 1, 0 * amounts - 1] if split else [amounts])
    frame = pd.DataFrame({"Date": rows.index.strftime(date), "Stück": rows.to_numpy()})
    frame = frame.sample(frac=1, random_state=random.randrange(99))
    path = tmp_path_factory.getbasetemp() / "written"
    if marks:
        frame.to_csv(path, sep=marks[0], decimal=marks[1], encoding=encoding, index=False)
    else:
        frame.to_excel(path := path.with_suffix(".xlsx"), index=False)
    demand = read_history(path, "stück").demand
    assert demand.index.tolist() == amounts.index.tolist()
    np.testing.assert_array_equal(demand, amounts)
