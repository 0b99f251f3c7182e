"""Wide tables, which have one row for each series and one column for each date."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.spreadsheets.cells import is_calendar_date, looks_like_number
from perishgym.spreadsheets.month_names import month_number

_NUMBERED = re.compile(
    r"(?i)(?:(?P<day>d|day|tag|jour|d[ií]a)|(?P<week>w|wk|week|kw)|(?P<month>m|month)|t|f|v|period)?"
    r"[ _.-]?(?P<number>\d{1,4})"
)
_FEWEST_DATES = 4  # a title may name the first day, the last, and the day of printing
_FEWEST_NUMBERED = 7
_TITLE_ROWS = 20
_MOST_VALUES = 10_000_000


def numbered(label: str) -> tuple[str | None, int] | None:
    """("day", 7) for "d_7", and (None, 7) for "7"."""
    if not (found := _NUMBERED.fullmatch(label)):
        return None
    return next((p for p in ("day", "week", "month") if found[p]), None), int(found["number"])


def dated_columns(header: list[str]) -> dict[int, str]:
    """The date in each header that has one, even after a word, as in R's "X2025.01.06"."""
    months = {i: re.fullmatch(r"([^\W\d]+)\.?[- ](\d\d)", name) for i, name in enumerate(header)}
    dates = {i: f"{m[1]} 20{m[2]}" for i, m in months.items() if m and month_number(m[1])}
    if any(a[:-5] == b[:-5] for a, b in pairwise(dates.values())):  # "Jan 24" is then a day
        dates = {}
    for i, name in enumerate(header):
        for date in (name, re.sub(r"^[^\W\d]+[ :]*", "", name)):
            if is_calendar_date(date):
                dates.setdefault(i, date)
    return dates if len(set(dates.values())) >= _FEWEST_DATES else {}


def numbered_columns(header: list[str]) -> dict[int, str]:
    """Those that count up, as d_1, d_2 do, and as Excel's numbers for days do."""
    serial = {i: name for i, name in enumerate(header) if re.fullmatch(r"[34]\d{4}", name)}
    steps = set(np.diff(list(map(int, serial.values()))))
    if len(serial) >= _FEWEST_NUMBERED and steps <= {1, 2, 3, 7}:
        return serial
    labels = {i: label[1] for i, name in enumerate(header) if (label := numbered(name))}
    counting = len(labels) >= _FEWEST_NUMBERED and (np.diff(list(labels.values())) == 1).all()
    return {i: header[i] for i in labels if counting}


def header_row(cells: pd.DataFrame) -> int | None:
    """The place of a row of dates, or of numbered days, that has numbers beneath it."""
    if cells.shape[1] < _FEWEST_DATES:
        return None
    rows = cells.head(_TITLE_ROWS).to_numpy().tolist()
    for place, row in enumerate(rows):
        if columns := list(dated_columns(row) or numbered_columns(row)):
            beneath = [below[i] for below in rows[place + 1 :] for i in columns[-50:] if below[i]]
            if 2 * sum(map(looks_like_number, beneath)) > len(beneath):
                return place
        if sum(map(looks_like_number, row)) >= _FEWEST_DATES:  # the data have begun
            break
    return None


def stacked(name: str, cells: pd.DataFrame, dates: dict[int, str]) -> pd.DataFrame:
    """The other columns, then the date and the value, with a row for each cell under `dates`.
    The index holds each cell's row in the file, and its date."""
    if len(cells) * len(dates) > _MOST_VALUES:
        raise InputError(
            f"{name} has {len(cells):,} series of {len(dates):,} dates, and the limit is "
            f"{_MOST_VALUES:,} values. Pick fewer rows with --where COLUMN=VALUE."
        )
    labels = np.array(list(dates.values()), object)
    if (twice := pd.Index(labels).duplicated()).any():
        raise InputError(f"{name} has the column {labels[twice][0]!r} twice. Keep one.")
    columns = [np.repeat(cells[i].to_numpy(), len(dates)) for i in cells if i not in dates]
    columns += [np.tile(labels, len(cells)), cells[list(dates)].to_numpy().ravel()]
    index = pd.MultiIndex.from_product([cells.index, labels])
    return pd.DataFrame(dict(enumerate(columns)), index, dtype=object)
