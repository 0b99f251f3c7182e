"""What is known about a day before it comes: the calendar, holidays and the user's own columns.

Each feature has a prior deviation: how far it is expected to move the logarithm of demand.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from perishgym.planning.arrays import Floats

_TURN_OF_THE_YEAR = (
    (1222, 1223),
    (1224, 1224),
    (1225, 1226),
    (1227, 1230),
    (1231, 1231),
    (101, 101),
    (102, 106),
)
_RARE = 0.08  # the share of days up to which an event may act differently on each weekday
_MOVABLE = -52, 70  # days from Easter: carnival to Corpus Christi; a match beyond is coincidence
WEEKDAYS = slice(0, 7)


class Features(NamedTuple):
    """`values` is `[day, feature]`. The weekdays come first."""

    values: Floats
    deviations: Floats


def _shifted(column: Floats, days: int) -> Floats:
    return np.asarray(pd.Series(column).shift(days, fill_value=0))


def _anniversaries(days: pd.DatetimeIndex, event: Floats) -> Iterator[Floats]:
    """A column for each date, and each distance from Easter, that the event always falls on. A shop
    may close on one holiday and be busy on another."""
    easter = {year: pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in set(days.year)}
    distance = (days - days.year.map(easter)).days
    movable = distance.where((distance >= _MOVABLE[0]) & (distance <= _MOVABLE[1]))
    for key in (days.month * 100 + days.day, movable):
        years = pd.Series(event).groupby(key).agg(["min", "size"])
        yield from (key == each for each in years.index[(years["min"] > 0) & (years["size"] > 1)])


def features(days: pd.DatetimeIndex, known: pd.DataFrame, daily: bool, settled: int) -> Features:
    """The first `settled` days say what is usual for each column of `known`."""
    weekdays = np.eye(7)[days.day_of_week].T * daily
    date, angle = days.month * 100 + days.day, 2 * np.pi * days.day_of_year.to_numpy() / 365.25
    parts = [
        (wave(k * angle), (0.06 if daily else 0.15) / k)
        for k in (1, 2, 3)
        for wave in (np.sin, np.cos)
    ]
    if daily:
        parts += [((first <= date) & (date <= last), 0.25) for first, last in _TURN_OF_THE_YEAR]
    for _, given in known.reindex(days).items():
        usual = given.iloc[:settled]
        if not given.dropna().isin((0, 1)).all():
            spread = (
                usual.std()
                if usual.std() > 0
                else max(abs(usual.fillna(0)).max(), given.abs().max() or 1)
            )
            parts.append(
                (((given - np.nan_to_num(usual.mean())) / spread).fillna(0).clip(-5, 5), 0.1)
            )
            continue
        # The event is the rarer value, as being closed is in a column "open".
        event = (1 - given if usual.mean() > 0.5 else given).fillna(0).to_numpy()
        rare = daily and event[:settled].mean() <= _RARE
        parts += [(event, 0.5), *((_shifted(event, k) * (1 - event), 0.15) for k in (-1, 1))]
        if daily:
            parts += [(event * weekday, 0.2 if rare else 0.07) for weekday in weekdays]
        if rare:
            parts += [(column, 0.5) for column in _anniversaries(days, event)]
    columns, deviations = zip(*[(weekday, 0.5) for weekday in weekdays], *parts, strict=True)
    return Features(np.array(columns, float).T, np.array(deviations))
