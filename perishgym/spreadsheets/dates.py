"""The date of each row: from one column, from year, month and day, or from a day's number."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from perishgym.errors import InputError
from perishgym.spreadsheets import time_zones
from perishgym.spreadsheets.calendars import PERIODS
from perishgym.spreadsheets.cells import (
    each_distinct,
    has_time,
    is_calendar_date,
    looks_like_date,
    readable_dates,
    refuse_cells,
)
from perishgym.spreadsheets.month_names import month_number
from perishgym.spreadsheets.roles import kind_of, words_of
from perishgym.spreadsheets.sheets import Sheet, simplified
from perishgym.spreadsheets.wide import numbered

_DATE_NAMES = {"date", "day", "datum", "fecha", "data", "timestamp"}
_DATE_WORD = re.compile(r"date|datum|fecha|time|zeit|created|\b(data|day|tag|jour|dia|dt|ts|at)\b")
_DOCUMENT = re.compile(r"\b(fa[ckt]tu+r|pedido|commande|ordine|auftrag|lieferschein|doc|reference)")
_PARTS = {
    "year": r"year|yr|yyyy|yy|y|jahr|annee|an|ano|anio|anno|jaar|ar|aar|vuosi|rok|ev|yil|год|年",
    "month": r"month|mon|mo|mnth|mth|mm|m|monat|mois|mes|mese|maand|manad|maned|kuukausi|miesiac|"
    r"mesic|honap|luna|ay|месяц|月",
    "day": r"day|dd|d|dom|date|tag|jour|dia|giorno|dag|paiva|dzien|den|nap|zi|gun|день|日",
    "week": r"week|wk|kw|(kalender)?woche|semaine|semana|settimana|vecka|uge|uke",
}
_RANGES = {"year": (0, 2200), "month": (1, 12), "day": (1, 31), "week": (1, 53)}


def _part_number(cell: str) -> int | None:
    if not re.fullmatch(r"(?i)\d{1,4}(\.\d*)?(e\+?0?\d)?", cell):
        return month_number(cell)
    return int(float(cell)) if float(cell).is_integer() else None


def _part(header: str) -> str | None:
    """The part of a date that it names: "day_of_month" is the day, and "day_of_week" is none."""
    words = words_of(header)
    named = [part for part, names in _PARTS.items() if re.search(rf"\b({names})\b", words)]
    if len(named) > 1 and "date" in words:  # as in "arrival_date_year"
        return _part(words.replace("date", ""))
    if kind_of(header) in ("quantity", "money"):
        return None
    return (
        named[0]
        if len(named) == 1
        else {"month day": "day", "year week": "week"}.get(" ".join(named))
    )


def _parts(sheet: Sheet) -> dict[str, int]:
    """The columns of year, month and day; or else of year and week, or of year and month."""
    found: dict[str, int] = {}
    for i in sheet.cells:
        if (part := _part(sheet.header[i])) and part not in found:
            (least, most), numbers = _RANGES[part], each_distinct(sheet.cells[i], _part_number)
            numbers = numbers.astype(float)
            weekdays = part == "day" and numbers.max() <= 7 and len(numbers) > 7
            if numbers.between(least, most).mean() >= 0.5 and not weekdays:
                found[part] = i
    for wanted in (("year", "month", "day"), ("year", "week"), ("year", "month")):
        if all(part in found for part in wanted):
            return {part: found[part] for part in wanted}
    return {}


def _joined(sheet: Sheet, parts: dict[str, int]) -> pd.Series:
    def spelled(cell: str, part: str) -> str:
        if (number := _part_number(cell)) is None:
            return cell
        if part == "year":
            return str(number + (number < 100) * (2000 if number < 69 else 1900))
        return f"{'W' * (part == 'week')}{number:02}"

    first, *rest = (
        each_distinct(sheet.cells[i], lambda cell, part=part: spelled(cell, part))
        for part, i in parts.items()
    )
    return first.str.cat(rest, sep="-")


def _is_reference(header: str) -> bool:
    """Whether it names an invoice number or the like."""
    words = words_of(header)
    named = kind_of(header) in ("record", "label") or _DOCUMENT.search(words)
    return bool(named and not _DATE_WORD.search(words))


def date_columns(sheet: Sheet) -> list[int] | dict[str, int]:
    """The columns that could each hold the dates, or the parts that make them up together."""
    shaped = [i for i in sheet.cells if sheet.share(i, looks_like_date) >= 0.5]
    valid = [i for i in shaped if sheet.share(i, is_calendar_date) >= 0.5]
    plain = partial(looks_like_date, translate=False)  # a date in words is often a second copy
    if any(not _is_reference(sheet.header[i]) and sheet.share(i, plain) >= 0.5 for i in valid):
        valid = [i for i in valid if sheet.share(i, plain) >= 0.5]
    dated = [i for i in valid if not _is_reference(sheet.header[i])]
    timed = [i for i in sheet.cells if _DATE_WORD.search(words_of(sheet.header[i]))]
    if dated:  # "Order" beside "Delivery" may well be a date
        return dated if set(dated) & set(timed) else valid
    unix = [i for i in timed if sheet.share(i, re.compile(time_zones.UNIX_TIME).fullmatch) >= 0.5]
    named = [i for i in sheet.cells if simplified(sheet.header[i]) in _DATE_NAMES]
    serial = [i for i in timed if sheet.share(i, re.compile(r"[2-6]\d{4}(\D.*)?").fullmatch) >= 0.5]
    faulty = [i for i in shaped if not _is_reference(sheet.header[i])]
    periods = [i for i in sheet.cells if _part(sheet.header[i]) and sheet.share(i, numbered) == 1]
    counted = periods if len(periods) == 1 and _part(sheet.header[periods[0]]) != "year" else []
    sure = [i for i in serial if i in named] or unix
    return sure or _parts(sheet) or valid or faulty or named or serial or counted


def _counted(where: str, cells: pd.Series, first_date: str | None, period: str | None) -> pd.Series:
    """The dates of days, weeks or months that are numbered from 1, or from 0."""
    labels = {cell: numbered(cell) for cell in cells.unique()}
    if (bad := cells.isin([cell for cell, label in labels.items() if not label])).any():
        refuse_cells(where, cells, bad, "is no number like 7 or d_7, as --first-date needs")
    numbers = {cell: label[1] for cell, label in labels.items() if label}
    step = next(label[0] for label in labels.values() if label) or period or "day"
    start = min(1, *numbers.values())
    if first_date is None:
        raise InputError(
            f"{where} has numbers such as {cells.iloc[0]!r} in place of dates. Give the date of "
            f"{step} {start}, as in --first-date 2011-01-29. Or name three columns with "
            "--date-column YEAR,MONTH,DAY."
        )
    first = readable_dates("--first-date", pd.Series([str(first_date)], dtype=object))[0]
    if pd.isna(first):
        raise InputError(f"--first-date takes a date like 2011-01-29, not {first_date!r}.")
    days = {cell: first + pd.DateOffset(**{f"{step}s": n - start}) for cell, n in numbers.items()}
    dates = cells.map(days).astype("datetime64[s]")
    return dates.where(dates.dt.year <= 2200)


def _with_times(sheet: Sheet, when: int) -> tuple[str, pd.Series]:
    """The dates' header and cells, joined with the time of day if that has its own column."""
    header, cells = sheet.header[when], sheet.cells[when]
    for i in sheet.cells:  # a column may say "UTC" for all rows
        if "zone" in words_of(sheet.header[i]) and (sheet.cells[i].head(200) == "UTC").all():
            header += " (UTC)"
    clock = re.compile(r"\d\d?:\d\d").match
    clocks = [i for i in sheet.cells if sheet.share(i, clock) >= 0.5]
    if len(clocks) != 1 or sheet.share(when, has_time) >= 0.5:
        return header, cells
    return f"{header} {sheet.header[clocks[0]]}", sheet.cells[clocks[0]]


