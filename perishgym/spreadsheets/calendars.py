"""From dated totals to one total for each day, week or month."""

from typing import Any

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.spreadsheets.cells import row_name

PERIODS = ("day", "week", "month")
_FEWEST_DATES = 6  # to tell how far apart they lie


def examples(items: Any) -> str:
    return ", ".join(map(row_name, list(items[:3]))) + (", …" if len(items) > 3 else "")


def spacing(dates: pd.DatetimeIndex) -> str:
    """How far apart these sorted, distinct dates lie: a day, a week, a month or "other"."""
    gaps = np.diff(dates.to_numpy()).astype("timedelta64[D]").astype(int)
    if len(dates) < _FEWEST_DATES or np.quantile(gaps, 0.1) < 5:
        return "day"
    usual = np.quantile(gaps, 0.4)
    return "week" if usual <= 8 else "month" if 26 <= usual <= 35 else "other"


def check_spacing(name: str, found: str, period: str | None) -> None:
    if found != "day" and period not in (found, "day"):
        apart = {"week": "a week apart", "month": "a month apart"}.get(found, "weeks apart")
        advice = f"Say --period {found}, and count shelf life and lead time in {found}s. Or, if"
        raise InputError(
            f"The dates in {name} lie {apart}. {'If' if found == 'other' else advice} they are "
            "single days, say --period day."
        )


def labels(dates: Any, period: str, first: pd.Timestamp) -> Any:
    """Each date's period, by its first day. Weeks count from `first`."""
    dates = pd.DatetimeIndex(dates)
    if period == "month":
        return dates.to_period("M").to_timestamp()
    return (
        first + pd.to_timedelta((dates - first).days // 7 * 7, "D") if period == "week" else dates
    )


def calendar(first: pd.Timestamp, period: str, **end: Any) -> pd.DatetimeIndex:
    """`end` is `end=` or `periods=`."""
    return pd.date_range(first, freq={"day": "D", "week": "7D", "month": "MS"}[period], **end)


def closed_weekdays(dates: pd.DatetimeIndex) -> tuple[int, ...]:
    """Those without any row, over at least three weeks."""
    long_enough = (dates[-1] - dates[0]).days >= 19
    return tuple(day for day in range(7) if long_enough and day not in set(dates.day_of_week))


def whole_periods(daily: pd.Series, period: str) -> pd.Series:
    """The totals of the weeks from Monday, or of the months, that these days cover in full."""
    monday = daily.index[0] - pd.Timedelta(days=daily.index[0].day_of_week)
    groups = daily.groupby(labels(daily.index, period, monday))
    totals, sizes = groups.sum().mask(groups.count() < groups.size()), groups.size()
    return totals[sizes == (7 if period == "week" else sizes.index.days_in_month)]


def suitable_unit(demand: pd.Series) -> float:
    """1 for whole numbers; otherwise the largest power of ten that is small beside the mean."""
    known = demand.dropna()
    if (abs(known - known.round()) < 1e-6).all():
        return 1
    return float(min(10.0 ** max(np.floor(np.log10(known.mean() / 20)), -6), 1))
