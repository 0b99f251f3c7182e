"""What each policy orders on a morning of a history."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from perishgym.errors import InputError
from perishgym.planning.arrays import Flags, Floats
from perishgym.planning.forecast.forecasts import Forecasts
from perishgym.planning.policies import levels
from perishgym.planning.policies.marginal import best_order
from perishgym.planning.policies.routine import Routine
from perishgym.planning.screening.screen import LONGEST_GAP, Screened

StockRule: TypeAlias = Callable[[int, Floats], float]
"""From the weekday and one state to an order."""


@dataclass(frozen=True)
class Candidates:
    """Several settings of one policy, which are run side by side."""

    policy: str
    settings: list[dict[str, float]]

    @cached_property
    def columns(self) -> dict[str, Floats]:
        return {name: np.array([each[name] for each in self.settings]) for name in self.settings[0]}


def _run_after(flags: Flags, day: int) -> int:
    """How many flagged days follow that day directly."""
    return int(flags[day + 1 : day + 1 + LONGEST_GAP].argmin())


class Orderer:
    """A routine on a history. What it does on a day depends only on earlier demand.

    Days are counted from the history's first. The first `settled` of them say what is usual for
    the columns that are known ahead.

    Attributes:
        absent: the days on which nobody orders: those that are known to be closed.
        stock_rule: the routine's policy, if that was trained on the fitted model.
    """

    stock_rule: StockRule

    def __init__(self, routine: Routine, screened: Screened, settled: int):
        self.routine, self.screened = routine, screened
        self.history, self.days = screened.history, screened.days
        self.today, self._delivers = len(self.history.demand), ~screened.closed
        self.absent = screened.closed & ~screened.presumed
        if routine.delivery_days:
            self._delivers &= self.days.day_of_week.isin(routine.delivery_days)
        if not self._delivers.any():
            raise InputError("The shop is closed on all of its --delivery-days.")
        closure = max(_run_after(screened.closed, day) for day in range(self.today + 1))
        self.forecasts = Forecasts(
            screened,
            settled,
            routine.offset,
            routine.terms.lead_time,
            routine.shop.horizon + closure,
        )

    def covers(self, arrival: int) -> list[int]:
        """The days from a delivery to each later one; none if nothing is delivered on that day."""
        if not self._delivers[arrival]:
            return []
        reach = self.routine.terms.shelf_life + 7
        later = np.flatnonzero(self._delivers[arrival + 1 : arrival + reach]) + 1
        return later.tolist() or [reach]

    def _order(self, day: int, state: Floats, candidates: Candidates) -> Floats:
        shop, columns = self.routine.shop, candidates.columns
        lead, length = shop.lead_time(state), state.shape[1] + 1
        if not (covers := self.covers(day + lead)):
            return np.zeros(len(state))
        if candidates.policy == "forecast":
            paths = self.forecasts.paths(day, length)[None]
            return best_order(shop, state, paths, covers, **columns)
        if candidates.policy == "smoothing":
            means, error = self.forecasts.smoothed(day, length, columns["rate"])
            means[:, lead] += columns["safety"] * error
            return best_order(shop, state, means.clip(0)[:, None], covers)
        # The other rules see the stock as it is expected to be on the order's own day.
        early, expected = lead - shop.terms.lead_time, state
        for mean in self.forecasts.paths(day, early).mean(0) if early else ():
            expected = shop.age(expected, round(mean / shop.step) * shop.step)
        if candidates.policy == "order-up-to":
            return levels.up_to(shop, expected, columns["level"])
        if candidates.policy == "anchored":
            paths = self.forecasts.paths(day, length)
            demand = paths[:, early : lead + 1].sum(1).mean()
            bounds = levels.bounds(shop, expected, columns["level"], demand)
            return np.asarray(best_order(shop, state, paths[None], covers).clip(*bounds))
        return np.array([self.stock_rule(self.days[day + early].day_of_week, x) for x in expected])

    def orders(
        self, day: int, state: Floats, candidates: Candidates, absent: Flags
    ) -> Iterator[tuple[Floats, Floats]]:
        """That day's order, then one for each `absent` day that follows directly. Each comes with
        the state that it was chosen for."""
        for _ in range(1 + _run_after(absent, day)):
            order = self._order(day, state, candidates).round(9)
            yield order, state
            state = self.routine.shop.place(state, order)
