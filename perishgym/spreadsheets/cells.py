"""Numbers and dates, as people spell them. An ambiguous spelling is refused, never guessed."""

import contextlib
import math
import re
import unicodedata
import warnings
from collections.abc import Callable
from datetime import date
from decimal import Decimal
from functools import lru_cache
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.spreadsheets.month_names import in_english

_TIME = re.compile(r"(?i)(t|,?\s+(at\s+)?)\d{1,2}[:h]\d\d.*$")
# After a year, Danes and Finns write the time as 9.30, and Russians a letter for "year".
_AFTER_YEAR = re.compile(r"(?<=\d{4})(\s+(klo?\.? )?\d\d?\.\d\d(\.\d\d)?|\s*\u0433\.?)$")
_WEEKDAY = re.compile(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_THREE_NUMBERS = r"(\d{1,4})\s*[-/.年]\s*(\d{1,2})\s*[-/.月]\s*(\d{1,4})[.日]?"
_EIGHT_DIGITS = r"((?:19|20)\d\d)(\d\d)(\d\d)"
_DATE = re.compile(
    rf"(?i){_THREE_NUMBERS}|(19|20)\d\d[01]\d[0-3]\d|(?=.*\d\W*\D*\d\d)[\d\W]*(st|nd|rd|th)?\W*{_MONTH}[\d\W]*(st|nd|rd|th)?[\d\W]*"
)
_NUMBER = re.compile(r"(?i)[-+−(]?[\d.,'’\s]*\d[.,]?(e[-+]?\d+)?[-)]?")
_YES = ("1", "true", "yes", "y", "x", "t", "ja", "wahr", "oui", "vrai", "si", "sí")
_NO = ("", "0", "false", "no", "n", "f", "nein", "falsch", "non", "faux", "-", "none")
_ORDERS = {
    "dmy": ["day", "month", "year"],
    "mdy": ["month", "day", "year"],
    "ymd": ["year", "month", "day"],
}


def cell_text(value: object) -> str:
    """A workbook's cell as text. A number is written without a decimal mark, so that no setting
    of that mark can change it."""
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value)
    sign, digits, exponent = Decimal(f"{value:.15g}").as_tuple()
    return "-" * sign + "".join(map(str, digits)) + f"e{exponent}" * bool(exponent)


def plain_text(cell: str) -> str:
    """Undoes `cell_text`."""
    return f"{float(cell):.15g}" if re.fullmatch(r"-?\d+e-\d+", cell) else cell


def _day_part(cell: str, translate: bool = True) -> str:
    return _plain_day(_TIME.sub("", cell), translate)


@lru_cache(maxsize=4096)  # a day has many timestamps
def _plain_day(cell: str, translate: bool) -> str:
    """A month or an ISO week stands for its first day."""
    if week := re.fullmatch(r"(?i)((?:19|20)\d\d)-?W(\d\d?)", cell):
        with contextlib.suppress(ValueError):
            return str(date.fromisocalendar(int(week[1]), int(week[2]), 1))
    cell = re.sub(r"^(\d\d?)/((?:19|20)\d\d)$", r"\2-\1", plain_text(cell))
    cell = _AFTER_YEAR.sub("", cell)
    cell = _WEEKDAY.sub("", in_english(cell) if translate else cell)
    return re.sub(r"^((?:19|20)\d\d)[-/](0?[1-9]|1[0-2])$", r"\1-\2-1", cell)


def each_distinct(cells: pd.Series, function: Callable[..., Any]) -> pd.Series:
    """`cells.map(function)`, with one call for each distinct cell."""
    codes, values = pd.factorize(cells)
    results = np.array([function(value) for value in values], object)
    return pd.Series(results[codes], cells.index, dtype=object)


def has_time(cell: str) -> bool:
    return bool(re.search(r"\d:\d\d", cell))


@lru_cache(maxsize=4096)  # each search for a column asks about the same first cells
def looks_like_date(cell: str, translate: bool = True) -> bool:
    return len(cell) < 60 and bool(_DATE.fullmatch(_day_part(cell, translate)))


