"""Days as users name them: weekdays, dates, dates of every year, and ranges of each."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TypeAlias

import numpy as np
import pandas as pd

from perishgym.errors import InputError, check_name
from perishgym.models.layout import WEEKDAYS
from perishgym.planning.arrays import Flags

DayNames: TypeAlias = str | Sequence[str | datetime.date] | None
"""Such as "sun,2025-08-01..2025-08-14", or a list of such names and of dates."""

_RANGE = re.compile(r"\s*(?:\.\.+|:|–|\sto\s|\s-\s|(?<=[a-z])-(?=[a-z]))\s*")


def weekday_number(name: object) -> int:
    """From 0 for Monday. Two letters of the name are enough."""
    days, typed = [day.lower() for day in WEEKDAYS], str(name).strip().lower()
    matches = [day for day in days if len(typed) > 1 and f"{day}s".startswith(typed)]
    return days.index(matches[0] if matches else check_name("weekday", name, days))


def _day(word: str) -> tuple[str, int]:
    """The kind of day, and a number that sorts the days of that kind."""
    if word.isalpha():
        return "weekday", weekday_number(word)
    if re.fullmatch(r"\d\d-\d\d", word):
        return "yearly", int(datetime.date.fromisoformat(f"2000-{word}").strftime("%m%d"))
    return "date", int(datetime.date.fromisoformat(word).strftime("%Y%m%d"))


def _span(option: str, name: str) -> tuple[str, int, int]:
    ends = _RANGE.split(name.lower(), maxsplit=1)
    try:
        (kind, first), (last_kind, last) = _day(ends[0]), _day(ends[-1])
        if kind == last_kind and (first <= last or kind != "date"):
            return kind, first, last
    except ValueError:
        pass
    raise InputError(
        f"--{option} takes weekdays (sun), dates (2025-12-24), a month and day of every year "
        f"(12-25) and ranges (2025-08-01..2025-08-14), not {name!r}."
    )


def _names(given: DayNames) -> tuple[str, ...]:
    entries = [given] if isinstance(given, str | datetime.date) else given or ()
    texts = (f"{x:%Y-%m-%d}" if isinstance(x, datetime.date) else str(x) for x in entries)
    return tuple(name.strip() for text in texts for name in text.split(",") if name.strip())


@dataclass(frozen=True)
class Marks:
    """The days that the user named with `--closed`, `--ignore` and `--trust`."""

    closed: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    trust: tuple[str, ...] = ()

    def adding(self, **given: DayNames) -> "Marks":
        """These marks and the given ones, which are checked."""
        names = {each.name: getattr(self, each.name) for each in fields(self)}
        for option, more in given.items():
            names[option] += _names(more)
            for name in names[option]:
                _span(option, name)
        return Marks(**names)

    def days(
        self, option: str, days: pd.DatetimeIndex, period: str, weekdays: bool = True
    ) -> Flags:
        """Which of `days` the option names. A week or a month goes by its first day.
        Without `weekdays`, only its dates count."""
        yearly = days.month * 100 + days.day
        numbers = {
            "weekday": days.day_of_week,
            "yearly": yearly,
            "date": days.year * 10**4 + yearly,
        }
        named = np.zeros(len(days), bool)
        for name in getattr(self, option):
            kind, first, last = _span(option, name)
            if kind == "weekday" and period != "day":
                raise InputError(f"--{option} {name} needs days; this history counts in {period}s.")
            if kind == "weekday" and not weekdays:
                continue
            after, before = numbers[kind] >= first, numbers[kind] <= last
            named |= (after & before) if first <= last else (after | before)
        return named


def runs(flags: Flags) -> list[tuple[int, int]]:
    """The start and the stop of each run of true entries."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [(int(start), int(stop)) for start, stop in edges.reshape(-1, 2)]
