"""A forecast distribution that is updated every day, from earlier days only.

log(demand + offset) is a level that drifts, a swing that fades, and a regression on the day's
features, whose weekday terms drift too. A bank of Kalman filters assumes different speeds of
drift, and each counts by how well it has predicted lately. Once there are enough of them, the
distribution is made of the forecast's own past errors, as whole paths.
"""

from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from perishgym.planning.arrays import Flags, Floats
from perishgym.planning.forecast.features import WEEKDAYS, Features

# Each filter's variances, as shares of the noise: of the level's step, the swing's, a weekday's.
_BANK = np.array(list(product((1e-4, 2e-3, 2e-2, 0.2), (0.0, 0.3), (3e-5, 1.5e-3))))
_FADING = 0.6
_MEMORY = 0.99  # of a filter's record
_NOISE_RATE, _WEEKDAY_NOISE_RATE = 0.015, 0.015
_OUTLIER = 2.0  # deviations; a larger error moves the estimate no further
_LARGEST_ERROR = 6.0
_PATHS = 365
_FEWEST_PATHS = 300
_SETTLING = 7
LEVEL, _SWING = -1, -2


@cache
def _normal_errors(length: int) -> Floats:
    return np.random.default_rng(0).standard_normal((_PATHS, length))


@dataclass(frozen=True)
class LogForecast:
    """`centre` and `spread` are `[day, k]`, for k days after that morning, on the log scale.

    `errors` is `[day, k]`: that day's error in spreads, as forecast k days before. It is NaN where
    demand is unknown. `demand` has sold-out days at an estimate of their demand.
    """

    offset: float
    centre: Floats
    spread: Floats
    errors: Floats
    demand: Floats

    def paths(self, day: int, length: int) -> Floats:
        """`[path, k]`: demand from that morning on."""
        known = np.flatnonzero(~np.isnan(self.errors[:day, 0]))[-_PATHS:]
        ahead = np.arange(length)
        if len(known) >= _FEWEST_PATHS:
            rows = known[(np.arange(len(known))[:, None] + ahead) % len(known)]
            errors = self.errors[rows, np.minimum(ahead, self.errors.shape[1] - 1)]
        else:  # fewer errors than that show their shape worse than a normal one does
            errors = _normal_errors(length)
        logs = self.centre[day, :length] + self.spread[day, :length] * errors
        return np.asarray(np.maximum(np.exp(logs) - self.offset, 0))


def offset_for(mean: float, unit: float) -> float:
    """It keeps a day of little or no demand from looking extreme on the log scale."""
    return float(0.6 * mean + unit)


class FilterBank:
    """A Kalman filter for each speed of drift. The state is the features' coefficients, the swing
    and the level; `rows` has each day's weights on it."""

    def __init__(self, features: Features, level_variance: float, noise: float):
        variances, count = np.append(features.deviations**2, (0, level_variance)), len(_BANK)
        self.rows = np.hstack([features.values, np.ones((len(features.values), 2))])
        self.mean = np.zeros((count, len(variances)))
        self.covariance = np.tile(np.diag(variances), (count, 1, 1))
        self.steps = np.zeros_like(self.mean)
        self.steps[:, LEVEL], self.steps[:, _SWING] = _BANK[:, 0], _BANK[:, 1]
        self.steps[:, WEEKDAYS] = _BANK[:, 2:]
        self.noise: Floats = np.full(count, noise)
        self.record: Floats = np.zeros(count)
        self.weights: Floats = np.full(count, 1 / count)

    def predict(self, day: int, length: int) -> tuple[Floats, Floats]:
        """Move on to that morning. Returns the estimate for the next days, and its variance."""
        self.mean[:, _SWING] *= _FADING
        self.covariance[:, _SWING] *= _FADING
        self.covariance[:, :, _SWING] *= _FADING
        np.einsum("fii->fi", self.covariance)[:] += self.steps * self.noise[:, None]
        ahead = self.rows[day : day + length].copy()
        ahead[:, _SWING] = _FADING ** np.arange(length)
        covariance = self.covariance.T @ self.weights
        return ahead @ (self.weights @ self.mean), ((ahead @ covariance) * ahead).sum(1)

    def update(self, leverage: Floats, step: Floats, shrink: Floats, likelihood: Floats) -> None:
        """Move each filter's state along its `leverage`, and weigh the filters again."""
        self.mean += leverage * step[:, None]
        self.covariance -= (leverage * shrink[:, None])[:, :, None] * leverage[:, None]
        self.record = _MEMORY * self.record + likelihood
        weights = np.exp(0.5 * (self.record - self.record.max()))
        self.weights = weights / weights.sum()


