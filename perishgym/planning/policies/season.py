"""A routine applied to a history."""

from typing import NamedTuple

import numpy as np

from perishgym.models import kpis
from perishgym.models.arrays import Array
from perishgym.planning.forecast import smoothing
from perishgym.planning.forecast.features import features, public_holidays
from perishgym.planning.forecast.kalman import forecast
from perishgym.planning.policies.routine import Routine
from perishgym.spreadsheets.calendars import calendar
from perishgym.spreadsheets.histories import History


class Candidates(NamedTuple):
    """Several settings of one policy."""

    policy: str
    settings: list[dict[str, float]]

    def column(self, name: str) -> Array:
        return np.array([setting.get(name, 1) for setting in self.settings])


class Season:
    """A routine on a history. What it does on a day depends only on earlier demand."""

    def __init__(self, routine: Routine, history: History, settled: int):
        """The first `settled` days say what is usual for the columns that are known ahead."""
        self.routine, self.history, self.shop = routine, history, routine.shop
        demand, daily = history.demand, history.period == "day"
        self.days = calendar(
            demand.index[0], history.period, periods=len(demand) + self.shop.horizon
        )
        self._weekdays = self.days.day_of_week.to_numpy() * daily
        known = history.known.reindex(self.days)
        if routine.holidays:
            known["public holiday"] = public_holidays(routine.holidays, self.days, history.period)
        sold_out = (
            demand.lt(0)
            if history.sold_out is None
            else history.sold_out.reindex(demand.index, fill_value=False)
        )
        self._is_open = ~np.isin(self._weekdays, history.closed)
        self.forecasts = forecast(
            demand.to_numpy(float),
            sold_out.to_numpy(bool),
            self._is_open,
            features(self.days, known, daily, settled),
            routine.offset,
            routine.terms.lead_time,
        )
        self._smoothed = smoothing.smooth(
            np.where(self._is_open[: len(demand)], self.forecasts.demand, np.nan), self._weekdays
        )

    def filled(self, demand: Array) -> Array:
        """A day without data runs at its forecast, so that stock ages as usual."""
        usual = np.exp(self.forecasts.centre[:-1, 0]) - self.routine.offset
        unit = self.history.unit
        return np.where(np.isnan(demand), np.round(usual.clip(0) / unit) * unit, demand)

    def covers(self, day: int) -> list[int]:
        """The days from the arrival of that day's order to each later delivery; none if nothing
        is delivered on that day."""
        terms, allowed = self.routine.terms, self.routine.delivery_days or range(7)
        arrival = self._weekdays[day + terms.lead_time]
        later = [k for k in range(1, terms.shelf_life + 7) if (arrival + k) % 7 in allowed]
        return later if arrival in allowed else []

    def paths(self, day: int, candidates: Candidates) -> Array:
        length, lead = self.shop.horizon, self.routine.terms.lead_time
        if candidates.policy == "forecast":
            return self.forecasts.paths(day, length)[None]
        which, smoothed = (
            np.searchsorted(smoothing.RATES, candidates.column("rate")),
            self._smoothed,
        )
        factors = smoothed.factors[day, which][:, self._weekdays[day : day + length]]
        means = smoothed.level[day, which, None] * factors * self._is_open[day : day + length]
        means[:, lead] += candidates.column("safety") * smoothed.error[day, which]
        return means.clip(0)[:, None]

    def orders(self, day: int, state: Array, candidates: Candidates) -> Array:
        if not (covers := self.covers(day)):
            return np.zeros(len(state))
        paths, caution = self.paths(day, candidates), candidates.column("caution")
        return self.shop.order(state, paths, covers, caution).round(9)

    def replay(
        self, candidates: Candidates, first: int, demand: Array, seed: int
    ) -> tuple[dict[str, Array], Array]:
        """From an empty shelf on day `first`: `[day, candidate]` flows, and the last state."""
        state, generator, days = (
            self.shop.empty(len(candidates.settings)),
            np.random.default_rng(seed),
            [],
        )
        for day, wanted in enumerate(self.filled(demand)[first:], first):
            state, flows = self.shop.serve(
                state, self.orders(day, state, candidates), wanted, generator
            )
            days.append(flows)
        totals = {name: np.array([flows[name] for flows in days]) for name in days[0]}
        return totals | kpis.tally(np, totals), state