def is_calendar_date(cell: str) -> bool:
    """Whether it is a date in some order of day, month and year, as "391-15-1253" is not."""
    if not looks_like_date(cell):
        return False
    day = _day_part(cell)
    if not (found := re.fullmatch(_THREE_NUMBERS, day) or re.fullmatch(_EIGHT_DIGITS, day)):
        return True
    a, b, c = map(int, found.groups())
    return any(
        (year < 100 or 1900 <= year <= 2200) and 1 <= month <= 12 and 1 <= day <= 31
        for year, month, day in ((a, b, c), (c, b, a), (c, a, b))
    )


def looks_like_number(cell: str) -> bool:
    return len(cell) < 60 and bool(_NUMBER.fullmatch(cell)) and not looks_like_date(cell)


def row_name(row: object) -> str:
    """A cell of a wide table also has its date."""
    return f"{row[0]} under {row[1]}" if isinstance(row, tuple) else str(row)


def refuse_cells(where: str, cells: pd.Series, bad: pd.Series, problem: str) -> NoReturn:
    row, more = bad.idxmax(), int(bad.sum()) - 1
    others = f" So {'does 1 more row' if more == 1 else f'do {more} more rows'}." if more else ""
    cell = plain_text(cells[row])[:40]
    raise InputError(f"{where}, row {row_name(row)}, has {cell!r}, which {problem}.{others}")


def _spelling(cell: str) -> str:
    """Without spaces between thousands, and with the minus sign in front."""
    cell = re.sub(r"(?<=\d)['’ ](?=\d{3}(\D|$))", "", unicodedata.normalize("NFKC", cell))
    return re.sub(r"^\((.+)\)$|^([\d.,]+)-$", r"-\1\2", cell.replace("−", "-"))


def decimal_mark(where: str, cells: pd.Series) -> str:
    spellings = [_spelling(value) for value in cells.unique()]

    def fits(decimal: str, group: str) -> int:
        pattern = re.compile(
            rf"(?i)[-+]?([1-9]\d{{0,2}}(\{group}\d{{3}})+|\d*)(\{decimal}\d*)?(e[-+]?\d+)?"
        )
        return sum(bool(pattern.fullmatch(spelling)) for spelling in spellings)

    point, comma = fits(".", ","), fits(",", ".")
    unclear = cells.str.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}") if point == comma else None
    if unclear is not None and unclear.any():
        problem = (
            "could have a decimal or a thousands mark. Say --decimal . or --decimal , to settle it"
        )
        refuse_cells(where, cells, unclear, problem)
    return "," if comma > point else "."


def readable_amounts(cells: pd.Series, decimal: str) -> pd.Series:
    """Numbers, or NaN."""
    codes, values = pd.factorize(cells)
    spellings, group = map(_spelling, values), "," if decimal == "." else "."
    plain = [re.sub(rf"(?<=\d)\{group}(?=\d{{3}}(\D|$))", "", s) for s in spellings]
    plain = ["?" if group in s else s.replace(decimal, ".") for s in plain]
    numbers = pd.to_numeric(pd.Series(plain, dtype=object), errors="coerce").to_numpy(float)
    return pd.Series(numbers[codes], cells.index)


def parse_amounts(
    where: str, cells: pd.Series, decimal: str | None = None, signed: bool = False
) -> pd.Series:
    """Numbers of zero or more, unless `signed`; NaN for an empty cell."""
    amounts = readable_amounts(cells, decimal or decimal_mark(where, cells))
    if (bad := (cells != "") & ~np.isfinite(amounts)).any():
        refuse_cells(where, cells, bad, "is not a number. Leave a cell empty if it is unknown")
    if not signed and (amounts < 0).any():
        refuse_cells(where, cells, amounts < 0, "is negative")
    if (abs(amounts) > 1e9).any():
        refuse_cells(where, cells, abs(amounts) > 1e9, "is above the limit of 1,000,000,000")
    return amounts


