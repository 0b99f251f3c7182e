"""Figures that are probably wrong: typos, and a last day that is not over."""

import numpy as np
from scipy.special import pdtr

from perishgym.planning.arrays import Floats, Integers

_FEWEST_VALUES = 8
_GAP_ABOVE, _GAP_BELOW = 3, 8  # ratios to the nearest other value; quiet days are commoner
_SMALLEST_GAP = 10  # in units
_FENCE = 3  # interquartile ranges of the logarithms: Tukey's "far out"
_RECENT_WEEKS = 8


def outliers(demand: Floats, unit: float) -> Integers:
    """The few days whose demand a wide gap parts from all others. Zeros are not among them."""
    days = np.flatnonzero(demand > 0)
    if len(days) < _FEWEST_VALUES:
        return days[:0]
    days = days[np.argsort(demand[days])]
    values, most = demand[days], min(2 + len(days) // 100, len(days) // _FEWEST_VALUES)
    lower, upper = np.quantile(values, (0.25, 0.75))
    fence = max(upper / lower, 2 if upper < _SMALLEST_GAP * unit else 1) ** _FENCE
    small, large, below = values[:-1], values[1:], np.arange(1, len(days))
    apart = large - small > _SMALLEST_GAP * unit
    high = apart & (large > np.maximum(_GAP_ABOVE * small, upper * fence))
    low = apart & (small < np.minimum(large / _GAP_BELOW, lower / fence))
    first_high = below[high & (below >= len(days) - most)].min(initial=len(days))
    last_low = below[low & (below <= most)].max(initial=0)
    return np.sort(np.append(days[:last_low], days[first_high:]))


def seems_unfinished(demand: Floats, unit: float, cycle: int) -> bool:
    """Whether the last entry is far below the recent ones at its place in a cycle of days."""
    alike = demand[::-cycle][1 : _RECENT_WEEKS + 1]
    alike = alike[~np.isnan(alike)]
    if len(alike) < 3 or not demand[-1] < 0.6 * alike.min():
        return False
    usual = np.median(alike)
    return bool(demand[-1] < usual / 2 and pdtr(demand[-1] // unit, usual / unit) < 0.002)
