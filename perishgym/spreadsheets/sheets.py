"""From a CSV, TSV or Excel file to a table of trimmed text, indexed by the file's row numbers."""

import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from perishgym.errors import InputError, check_name
from perishgym.spreadsheets import wide
from perishgym.spreadsheets.cells import cell_text, looks_like_date, looks_like_number
from perishgym.system.storage import PathLike
from perishgym.system.text import MOST_BYTES, decode, read_bytes

_HEAD = 200  # rows looked at to find the layout
_TOTAL = r"(?i)(grand |sub)?(totals?|sum|summe|gesamt|totaal|totale)\b.*"
_MOST_NAMES = 30  # in a message
_MOST_CELLS = 50_000_000


def simplified(name: str) -> str:
    """A header without its letter case, stray spaces and underscores."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


@dataclass(frozen=True)
class Sheet:
    name: str
    cells: pd.DataFrame  # columns are numbered; `header` names them
    header: list[str]
    notes: list[str]
    wide: bool = False  # the last two columns were stacked from one column for each date

    def find(self, wanted: str) -> int:
        matches = [
            i for i, name in enumerate(self.header) if simplified(name) == simplified(wanted)
        ]
        if len(matches) > 1:
            raise InputError(
                f"{self.name} has {len(matches)} columns called {wanted!r}. Rename one."
            )
        if not matches:
            check_name(f"column in {self.name}", wanted, self.header)
        return matches[0]

    def share(self, column: int, test: Callable[[str], object]) -> float:
        """The share of a column's first filled cells that pass the test."""
        filled = list(islice(filter(None, self.cells[column].to_numpy()), _HEAD))
        return sum(bool(test(cell)) for cell in filled) / max(len(filled), 1)

    def only(self, columns: list[int], kind: str, option: str) -> int:
        if len(columns) == 1:
            return columns[0]
        listed = [repr(self.header[i]) for i in columns or range(len(self.header))]
        names = ", ".join(listed[:_MOST_NAMES]) + ", …" * (len(listed) > _MOST_NAMES)
        found = f"several {kind} columns" if columns else f"no {kind} column among"
        raise InputError(f"{self.name} has {found}: {names}. Choose one with {option}.")


def _separator(lines: list[str]) -> str:
    def regularity(separator: str) -> int:
        widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;,|", key=regularity)  # on a tie, a comma is more likely a decimal mark
    # In a single column, commas in some of the rows are decimal marks.
    single = (
        best == "," and all(looks_like_number(x.strip()) for x in lines[1:]) and "," not in lines[0]
    )
    return "\t" if single else best


def _read_text(
    data: bytes, path: PathLike, encoding: str | None, known: str | None
) -> pd.DataFrame:
    text = decode(data, path, encoding, known)
    if "\0" in text:
        raise InputError(f"{path} is neither text nor an Excel workbook. Save it as CSV or xlsx.")
    declared = re.match(r'"?sep=(.)"?.*', text)
    text = text[declared.end() :] if declared else text
    lines = [line for line in text[:1_000_000].split("\n") if line.strip()][:_HEAD]
    if not lines:
        return pd.DataFrame()
    try:
        separator = declared[1] if declared else _separator(lines)
        width = max(map(len, csv.reader(lines, delimiter=separator))) + 1
        if width * text.count("\n") > 4 * _MOST_CELLS:
            raise InputError(f"{path} has too many cells. Keep only the columns that you need.")
        return pd.read_csv(
            io.StringIO(separator * (width - 1) + "\n" + text),  # a row 0 fixes the width
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (pd.errors.ParserError, csv.Error) as error:
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) - 1), str(error).strip())
        raise InputError(f"{path} is not a regular table: {cause}") from None