def _in_order(parts: pd.DataFrame, order: str) -> pd.Series:
    named = parts.set_axis(_ORDERS[order], axis=1)
    short = named["year"] < 100
    named["year"] += short * np.where(named["year"] < 69, 2000, 1900)
    return pd.to_datetime(named.where(named["day"] <= 31), errors="coerce")


def _numeric_dates(where: str, parts: pd.DataFrame, order: str | None) -> pd.Series:
    """Dates from three numbers. A year of four digits in front settles the order by itself."""
    year_first = parts[0] > 31
    if year_first.all():
        return _in_order(parts, "ymd")
    readings = {
        name: _in_order(parts, name).where(parts[0] < 100, _in_order(parts, "ymd"))
        for name in ([order] if order else _ORDERS)
    }
    fewest = min(dates.isna().sum() for dates in readings.values())
    readings = {name: dates for name, dates in readings.items() if dates.isna().sum() == fewest}
    if "ymd" in readings and not fewest:
        # With a two-digit year, the wrong reading scatters the days over decades.
        spans = {name: (dates.max() - dates.min()).days + 1 for name, dates in readings.items()}
        others = min([span for name, span in spans.items() if name != "ymd"], default=np.inf)
        if spans["ymd"] * 3 < others:
            return readings["ymd"]
        if others * 3 < spans["ymd"]:
            del readings["ymd"]
    first, *rest = readings.values()
    if not fewest and not all(first.equals(other) for other in rest):
        options = " or ".join(f"--date-order {name}" for name in readings)
        raise InputError(
            f"{where} has dates whose order of day and month is ambiguous, such as "
            f"{'/'.join(f'{n:02.0f}' for n in parts.iloc[-1])}. Settle it with {options}."
        )
    return first


def readable_dates(where: str, cells: pd.Series, order: str | None = None) -> pd.Series:
    """Calendar days as written, or NaT. A time of day and its zone are dropped."""
    codes, values = pd.factorize(cells)
    merged, days = pd.factorize(np.array([_day_part(value) for value in values], object))
    days = pd.Series(days, dtype=object)
    days = days.str.replace(rf"^{_EIGHT_DIGITS}(\.0)?$", r"\1-\2-\3", regex=True)
    dates = pd.Series(pd.NaT, days.index, dtype="datetime64[s]")
    parts = days.str.extract(f"^{_THREE_NUMBERS}$").dropna().astype(float)
    if len(parts):
        dates[parts.index] = _numeric_dates(where, parts, order)
    serial = days.str.fullmatch(r"[2-6]\d{4}([.,]\d+)?").astype(bool)  # Excel counts days
    dates[serial] = pd.to_datetime(days[serial].str[:5].astype(int), unit="D", origin="1899-12-30")
    worded = days.str.contains("[A-Za-z]{3}").astype(bool) & days.map(looks_like_date).astype(bool)
    with warnings.catch_warnings(action="ignore"):
        dates[worded] = pd.to_datetime(days[worded], format="mixed", dayfirst=True, errors="coerce")
    parsed = pd.Series(dates.to_numpy()[merged[codes]], cells.index)
    return parsed.where(parsed.dt.year.between(1900, 2200))


def check_dates(where: str, cells: pd.Series, dates: pd.Series) -> pd.Series:
    if dates.isna().any():
        refuse_cells(where, cells, dates.isna(), "is not a date like 2024-03-31")
    return dates


def parse_dates(where: str, cells: pd.Series) -> pd.Series:
    return check_dates(where, cells, readable_dates(where, cells))


def parse_flags(cells: pd.Series) -> pd.Series:
    """1 for yes, 0 for no or an empty cell, and NaN for anything else."""
    words = cells.str.casefold().str.replace(r"[.,]0+$", "", regex=True)
    return words.map(dict.fromkeys(_YES, 1.0) | dict.fromkeys(_NO, 0.0)).astype(float)
