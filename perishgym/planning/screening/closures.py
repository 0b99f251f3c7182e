"""Closed days that a history shows by itself.

A day is idle if it has no row, or no sales. Slow sellers have many such days, so each finding
must be too unlikely to be chance, given how often other days are idle.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import bdtr

from perishgym.errors import check_name
from perishgym.planning.arrays import Flags, Floats, Integers
from perishgym.planning.screening.dates import runs

_UNLIKELY = 1e-4  # for a pattern that was searched for
_UNLIKELY_EVENT = 0.05  # for a holiday or a flag, which is a suspect beforehand
_NEARLY_NEVER = 0.15  # the share of its weeks in which a closed weekday may have sold
_SLOW = 0.75  # the share of days with a sale
_FEWEST_WEEKS = 4
_SHORTEST_RUN = 3
_NEIGHBOURS = 56  # on each side of a run of zeros


def public_holidays(region: str, days: pd.DatetimeIndex) -> pd.Series:
    """The holidays' names by date, in the years of `days`. `region` is like DE or DE-BW."""
    import holidays

    country, _, part = str(region).upper().partition("-")
    supported = holidays.list_supported_countries()
    check_name("country of --holidays", country, supported)
    part = part and check_name(f"region of {country}", part, map(str.upper, supported[country]))
    years = range(days[0].year, days[-1].year + 2)
    spelled = next((each for each in supported[country] if each.upper() == part), None)
    with warnings.catch_warnings(action="ignore"):  # about years that it only estimates
        found = holidays.country_holidays(country, subdiv=spelled, years=years)
    return pd.Series(list(found.values()), pd.DatetimeIndex(list(found)), dtype=object)


def closed_weekdays(sold: Flags, weekdays: Integers) -> Iterator[tuple[int, int]]:
    """Each weekday that is nearly always idle, and the day since which it has been."""
    for weekday in range(7):
        own = np.flatnonzero(weekdays == weekday)[::-1]
        if len(own) < _FEWEST_WEEKS or sold[own[:2]].all():
            continue
        weeks, opened = np.arange(1, len(own) + 1), sold[own].cumsum()
        others = sold[::-1].cumsum()[::-1][own] - opened
        usual = (others + 0.5) / (len(sold) - own - weeks + 1)
        chance = bdtr(opened, weeks, usual)
        chance[(weeks < _FEWEST_WEEKS) | (opened > _NEARLY_NEVER * weeks)] = 1
        # A slow seller may have a quiet weekday, so only one without any sale counts.
        chance[(usual < _SLOW) & (opened[-1] > 0)] = 1
        if chance.min() < _UNLIKELY:
            yield weekday, int(own[len(own) - 1 - chance[::-1].argmin()])


def closed_events(events: pd.Series, demand: Floats, past: Flags) -> Flags:
    """The days of an event, such as a holiday, that has so far always been idle.

    Args:
        events: each day's event, or NaN.
        demand: NaN on a day without a row.
        past: the days that can tell, since they are over and not closed for another reason.
    """
    sold, ordinary = pd.Series(demand > 0, events.index), past & events.isna()
    chance = ((ordinary & ~sold).sum() + 1) / (ordinary.sum() + 2)
    # A zero tells only afterwards, or the backtest would see the future.
    zeros, absent = past & (demand == 0), past & np.isnan(demand)
    idle = pd.Series(absent | zeros, events.index).groupby(events).cumsum() - zeros
    never_sold = sold.groupby(events).cumsum() == 0
    return np.asarray(never_sold & (chance**idle < _UNLIKELY_EVENT))


def zero_runs(demand: Floats) -> Iterator[Integers]:
    """The days of each run of zeros that the days around it do not explain. NaN is passed over."""
    days = np.flatnonzero(~np.isnan(demand))
    zero = demand[days] == 0
    spans = [(start, stop) for start, stop in runs(zero) if stop - start >= _SHORTEST_RUN]
    for start, stop in spans:
        around = np.append(zero[max(start - _NEIGHBOURS, 0) : start], zero[stop:][:_NEIGHBOURS])
        share = (around.sum() + 1) / (len(around) + 2)
        # Where most days are zeros, sales come in bursts, and long pauses are usual.
        if share < 0.5 and share ** (stop - start) < _UNLIKELY:
            yield days[start:stop]