def _read_workbook(data: bytes, path: PathLike, sheet: str | None) -> pd.DataFrame:
    try:
        if data.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                size = sum(member.file_size for member in archive.infolist())
            if size > MOST_BYTES:
                raise InputError(
                    f"{path} unpacks to {size / 1e6:,.0f} MB. "
                    f"The limit is {MOST_BYTES // 10**6} MB."
                )
        with pd.ExcelFile(io.BytesIO(data), engine="calamine") as book:
            names = {simplified(name): name for name in book.sheet_names}
            wanted = (
                [names[check_name("sheet", simplified(sheet), names)]] if sheet else names.values()
            )
            sheets = {
                n: pd.read_excel(book, n, header=None, dtype=object, na_filter=False)
                for n in wanted
            }
    except InputError:
        raise
    except Exception as error:  # the readers of zip, XML and Excel raise all kinds
        raise InputError(f"{path} is not a readable Excel workbook ({error}).") from None
    sheets = {name: cells.map(cell_text) for name, cells in sheets.items()}
    tables = [
        name
        for name, cells in sheets.items()
        if _first_data_row(_trimmed(cells.head(_HEAD))) is not None
    ]
    if len(tables) > 1:
        raise InputError(f"{path} has tables on the sheets {tables}. Choose one with --sheet.")
    cells = sheets[tables[0]] if tables else pd.DataFrame()
    return cells.set_axis(cells.index + 1)


def _trimmed(cells: pd.DataFrame) -> pd.DataFrame:
    """Without stray spaces, empty rows and empty columns."""

    def trim(column: pd.Series) -> pd.Series:
        codes, values = pd.factorize(column.fillna(""))
        clean = [value.strip().strip("\u200b\ufeff").removeprefix("'") for value in values]
        return pd.Series(pd.Index(clean, dtype=object).take(codes), column.index, dtype=object)

    cells = pd.DataFrame({name: trim(column) for name, column in cells.items()})
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    return cells.set_axis(range(cells.shape[1]), axis=1)


def _first_data_row(cells: pd.DataFrame) -> int | None:
    """The first row from which a column goes on with dates; or else, with numbers."""
    head = cells.head(_HEAD)
    for test in (looks_like_date, looks_like_number):
        passed = head.map(test).to_numpy(bool)
        for row in range(len(head)):
            following = passed[row : row + 3]
            if following.all(0).any() and (len(following) > 1 or row <= 1):
                return row
    return None


def read_sheet(
    path: PathLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    column: str | None = None,
) -> Sheet:
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        cells = _trimmed(_read_workbook(data, path, sheet))
    else:
        cells = _trimmed(_read_text(data, path, encoding, column))
    dates_row = wide.header_row(cells)
    if (first := _first_data_row(cells) if dates_row is None else dates_row + 1) is None:
        raise InputError(f"{path} has no rows of data.")
    above = cells.iloc[:first]
    words = above.map(lambda c: c != "" and not looks_like_number(c) and not looks_like_date(c))
    header = [""] * cells.shape[1]
    if dates_row is not None:
        words = above.tail(1) != ""
    if words.any(axis=None):
        row = words.sum(axis=1)[::-1].idxmax()  # a title has fewer cells than the header has
        header, cells = above.loc[row].tolist(), cells.loc[cells.index > row]
        cells = cells[
            (cells.to_numpy() != header).any(axis=1)
        ]  # exports repeat the header on each page
        named = max(i for i, name in enumerate(header) if name) + 1
        spill = cells.iloc[:, named:].map(looks_like_number).any(axis=1)
        if spill.any() and not spill.all():
            raise InputError(
                f"{path}, row {spill.idxmax()}, has more cells than the header. A comma inside a "
                "number needs quotes around the number."
            )
    notes = []
    if len(cells) > 1 and not cells.iloc[0, 0] and _is_footer(cells.iloc[0].tolist()):
        notes.append(f"Row {cells.index[0]} holds no data, and was left out as part of the header.")
        cells = cells.iloc[1:]
    while len(cells) > 1 and _is_footer(cells.iloc[-1].tolist(), dates_row is None):
        notes.append(f"Row {cells.index[-1]} is a total or a footnote, and was left out.")
        cells = cells.iloc[:-1]
    names = [name or f"column {i + 1}" for i, name in enumerate(header)]
    return Sheet(str(path), cells, names, notes)


def _is_footer(row: list[str], or_total: bool = True) -> bool:
    """The rows of a wide table have no date, so there "Total yogurt" may be a product."""
    filled = [cell for cell in row if cell]
    if any(map(looks_like_date, filled)):
        return False
    is_note = len(row) > 1 and not any(map(looks_like_number, filled))
    return is_note or (or_total and bool(re.fullmatch(_TOTAL, filled[0])))
