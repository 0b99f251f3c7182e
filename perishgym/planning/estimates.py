"""Maximum-likelihood estimates of demand by weekday, and of the life left on arrival."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

from perishgym.envs.rendering import WEEKDAYS
from perishgym.errors import InputError
from perishgym.families.platelet import life_logits
from perishgym.models.arrays import Array

_LOG_SIZES = -7.0, 14.0  # at the upper end, a negative binomial is a Poisson


@dataclass(frozen=True)
class DemandFit:
    """Lists run from Monday. A weekday without data has None."""

    days: int
    mean: float
    distribution: str
    aic: dict[str, float]
    weekday_days: list[int]
    weekday_mean: list[float | None]
    weekday_size: list[float | None]

    def laws(self) -> list[dict[str, Any]]:
        """Each weekday's demand, as `demand=` takes it."""
        if absent := [day for day, n in zip(WEEKDAYS, self.weekday_days, strict=True) if not n]:
            raise InputError(
                f"The fitted days include no {' or '.join(absent)}. Give a longer history; or, if "
                "such days have no demand, say --missing zero."
            )
        return [
            {"name": "poisson", "mean": mean}
            if self.distribution == "poisson" or not mean
            else {"name": "negative_binomial", "mean": mean, "size": size}
            for mean, size in zip(self.weekday_mean, self.weekday_size, strict=True)
        ]


def frozen(law: dict[str, Any]) -> Any:
    """A fitted law as a SciPy distribution, which has no limit on its size."""
    if law["name"] == "poisson":
        return stats.poisson(law["mean"])
    return stats.nbinom(law["size"], law["size"] / (law["size"] + law["mean"]))


def _fit_size(sample: Array) -> tuple[float, float]:
    """The negative binomial's size and log-likelihood. Its best mean is the sample's."""
    values, counts = np.unique(sample, return_counts=True)

    def surprise(log_size: float) -> float:
        size = np.exp(log_size)
        return -float(counts @ stats.nbinom.logpmf(values, size, size / (size + sample.mean())))

    best = optimize.minimize_scalar(surprise, bounds=_LOG_SIZES, method="bounded")
    return float(np.exp(best.x)), -float(best.fun)


def fit_demand(demand: pd.Series) -> DemandFit:
    known = demand.dropna()
    samples = [known[known.index.day_of_week == day].to_numpy() for day in range(7)]
    sizes = [_fit_size(sample) if len(sample) else (None, 0.0) for sample in samples]
    seen = [sample for sample in samples if len(sample)]
    poisson = sum(stats.poisson.logpmf(sample, sample.mean()).sum() for sample in seen)
    aic = {
        "poisson": float(2 * len(seen) - 2 * poisson),
        "negative_binomial": 4 * len(seen) - 2 * sum(likelihood for _, likelihood in sizes),
    }
    return DemandFit(
        len(known),
        float(known.mean()),
        min(aic, key=aic.__getitem__),
        aic,
        [len(sample) for sample in samples],
        [float(sample.mean()) if len(sample) else None for sample in samples],
        [size for size, _ in sizes],
    )


@dataclass(frozen=True)
class LifeFit:
    """The multinomial logit of Platelet-v0. `aic` sets it against one without slopes."""

    units: int
    intercepts: list[float]
    slopes: list[float]
    aic: dict[str, float]


def fit_life(order_sizes: Array, days_left: Array, units: Array) -> LifeFit:
    if not units.sum():
        raise InputError("The deliveries hold no units.")
    sizes, row = np.unique(order_sizes, return_inverse=True)
    counts = np.zeros((len(sizes), days_left.max()))
    np.add.at(counts, (row, days_left - 1), units)
    free = counts.shape[1] - 1

    def surprise(theta: Array, sloped: bool) -> tuple[float, Array]:
        log_shares = special.log_softmax(life_logits(theta[:free], sloped * theta[free:], sizes), 1)
        excess = (counts.sum(1, keepdims=True) * np.exp(log_shares) - counts)[:, 1:]
        gradient = np.concatenate([excess.sum(0), sloped * sizes @ excess])
        return -float((counts * log_shares).sum()), gradient

    def best(sloped: bool) -> tuple[Array, float]:
        if not free:
            return np.zeros(0), 0.0
        # A life that never occurs has no finite estimate; the bounds stand in for infinity.
        found = optimize.minimize(
            surprise,
            np.zeros(2 * free),
            (sloped,),
            "L-BFGS-B",
            True,
            bounds=[(-30, 30)] * 2 * free,
            tol=1e-13,
        )
        return found.x, 2 * float(found.fun) + 2 * free * (1 + sloped)

    (theta, aic), (_, flat_aic) = best(len(sizes) > 1), best(False)
    by_size = {"with_slopes": aic, "without_slopes": flat_aic}
    return LifeFit(int(units.sum()), theta[:free].tolist(), theta[free:].tolist(), by_size)
