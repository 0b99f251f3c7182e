"""All forecasts of one history, behind one interface: paths of future demand."""

import numpy as np
import pandas as pd

from perishgym.planning.arrays import Floats
from perishgym.planning.forecast import smoothing
from perishgym.planning.forecast.counts import count_forecast
from perishgym.planning.forecast.features import features
from perishgym.planning.forecast.kalman import log_forecast
from perishgym.planning.screening.screen import Screened

# A product is a slow seller while this share of its recent open days had no demand.
_SLOW_SHARE, _RECENT_DAYS = 0.25, 182


class Forecasts:
    """What was expected on each morning of a history, and on the one after.

    Args:
        screened: the history.
        settled: how many of its first days say what is usual for the columns known ahead.
        offset: see `kalman.offset_for`.
        lead_time: the days from order to delivery.
        length: the most days that a path has.

    Attributes:
        is_slow: for each morning, whether the product then counts as a slow seller.
        demand: the history's, with sold-out days at an estimate of their demand.
    """

    def __init__(
        self, screened: Screened, settled: int, offset: float, lead_time: int, length: int
    ):
        history, daily = screened.history, screened.history.period == "day"
        count, self._unit = len(history.demand), history.unit
        days, self._is_open = screened.days[: count + length], ~screened.closed
        self._weekdays = days.day_of_week.to_numpy() * daily
        known = history.known.reindex(days)
        if screened.holidays is not None:
            known["public holiday"] = screened.holidays[: len(days)]
        table, is_open = features(days, known, daily, settled), self._is_open[:count]
        sold_out = is_open & (history.sold_out is not None and history.sold_out.to_numpy(bool))
        seen = np.where(is_open, history.demand, np.nan)
        self._log = log_forecast(seen, sold_out, table, offset, lead_time)
        seen = self._log.demand
        self.demand: Floats = np.where(is_open, seen, 0)
        self._smoothed = smoothing.smooth(seen, self._weekdays)
        zeros = pd.Series(seen).dropna().eq(0).rolling(_RECENT_DAYS, min_periods=1).mean()
        self.is_slow = (zeros.reindex(range(-1, count)).ffill() >= _SLOW_SHARE).to_numpy()
        if self.is_slow.any():
            self._counts = count_forecast(seen, table, length, history.unit)

    def paths(self, day: int, length: int) -> Floats:
        """`[path, k]`: equally likely futures, from that morning on."""
        model = self._counts if self.is_slow[day] else self._log
        return model.paths(day, length) * self._is_open[day : day + length]

    def smoothed(self, day: int, length: int, rates: Floats) -> tuple[Floats, Floats]:
        """Exponential smoothing at each rate: the means `[rate, k]`, and the recent mean error."""
        which, smoothed = np.searchsorted(smoothing.RATES, rates), self._smoothed
        factors = smoothed.factors[day, which][:, self._weekdays[day : day + length]]
        means = smoothed.level[day, which, None] * factors * self._is_open[day : day + length]
        return means, smoothed.error[day, which]

    def filled(self, demand: Floats) -> Floats:
        """`demand`, with each unknown day at its median forecast, so that stock ages as usual."""
        usual = np.exp(self._log.centre[:-1, 0]) - self._log.offset
        usual = np.round(usual.clip(0) / self._unit) * self._unit
        return np.where(np.isnan(demand), usual, demand)