class _RobustBank(FilterBank):
    seen = 0

    def observe(self, row: Floats, value: float, scale: float, at_least: bool) -> float:
        """Returns the day's squared error, as a share of the expected one."""
        leverage = self.covariance @ row
        variance = leverage @ row + scale * self.noise
        error = (value - self.mean @ row) / np.sqrt(variance)
        if at_least:  # the moments of a normal error that is known to be above this one
            likelihood = log_ndtr(-error)
            excess = np.exp(-(error**2) / 2 - likelihood) / np.sqrt(2 * np.pi)
            squared, learnt, error = 1 + error * excess, excess * (excess - error), excess
        else:
            squared, learnt = error**2, np.ones(len(error))
            likelihood = -3.5 * np.log1p(squared / 6) - np.log(variance) / 2  # Student's t
        trust = np.minimum(1, _OUTLIER / np.maximum(abs(error), 1e-9))
        self.update(
            leverage, trust * error / np.sqrt(variance), trust * learnt / variance, likelihood
        )
        self.seen, squared = self.seen + 1, np.minimum(squared, _OUTLIER**2 + 2)
        self.noise *= 1 + max(_NOISE_RATE, 1 / (self.seen + 3)) * (squared - 1)
        self.noise = np.maximum(self.noise, 1e-5)
        return float(self.weights @ squared)


def log_forecast(
    demand: Floats, sold_out: Flags, features: Features, offset: float, lead: int
) -> LogForecast:
    """For each morning of `demand` and the one after. NaN is passed over. `features` reach further,
    by the days to be forecast. Errors are kept apart for horizons up to a week beyond `lead`."""
    count, length = len(demand), len(features.values) - len(demand)
    logs = np.log(demand + offset)
    weekday, scales = features.values[:, WEEKDAYS].argmax(1), np.ones(7)
    filters = _RobustBank(features, level_variance=100, noise=0.03)
    filters.mean[:, LEVEL] = np.log(offset)
    centre, spread = np.zeros((2, count + 1, length))
    for day in range(count + 1):
        centre[day], doubt = filters.predict(day, length)
        noise = filters.weights @ filters.noise * scales[weekday[day : day + length]]
        spread[day] = np.sqrt(noise + np.minimum(doubt, 3 * noise))
        if day < count and not np.isnan(logs[day]):
            today = weekday[day]
            squared = filters.observe(filters.rows[day], logs[day], scales[today], sold_out[day])
            scales[today] *= 1 + _WEEKDAY_NOISE_RATE * (squared - 1)
            scales /= scales.mean()
    # A sold-out day's demand is drawn from above its sales, so that the errors keep their tail.
    above = log_ndtr((centre - np.append(logs, 0)[:, None])[:count, 0] / spread[:count, 0])
    shares = np.log((np.arange(1, count + 1) * (5**0.5 - 1) / 2) % 1)
    logs = np.where(
        sold_out, centre[:count, 0] - spread[:count, 0] * ndtri_exp(above + shares), logs
    )
    ahead = np.arange(min(length, lead + 7))
    origins = np.arange(count)[:, None] - ahead
    origins = np.maximum(origins, np.minimum(np.arange(count), _SETTLING)[:, None])
    ahead = np.arange(count)[:, None] - origins
    errors = (logs[:, None] - centre[origins, ahead]) / spread[origins, ahead]
    errors = errors.clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    errors[np.cumsum(~np.isnan(logs)) <= _SETTLING] = np.nan
    estimated = np.where(sold_out, np.exp(logs) - offset, demand)
    return LogForecast(offset, centre, spread, errors, estimated)
