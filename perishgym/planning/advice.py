"""Today's order from a saved plan, with the forecast and the reason."""

import datetime
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.models.layout import WEEKDAYS
from perishgym.planning.arrays import Floats
from perishgym.planning.policies.marginal import reaching
from perishgym.planning.policies.ordering import Candidates, Orderer
from perishgym.planning.policies.routine import MODEL_POLICIES, MODEL_POLICY_FILE, load_routine
from perishgym.planning.screening.dates import DayNames
from perishgym.planning.screening.screen import LONGEST_GAP
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.calendars import calendar
from perishgym.spreadsheets.histories import History, read_history
from perishgym.system.storage import PathLike


class FurtherOrder(TypedDict):
    """An order that would be due on a closed day, and the day of its delivery."""

    order: float
    arrival: str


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
        warnings: what is in doubt, and what had to be assumed.
        further_orders: before closed days, what else to order today for later deliveries.
    """

    order: float
    date: str
    arrival: str
    forecast: float
    forecast_interval: tuple[float, float]
    why: str
    warnings: list[str] = field(default_factory=list)
    further_orders: list[FurtherOrder] = field(default_factory=list)


def units_text(amount: float) -> str:
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def day_text(day: pd.Timestamp, period: str = "day") -> str:
    name = WEEKDAYS[day.day_of_week] if period == "day" else f"the {period} of"
    return f"{name} {day.date()}"


def _plain(amount: float) -> float:
    return int(amount) if float(amount).is_integer() else float(amount)


def _expectation(demand: Floats, interval: Sequence[float], day: str) -> str:
    mean, sales = units_text(demand.mean()), demand[demand > 0]
    if 0 < len(sales) < len(demand) / 2:  # an interval would hide the rare sale
        sale = f"a sale has a chance of {len(sales) / len(demand):.0%}"
        sale += f", and is about {units_text(sales.mean())}"
        return f"Expect {mean} on average for {day} ({sale})"
    return f"Expect about {mean} ({' to '.join(map(units_text, interval))}) for {day}"


def _until_next_delivery(orderer: Orderer, state: Floats, paths: Floats) -> str:
    first = orderer.today + orderer.routine.shop.lead_time(state)
    arrival = next((d for d in range(first, len(orderer.days)) if orderer.covers(d)), None)
    if arrival is None:
        return ""
    wanted = paths[:, : arrival - orderer.today].sum(1)
    short = f" Your {units_text(state.sum())} units will probably run out before then."
    when = day_text(orderer.days[arrival], orderer.history.period)
    runs_out = bool(np.median(wanted) > state.sum())
    return f" The next new order can arrive on {when}." + short * runs_out


def _outlook(orderer: Orderer, state: Floats, paths: Floats, order: float) -> str:
    """What the stock and the order will do until the next delivery."""
    shop = orderer.routine.shop
    lead = shop.lead_time(state)
    if orderer.screened.closed[orderer.today + lead]:
        return ", since that day counts as closed."
    if not (covers := orderer.covers(orderer.today + lead)):
        return (
            f", but nothing is delivered on that day.{_until_next_delivery(orderer, state, paths)}"
        )
    cover = min(covers[0], shop.terms.shelf_life)
    needed = reaching(shop, state, paths[None], cover)[0, :, cover - 1]
    wanted = paths[:, lead : lead + cover].sum(1).mean()
    met = units_text(round(max(wanted - needed.mean(), 0), 6))
    risk = (needed > order + shop.step / 2).mean()
    return (
        f", and {units_text(wanted)} until the next delivery" * (cover > 1)
        + f"; your stock should meet {met} of that, and with this order the chance of running "
        + f"short is {'under 1%' if risk < 0.01 else f'{risk:.0%}'}."
    )


def _unknown_ahead(orderer: Orderer, arrival: int) -> Iterator[str]:
    span = slice(orderer.today, arrival + 1)
    known = orderer.history.known.reindex(orderer.days[span][~orderer.screened.closed[span]])
    if names := orderer.routine.reading["known"]:
        for day in known.index[known.isna().all(axis=1)][:1]:
            yield (
                f"The history has no row with {', '.join(names)} for {day.date()}, so that day "
                "counts as an ordinary one. Add such rows, with the demand left empty."
            )


def _about_closed_days(orderer: Orderer, state: Floats, arrival: int) -> Iterator[str]:
    routine, closed, days = orderer.routine, orderer.screened.closed, orderer.days
    in_transit = state[: max(routine.terms.lead_time - 1, 0)][::-1]
    for day, units in enumerate(in_transit, orderer.today + 1):
        if units and closed[day]:
            yield (
                f"The {units_text(units)} units in transit are due on {days[day].date()}, which "
                "counts as closed. They count as on the shelf when the shop opens again."
            )
    if routine.policy in (*MODEL_POLICIES, "order-up-to"):
        weekly = days.day_of_week.isin(orderer.screened.closed_weekdays)
        on_sale = slice(arrival + 1, arrival + routine.terms.shelf_life)
        for day in days[on_sale][(closed & ~weekly)[on_sale]][:1]:
            yield (
                f"The policy {routine.policy} does not know that the shop is closed on "
                f"{day.date()}, so part of this order may expire. `plan --policy forecast` allows "
                "for closed days."
            )


def advice_for(orderer: Orderer, state: Sequence[float] | Floats) -> Advice:
    """On the morning after the orderer's history."""
    routine, period, today = orderer.routine, orderer.history.period, orderer.today
    chosen, days = Candidates(routine.policy, [routine.parameters]), orderer.days
    start = np.array(state, float).reshape(1, -1)
    orders = list(orderer.orders(today, start, chosen, orderer.screened.closed))
    arrivals = today + routine.terms.lead_time + np.arange(len(orders))
    # The order to name is the first with a delivery, among those that nobody can place later.
    due = 1 + int(np.append(orderer.absent[today + 1 : today + len(orders)], False).argmin())
    main = next((k for k in range(due) if orderer.covers(arrivals[k])), 0)
    ((amount,), before), arrival = orders[main], int(arrivals[main])
    paths = orderer.forecasts.paths(today, routine.shop.horizon + main)
    demand = paths[:, arrival - today]
    low, high = np.quantile(demand, (0.1, 0.9)).tolist()
    why = _expectation(demand, (low, high), day_text(days[arrival], period))
    why += _outlook(orderer, before, paths, amount)
    further = []
    for k, ((more,), _) in enumerate(orders):
        if k > main and more:
            further.append(FurtherOrder(order=_plain(more), arrival=str(days[arrivals[k]].date())))
            unless = f"Unless you can order on {day_text(days[today + k], period)}, also"
            why += f" {'Also' if k < due else unless} order {_plain(more):,} today, for delivery "
            why += f"on {day_text(days[arrivals[k]], period)}."
    warnings = [*_unknown_ahead(orderer, arrival), *_about_closed_days(orderer, start[0], arrival)]
    if orderer.absent[today]:
        warnings.append(
            f"{days[today].date()} counts as closed, so the last open day's advice had this order "
            f"already. If the shop is open, say --trust {days[today].date()}."
        )
    date, delivery = (str(days[day].date()) for day in (today, arrival))
    mean = float(demand.mean())
    return Advice(_plain(amount), date, delivery, mean, (low, high), why, warnings, further)


