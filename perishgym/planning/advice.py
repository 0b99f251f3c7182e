"""Today's order from a saved plan, with the forecast and the reason."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.models.layout import WEEKDAYS
from perishgym.planning.policies.routine import load_routine
from perishgym.planning.policies.season import Candidates, Season
from perishgym.spreadsheets.calendars import calendar
from perishgym.spreadsheets.histories import read_history
from perishgym.system.storage import PathLike

_LONGEST_GAP = 366  # periods from the end of the history to today


@dataclass(frozen=True)
class Advice:
    """What `advise` returns.

    Attributes:
        order: what to order today, in true units.
        date: today.
        arrival: the day on which the order goes on sale.
        forecast: the mean demand on that day.
        forecast_interval: the range that holds that demand four times in five.
        why: one line that explains the order.
        warnings: what had to be assumed.
    """

    order: float
    date: str
    arrival: str
    forecast: float
    forecast_interval: tuple[float, float]
    why: str
    warnings: list[str] = field(default_factory=list)


def units_text(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def day_text(day: pd.Timestamp, period: str = "day") -> str:
    name = WEEKDAYS[day.day_of_week] if period == "day" else f"the {period} of"
    return f"{name} {day.date()}"


def advice_for(season: Season, state: Any) -> Advice:
    """On the morning after the season's history."""
    routine, period, today = season.routine, season.history.period, len(season.history.demand)
    lead, chosen = routine.terms.lead_time, Candidates(routine.policy, [routine.parameters or {}])
    state = np.array(state, float).reshape(1, -1)
    amount = float(season.orders(today, state, chosen)[0])
    paths, covers = season.forecasts.paths(today, season.shop.horizon), season.covers(today)
    low, high = np.quantile(paths[:, lead], (0.1, 0.9)).tolist()
    mean, arrival = float(paths[:, lead].mean()), day_text(season.days[today + lead], period)
    why = f"Expect about {units_text(mean)} ({units_text(low)} to {units_text(high)}) for {arrival}"
    if not covers:
        why += ", but nothing is delivered on that day."
    else:
        cover = min(covers[0], routine.terms.shelf_life)
        needed = season.shop.reaching(state, paths[None], cover)[0, :, cover - 1]
        wanted = paths[:, lead : lead + cover].sum(1).mean()
        why += f", and {units_text(wanted)} until the next delivery" * (cover > 1)
        met = units_text(round(max(wanted - needed.mean(), 0), 6))
        risk = (needed > amount + routine.step / 2).mean()
        why += f"; your stock should meet {met} of that, and with this order the chance of "
        why += f"running short is {risk:.0%}."
    known = season.history.known.reindex(season.days[today : today + lead + 1])
    warnings = [
        f"The history has no row with {', '.join(routine.reading['known'])} for {day.date()}, so "
        "that day counts as an ordinary one. Add such rows, with the demand left empty."
        for day in known.index[known.isna().all(axis=1)][:1]
        if routine.reading["known"]
    ]
    date, due = (str(season.days[day].date()) for day in (today, today + lead))
    order = int(amount) if amount.is_integer() else amount
    return Advice(order, date, due, mean, (low, high), why, warnings)


def advise(
    plan: PathLike,
    history: PathLike,
    stock: Sequence[float] = (),
    in_transit: Sequence[float] = (),
    *,
    date: Any = None,
) -> Advice:
    """Today's order under a saved plan.

    Args:
        plan: the folder that `plan` wrote, or its `plan.json`.
        history: a file of the demand up to yesterday, in the form that the plan was made from.
        stock: the units on hand by age, freshest first, with this morning's delivery.
        in_transit: the orders still on their way, newest first.
        date: today. The default is the day after the last demand, or the next open one.
    """
    routine = load_routine(plan)
    terms, read = routine.terms, read_history(history, **routine.reading)
    sizes = terms.shelf_life - (terms.lead_time == 0), max(terms.lead_time - 1, 0)
    for option, given, size in zip(
        ("--stock", "--in-transit"), (stock, in_transit), sizes, strict=True
    ):
        if len(given) != size or not all(0 <= amount <= 1e12 for amount in given):
            raise InputError(
                f"For this plan {option} takes {size} numbers of 0 or more, newest first, not "
                f"{[*given]}.{' This morning’s delivery counts as stock.' * bool(terms.lead_time)}"
            )
    last = read.demand.last_valid_index()
    coming = calendar(last, read.period, periods=8)[1:]
    today = coming[~coming.day_of_week.isin(read.closed)][0]
    if date is not None:
        try:
            today = pd.Timestamp(datetime.date.fromisoformat(str(date)[:10]))
        except ValueError:
            raise InputError(f"--date takes a date like 2024-03-31, not {date!r}.") from None
    days = calendar(read.demand.index[0], read.period, end=today)[:-1]
    if not read.demand.reindex(days).count() or (days > last).sum() > _LONGEST_GAP:
        raise InputError(
            f"The history runs from {read.demand.index[0].date()} to {last.date()}, which says "
            f"nothing about {today.date()}."
        )
    demand = read.demand.reindex(days).mask(days.day_of_week.isin(read.closed), 0)
    advice = advice_for(
        Season(routine, replace(read, demand=demand), len(days)), [*in_transit, *stock]
    )
    if unknown := int(demand[days > last].isna().sum()):
        advice.warnings.append(
            f"The history ends on {last.date()}, so {unknown} more "
            f"{read.period}{'s are' if unknown > 1 else ' is'} unknown."
        )
    return advice
