"""The rule of a careful analyst: exponential smoothing with weekday factors, plus a safety stock of
k recent mean errors."""

from dataclasses import dataclass

import numpy as np

from perishgym.planning.arrays import Floats, Integers

RATES = (0.03, 0.1, 0.3)
SAFETY = tuple(np.arange(-1, 7.1, 0.5).tolist())
_WEEKDAY_RATE = _ERROR_RATE = 0.05


@dataclass(frozen=True)
class Smoothed:
    """For each morning and each of `RATES`: the level, the weekdays' factors and the mean error."""

    level: Floats
    factors: Floats
    error: Floats


def smooth(demand: Floats, weekdays: Integers) -> Smoothed:
    """Each estimate starts as a plain mean of what it has seen. NaN is passed over."""
    count, rates = len(demand), np.array(RATES)
    level, error, factors = (
        *np.zeros((2, count + 1, len(rates))),
        np.ones((count + 1, len(rates), 7)),
    )
    seen = np.zeros(7)
    for day, (value, weekday) in enumerate(zip(demand, weekdays, strict=False)):
        level[day + 1], error[day + 1], factors[day + 1] = level[day], error[day], factors[day]
        if np.isnan(value):
            continue
        seen[weekday] += 1
        factor, miss = factors[day, :, weekday], value - level[day] * factors[day, :, weekday]
        level[day + 1] += np.maximum(rates, 1 / seen.sum()) * miss / np.maximum(factor, 0.5)
        error[day + 1] += max(_ERROR_RATE, 1 / seen.sum()) * (abs(miss) - error[day])
        ratio = np.divide(value, level[day + 1], out=factor.copy(), where=level[day + 1] > 0)
        factors[day + 1, :, weekday] += max(_WEEKDAY_RATE, 1 / (seen[weekday] + 1)) * (
            ratio.clip(0, 7) - factor
        )
    return Smoothed(level, factors, error)