def _check_state(terms: Terms, stock: Sequence[float], in_transit: Sequence[float]) -> None:
    sizes = terms.shelf_life - (terms.lead_time == 0), max(terms.lead_time - 1, 0)
    for option, given, size in zip(
        ("--stock", "--in-transit"), (stock, in_transit), sizes, strict=True
    ):
        if len(given) != size or not all(0 <= amount <= 1e12 for amount in given):
            hint = " This morning’s delivery counts as stock." * bool(terms.lead_time)
            raise InputError(
                f"For this plan {option} takes {size} number{'s' * (size != 1)} of 0 or more, "
                f"newest first, not {[*given] or 'none'}.{hint}"
            )


def _given_day(date: object, history: History) -> pd.Timestamp:
    try:
        today = pd.Timestamp(datetime.date.fromisoformat(str(date)[:10]))
    except ValueError:
        raise InputError(f"--date takes a date like 2024-03-31, not {date!r}.") from None
    first, last = history.demand.index[0], history.demand.last_valid_index()
    days = calendar(first, history.period, end=today)[:-1]
    longest = LONGEST_GAP if history.period == "day" else 52
    if not history.demand.reindex(days).count() or (days > last).sum() > longest:
        raise InputError(
            f"The history runs from {first.date()} to {last.date()}, which says nothing about "
            f"{today.date()}."
        )
    return today


