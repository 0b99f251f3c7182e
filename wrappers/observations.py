"""Wrappers that change what the policy sees."""

from dataclasses import replace
from typing import Any

import numpy as np

from perishgym.envs.interface import Interface, box, observation_names
from perishgym.models import fields
from perishgym.models.arrays import Array, Namespace, State, stack
from perishgym.models.base import Model
from perishgym.models.chance import AtMean, scenarios
from perishgym.wrappers.adapters import wrap
from perishgym.wrappers.transform import Transform


def projected_stock(
    xp: Namespace, model: Model, state: State, batch: tuple[int, ...], samples: int = 0
) -> Array:
    """`[*batch, age]`: the stock that today's order will join, at mean demand or over samples."""
    if not samples:
        return stack(xp, model.until_arrival(xp, state, AtMean(xp, model.chances))[0], batch)
    draw = scenarios(xp, model.chances, samples, len(batch), seed=0)
    return stack(xp, model.until_arrival(xp, state, draw)[0], (samples, *batch)).mean(0)


def forecast(xp: Namespace, model: Model, state: State, batch: tuple[int, ...]) -> Array:
    """Each product's mean demand from today to the day of arrival; then the share of the horizon
    that has passed, or the weekday, one-hot."""
    means, ahead = xp.asarray(model.mean_demand(xp)), range(model.lead_time + 1)
    entries = [means[model.period(xp, state, k), i] for i in range(means.shape[1]) for k in ahead]
    if model.terminates:
        entries.append(state[0] / model.periods)
    elif model.has_clock:
        entries += [state[0] == day for day in range(model.periods)]
    return stack(xp, entries, batch)


def stock_range(model: Model, low: Array, high: Array) -> tuple[Array, Array]:
    ends = [
        [x for product in model.products(tuple(end)) for x in product.stock] for end in (low, high)
    ]
    return np.array(ends[0]), np.array(ends[1])


class _Projection(Transform):
    def __init__(self, model: Model, inner: Interface, samples: int, replace: bool):
        self.inner, self._samples = inner, fields.whole(0, 100_000)("samples", samples)
        self._keep = 0 if fields.flag("replace", replace) else None
        bounds, usual = (
            stock_range(model, model.lows, model.highs),
            stock_range(model, *model.usual_range),
        )
        stock = (x for part in model.products(observation_names(model)) for x in part.stock)
        self._append([f"projected_{name}" for name in stock], bounds, usual, self._keep)

    def observation(self, xp: Namespace, model: Model, state: State, observation: Array) -> Array:
        stock = projected_stock(xp, model, state, observation.shape[:-1], self._samples)
        space = self.outer.observation_space
        return xp.clip(
            xp.concatenate([observation[..., : self._keep], stock], -1), space.low, space.high
        )


class _Forecast(Transform):
    def __init__(self, model: Model, inner: Interface):
        self.inner = inner
        high = np.ones(forecast(np, model, model.starts()[0], ()).shape)
        peaks = np.repeat(model.mean_demand(np).max(0), model.lead_time + 1)
        high[: len(peaks)] = np.floor(peaks + 1e-3) + 1
        products = ["a_", "b_", "c_", "d_"] if len(model.action_sizes) > 1 else [""]
        names = [f"{p}demand_in_{k}" for p in products for k in range(model.lead_time + 1)]
        clock = ["elapsed"] if model.terminates else [f"is_day_{d}" for d in range(model.periods)]
        self._append(names[: len(peaks)] + clock * model.has_clock, (0 * high, high))

    def observation(self, xp: Namespace, model: Model, state: State, observation: Array) -> Array:
        return xp.concatenate([observation, forecast(xp, model, state, observation.shape[:-1])], -1)


class _Normalization(Transform):
    def __init__(self, model: Model, inner: Interface):
        self.inner, (self._low, high) = inner, inner.usual_range
        self._span = np.where(high > self._low, high - self._low, 1).astype("float32")
        ends = inner.observation_space.low, inner.observation_space.high
        space = box(*(self.observation(np, model, (), end) for end in ends))
        self.outer = replace(inner, observation_space=space, usual_range=(0 * high, 0 * high + 1))

    def observation(self, xp: Namespace, model: Model, state: State, observation: Array) -> Array:
        return (observation - self._low) / self._span


def ProjectedInventory(env: Any, *, samples: int = 0, replace: bool = False) -> Any:
    """Append the expected stock by age when today's order arrives, without that order
    (Stranieri et al. 2025, equation 41).

    By default every demand equals its mean; with `samples`, that many fixed futures are averaged.
    With `replace`, the projection is the whole observation.
    """
    return wrap(env, "ProjectedInventory", _Projection, samples=samples, replace=replace)


def DemandForecast(env: Any) -> Any:
    """Append the mean demand up to the lead time, and the time or the weekday."""
    return wrap(env, "DemandForecast", _Forecast)


def NormalizeObservation(env: Any) -> Any:
    """Scale each entry to between 0 and 1 by its known bounds. Nothing is learnt, so there is
    nothing to save. An unbounded entry is scaled by its usual range, and may leave it."""
    return wrap(env, "NormalizeObservation", _Normalization)