def read_dates(sheet: Sheet, options: dict[str, Any]) -> tuple[Sheet, list[int], pd.Series]:
    """The sheet with one column of dates; that column, followed by any that it was made from; and
    each row's date, or NaT."""
    name = options["date_column"]
    found: list[int] | dict[str, int]
    if sheet.wide:
        found = [sheet.cells.columns[-2]]
    elif name is None:
        found = date_columns(sheet)
    elif name.count(",") == 2 and simplified(name) not in map(simplified, sheet.header):
        found = dict(zip(("year", "month", "day"), map(sheet.find, name.split(",")), strict=True))
    else:
        found = [sheet.find(name)]
    if isinstance(found, dict):
        when, parts = len(sheet.header), list(found.values())
        header = [*sheet.header, "-".join(sheet.header[i] for i in parts)]
        cells = _joined(sheet, found)
    else:
        when, parts = sheet.only(found, "date", "--date-column"), []
        header, cells = sheet.header, sheet.cells[when]
        if sheet.share(when, re.compile(time_zones.UNIX_TIME).fullmatch) >= 0.5:
            cells = time_zones.unix_timestamps(cells)
    table = sheet.cells.copy(deep=False)
    table[when] = cells
    sheet, notes = replace(sheet, cells=table, header=header), []
    where = f"{sheet.name}, column {header[when]!r}"
    if options["first_date"] is not None or sheet.share(when, numbered) == 1:
        named = None if sheet.wide else _part(header[when])
        period = named if named in PERIODS else options["period"]
        dates = _counted(where, cells, options["first_date"], period)
    else:
        dates = readable_dates(where, cells, options["date_order"])
    if name is None and _is_reference(header[when]):
        notes.append(f"{header[when]!r} was read as the dates. --date-column names another column.")
    dates, doubts = time_zones.local_days(
        sheet.name, *_with_times(sheet, when), dates, options["time_zone"]
    )
    return replace(sheet, notes=sheet.notes + notes + doubts), [when, *parts], dates
