"""A forecast distribution that is updated every day, from earlier days only.

log(demand + offset) is a level that drifts, a swing that fades, and a regression on the day's
features, whose weekday terms drift too. A bank of Kalman filters assumes different speeds of
drift, and each counts by how well it has predicted lately. Once there are enough of them, the
distribution is made of the forecast's own past errors, as whole paths.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from perishgym.models.arrays import Array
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
_LEVEL, _SWING = -1, -2


@dataclass(frozen=True)
class Forecasts:
    """`centre` and `spread` are `[day, k]`, for k days after that morning, on the log scale.

    `errors` is `[day, k]`: that day's error in spreads, as forecast k days before. It is NaN where
    demand is unknown. `demand` has sold-out days at an estimate of their demand.
    """

    offset: float
    centre: Array
    spread: Array
    errors: Array
    demand: Array
    is_open: Array

    def paths(self, day: int, length: int) -> Array:
        """`[path, k]`: demand from that morning on."""
        known = np.flatnonzero(~np.isnan(self.errors[:day, 0]))[-_PATHS:]
        ahead = np.arange(length)
        if len(known) >= _FEWEST_PATHS:
            rows = known[(np.arange(len(known))[:, None] + ahead) % len(known)]
            errors = self.errors[rows, np.minimum(ahead, self.errors.shape[1] - 1)]
        else:  # fewer errors than that show their shape worse than a normal one does
            errors = np.random.default_rng(0).standard_normal((_PATHS, length))
        logs = self.centre[day, :length] + self.spread[day, :length] * errors
        return np.maximum(np.exp(logs) - self.offset, 0) * self.is_open[day : day + length]


def offset_for(mean: float, unit: float) -> float:
    """It keeps a day of little or no demand from looking extreme on the log scale."""
    return float(0.6 * mean + unit)


class _Filters:
    def __init__(self, deviations: Array):
        variances, count = np.append(deviations**2, (0, 100)), len(_BANK)
        self.mean = np.zeros((count, len(variances)))
        self.covariance = np.tile(np.diag(variances), (count, 1, 1))
        self.steps = np.zeros_like(self.mean)
        self.steps[:, _LEVEL], self.steps[:, _SWING] = _BANK[:, 0], _BANK[:, 1]
        self.steps[:, WEEKDAYS] = _BANK[:, 2:]
        self.noise, self.record, self.seen = np.full(count, 0.03), np.zeros(count), 0

    def weights(self) -> Array:
        weights = np.exp(0.5 * (self.record - self.record.max()))
        return weights / weights.sum()

    def pass_a_day(self) -> None:
        self.mean[:, _SWING] *= _FADING
        self.covariance[:, _SWING] *= _FADING
        self.covariance[:, :, _SWING] *= _FADING
        np.einsum("fii->fi", self.covariance)[:] += self.steps * self.noise[:, None]

    def observe(self, row: Array, value: float, scale: float, at_least: bool) -> float:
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
        self.mean += leverage * (trust * error / np.sqrt(variance))[:, None]
        shrink = leverage * (trust * learnt / variance)[:, None]
        self.covariance -= shrink[:, :, None] * leverage[:, None]
        self.seen, squared = self.seen + 1, np.minimum(squared, _OUTLIER**2 + 2)
        self.noise *= 1 + max(_NOISE_RATE, 1 / (self.seen + 3)) * (squared - 1)
        self.noise, self.record = self.noise.clip(1e-5), _MEMORY * self.record + likelihood
        return float(self.weights() @ squared)


def forecast(
    demand: Array, sold_out: Array, is_open: Array, features: Features, offset: float, lead: int
) -> Forecasts:
    """For each morning of `demand` and the one after. `features` and `is_open` reach further, by
    the days to be forecast. Errors are kept apart for horizons up to a week beyond `lead`."""
    count, length = len(demand), len(is_open) - len(demand)
    logs = np.where(is_open[:count], np.log(demand + offset), np.nan)
    rows = np.hstack([features.values, np.ones((len(is_open), 2))])
    weekday, scales = features.values[:, WEEKDAYS].argmax(1), np.ones(7)
    filters, fading = _Filters(features.deviations), _FADING ** np.arange(length)
    filters.mean[:, _LEVEL] = np.log(offset)
    centre, spread = np.zeros((2, count + 1, length))
    for day in range(count + 1):
        filters.pass_a_day()
        weights, ahead = filters.weights(), rows[day : day + length].copy()
        ahead[:, _SWING] = fading
        centre[day] = ahead @ (weights @ filters.mean)
        doubt = ((ahead @ np.tensordot(weights, filters.covariance, 1)) * ahead).sum(1)
        noise = weights @ filters.noise * scales[weekday[day : day + length]]
        spread[day] = np.sqrt(noise + np.minimum(doubt, 3 * noise))
        if day < count and not np.isnan(logs[day]):
            today = weekday[day]
            squared = filters.observe(rows[day], logs[day], scales[today], sold_out[day])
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
    return Forecasts(offset, centre, spread, errors, estimated, is_open)
