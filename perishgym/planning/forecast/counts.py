"""The forecast of a slow seller, in two parts as in Croston (1972): whether anything is sold on a
day, and how much then.

The log-odds of a sale follow the model of `kalman`, with the same features. The amounts are those
of recent sales, with a tail beyond the largest.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit
from scipy.stats import qmc

from perishgym.planning.arrays import Floats
from perishgym.planning.forecast.features import Features
from perishgym.planning.forecast.kalman import LEVEL, FilterBank

_PATHS = 1024  # a power of two, and enough for a risk of 1 in 500
_RECENT_SALES = 100
_DRIFT = 0.3  # of the bank's variances, for log-odds


@cache
def _uniforms(length: int) -> Floats:
    """`[path, k]`, spread more evenly than random numbers."""
    return np.asarray(qmc.Sobol(length, seed=0).random(_PATHS))


@dataclass(frozen=True)
class CountForecast:
    """`chance` is `[day, k]`: of a sale k days after that morning."""

    chance: Floats
    demand: Floats
    unit: float

    def paths(self, day: int, length: int) -> Floats:
        """`[path, k]`: demand from that morning on."""
        earlier = self.demand[:day]
        sizes = np.sort(earlier[earlier > 0][-_RECENT_SALES:])
        sizes = sizes if len(sizes) else np.array([self.unit])
        # How many of n + 1 sales would be larger: the next is the largest with chance 1 / (n + 1).
        larger = _uniforms(length) / self.chance[day, :length] * (len(sizes) + 1)
        sells = larger < len(sizes) + 1
        amounts = np.interp(larger[sells], np.arange(1, len(sizes) + 1), sizes[::-1])
        amounts -= sizes.std() * np.log(larger[sells].clip(1e-3, 1))
        paths = np.zeros(larger.shape)
        paths[sells] = np.round(amounts / self.unit) * self.unit
        return paths


class _LogisticBank(FilterBank):
    def observe(self, row: Floats, sold: bool) -> None:
        """One Newton step from the prior, as in an extended Kalman filter."""
        leverage, chance = self.covariance @ row, expit(self.mean @ row)
        information = chance * (1 - chance)
        damping = 1 / (1 + information * (leverage @ row))
        likelihood = np.log(chance if sold else 1 - chance)
        self.update(leverage, (sold - chance) * damping, information * damping, likelihood)


def count_forecast(demand: Floats, features: Features, length: int, unit: float) -> CountForecast:
    """For each morning of `demand` and the one after, `length` days ahead. NaN is passed over."""
    filters = _LogisticBank(features, level_variance=2, noise=_DRIFT)
    filters.mean[:, LEVEL] = -1
    chance = np.zeros((len(demand) + 1, length))
    for day in range(len(demand) + 1):
        log_odds, doubt = filters.predict(day, length)
        chance[day] = expit(log_odds / np.sqrt(1 + np.pi / 8 * doubt))  # the mean over that doubt
        if day < len(demand) and not np.isnan(demand[day]):
            filters.observe(filters.rows[day], demand[day] > 0)
    return CountForecast(chance, demand, unit)
