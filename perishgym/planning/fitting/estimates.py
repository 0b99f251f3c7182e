"""Maximum-likelihood estimates of demand by weekday, and of the life left on arrival."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from perishgym.errors import InputError
from perishgym.families.platelet import life_logits
from perishgym.models.layout import WEEKDAYS
from perishgym.planning.arrays import Floats, Integers
from perishgym.spreadsheets.histories import History

_LOG_SIZES = -7.0, 14.0  # at the upper end, a negative binomial is a Poisson


@dataclass(frozen=True)
class DemandFit:
    """Lists run from Monday, and a weekday without data has None. With weeks or months they have
    one entry. Means are in true units, and the distributions count in `unit`."""

    days: int
    mean: float
    distribution: str
    aic: dict[str, float]
    weekday_days: list[int]
    weekday_mean: list[float | None]
    weekday_size: list[float | None]
    unit: float = 1

    def laws(self) -> list[dict[str, Any]]:
        """Each weekday's demand, as `demand=` takes it."""
        if absent := [day for day, n in zip(WEEKDAYS, self.weekday_days, strict=False) if not n]:
            raise InputError(
                f"The fitted days include no {' or '.join(absent)}. Give a longer history; or, if "
                "such days have no demand, say --missing zero."
            )
        return [
            {"name": "poisson", "mean": (mean or 0) / self.unit}
            if self.distribution == "poisson" or not mean
            else {"name": "negative_binomial", "mean": mean / self.unit, "size": size}
            for mean, size in zip(self.weekday_mean, self.weekday_size, strict=True)
        ]


def frozen(law: dict[str, Any]) -> Any:
    """A fitted law as a SciPy distribution, which has no limit on its size."""
    if law["name"] == "poisson":
        return stats.poisson(law["mean"])
    return stats.nbinom(law["size"], law["size"] / (law["size"] + law["mean"]))


def _best_law(sample: Floats, at_least: Floats, spread: bool) -> tuple[float, float, float]:
    """The mean, size and log-likelihood of a Poisson or, with `spread`, a negative binomial.
    Without censored days, the best mean is the sample's."""
    (values, censored), counts = np.unique([sample, at_least], axis=1, return_counts=True)

    def surprise(log_size: float, mean: float) -> float:
        size = np.exp(log_size)
        law, shape = (
            (stats.nbinom, (size, size / (size + mean))) if spread else (stats.poisson, (mean,))
        )
        logs = law.logpmf(values, *shape)
        logs[censored > 0] = law.logsf(values[censored > 0] - 1, *shape)
        return -float(counts @ logs)

    mean, log_size = float(sample.mean()), _LOG_SIZES[1]
    if spread:
        log_size = optimize.minimize_scalar(
            surprise, bounds=_LOG_SIZES, args=(mean,), method="bounded"
        ).x
    if at_least.any() and mean:
        # Where every day sold out the likelihood has no maximum, and the bound stands in.
        found = optimize.minimize(
            lambda x: surprise(x[0], mean * x[1]),
            (min(log_size, 4), 1.1),
            method="Nelder-Mead",
            bounds=(_LOG_SIZES, (1, 3)),
        )
        log_size, mean = found.x[0], mean * float(found.x[1])
    return mean, float(np.exp(log_size)), -surprise(log_size, mean)


def fit_demand(history: History) -> DemandFit:
    known, daily = history.demand.dropna(), history.period == "day"
    censored = known.lt(0) if history.sold_out is None else history.sold_out[known.index]
    groups = [known.index.day_of_week == day for day in range(7)] if daily else [known.notna()]
    counts, days = np.floor(known / history.unit + 0.5), [int(group.sum()) for group in groups]
    poisson, spread = (
        [
            _best_law(counts[group].to_numpy(), censored[group].to_numpy(), spread)
            if group.any()
            else None
            for group in groups
        ]
        for spread in (False, True)
    )
    aic = {
        name: sum(2 * parameters - 2 * law[2] for law in laws if law)
        for name, parameters, laws in (("poisson", 1, poisson), ("negative_binomial", 2, spread))
    }
    best = min(aic, key=aic.__getitem__)
    means = [law and law[0] * history.unit for law in (poisson if best == "poisson" else spread)]
    if not censored.any():  # free of the rounding to `unit`
        means = [float(known[group].mean()) if group.any() else None for group in groups]
    mean = sum(n * (each or 0) for n, each in zip(days, means, strict=True)) / len(known)
    return DemandFit(
        len(known), mean, best, aic, days, means, [law and law[1] for law in spread], history.unit
    )


@dataclass(frozen=True)
class LifeFit:
    """The multinomial logit of Platelet-v0. `aic` sets it against one without slopes."""

    units: int
    intercepts: list[float]
    slopes: list[float]
    aic: dict[str, float]

    @property
    def longest(self) -> int:
        """The most days that a unit has left on arrival."""
        return len(self.intercepts) + 1

    def shares(self, most: int) -> Floats:
        """`[order, days left − 1]`."""
        logits = life_logits(self.intercepts, self.slopes, np.arange(most + 1))
        return np.asarray(special.softmax(logits, 1))


def fit_life(order_sizes: Integers, days_left: Integers, units: Integers) -> LifeFit:
    if not units.sum():
        raise InputError("The deliveries hold no units.")
    sizes, row = np.unique(order_sizes, return_inverse=True)
    counts = np.zeros((len(sizes), days_left.max()))
    np.add.at(counts, (row, days_left - 1), units)
    free = counts.shape[1] - 1

    def surprise(theta: Floats, sloped: bool) -> tuple[float, Floats]:
        log_shares = special.log_softmax(life_logits(theta[:free], sloped * theta[free:], sizes), 1)
        excess = (counts.sum(1, keepdims=True) * np.exp(log_shares) - counts)[:, 1:]
        gradient = np.concatenate([excess.sum(0), sloped * sizes @ excess])
        return -float((counts * log_shares).sum()), gradient

    def best(sloped: bool) -> tuple[Floats, float]:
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