def _staleness(orderer: Orderer, last: pd.Timestamp, dated: bool) -> Iterator[str]:
    """`last` is the last day with demand. Unless the user `dated` the order, the clock is asked."""
    demand, period, now = orderer.history.demand, orderer.history.period, datetime.date.today()
    today, following = orderer.days[orderer.today : orderer.today + 2].date
    if len(unknown := demand.index[(demand.index > last) & demand.isna()].date):
        yield (
            f"The history ends on {last.date()}, so {len(unknown)} more "
            f"{period}{'s are' if len(unknown) > 1 else ' is'} unknown. Add the demand, or say "
            f"--closed {unknown[0]}..{unknown[-1]} if there was none."
        )
    if not dated and now >= following:
        yield (
            f"The history is stale: it ends on {last.date()}, so this is the order of {today}, "
            f"and today is {now}. Add the {period}s since, or say which day you mean with --date."
        )
    if not dated and last.date() <= now < calendar(last, period, periods=2)[1].date():
        yield (
            f"The history includes the present {period}, so this is the order of {today}. If the "
            f"{period} is not over, say --date {now}."
        )


def advise(
    plan: PathLike,
    history: PathLike,
    stock: Sequence[float] = (),
    in_transit: Sequence[float] = (),
    *,
    date: Any = None,
    closed: DayNames = None,
    ignore: DayNames = None,
    trust: DayNames = None,
    **reading: Any,
) -> Advice:
    """Today's order under a saved plan.

    Args:
        plan: the folder that `plan` wrote, or its `plan.json`.
        history: a file of the demand up to yesterday, in the form that the plan was made from.
        stock: the units on hand by age, freshest first, with this morning's delivery.
        in_transit: the orders still on their way, newest first.
        date: today. The default is the day after the last demand, or the next open one.
        closed: closed days besides the plan's.
        ignore: further days whose figures are wrong.
        trust: further days whose figures are right, or on which the shop opens after all.
        reading: keywords of `read_history` that replace the plan's, such as `duplicates="drop"`.
    """
    routine = load_routine(plan)
    routine = replace(
        routine,
        marks=routine.marks.adding(closed=closed, ignore=ignore, trust=trust),
        reading=routine.reading | reading,
    )
    read = read_history(history, **routine.reading)
    _check_state(routine.terms, stock, in_transit)
    screened = routine.screen(read, None if date is None else _given_day(date, read))
    orderer = Orderer(routine, screened, len(screened.history.demand))
    if routine.policy in MODEL_POLICIES:
        from perishgym.agents import load
        from perishgym.planning.exact_table.lookup import stock_rule

        folder = Path(plan) if Path(plan).is_dir() else Path(plan).parent
        loaded = load(folder / MODEL_POLICY_FILE)
        orderer.stock_rule = stock_rule(getattr(loaded, "policy", loaded))  # a solution holds one
    advice = advice_for(orderer, [*in_transit, *stock])
    stale = _staleness(orderer, read.demand.last_valid_index(), date is not None)
    return replace(advice, warnings=[*advice.warnings, *stale, *screened.history.warnings])
