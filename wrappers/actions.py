"""Wrappers that change the form of the action."""

from dataclasses import replace
from typing import Any

import numpy as np

from perishgym.envs.interface import Interface, all_choices, box, discrete, sizes_of
from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.models.arrays import Array, Namespace, State, as_index, stack
from perishgym.models.base import Model
from perishgym.wrappers.adapters import wrap
from perishgym.wrappers.transform import Transform


class _OrderUpTo(Transform):
    def __init__(self, model: Model, inner: Interface, max_level: int | None):
        if inner.action_space != discrete(model.action_sizes):
            raise InputError("OrderUpToAction must come before other action wrappers.")
        fullest = [p.position for p in model.products(tuple(model.usual_range[1].tolist()))]
        levels = [
            min(position + (size - 1) * model.batch_size, model.max_position or np.inf)
            for position, size in zip(fullest, model.action_sizes, strict=True)
        ]
        if max_level is not None:
            levels = [fields.whole(1, 10**9)("max_level", max_level)] * len(levels)
        self.inner = inner
        self.outer = replace(inner, action_space=discrete(tuple(int(n) + 1 for n in levels)))

    def action(self, xp: Namespace, model: Model, state: State, action: Array) -> Array:
        positions = [product.position for product in model.products(state)]
        position = positions[0] if len(positions) == 1 else stack(xp, positions, action.shape[:-1])
        batches = xp.ceil((action - position) / model.batch_size)
        return as_index(xp, xp.clip(batches, 0, sizes_of(self.inner.action_space) - 1))


class _Continuous(Transform):
    def __init__(self, model: Model, inner: Interface):
        self.inner, self._most = inner, sizes_of(inner.action_space) - 1
        ones = np.ones(np.size(self._most))
        self.outer = replace(inner, action_space=box(-ones, ones))

    def action(self, xp: Namespace, model: Model, state: State, action: Array) -> Array:
        orders = as_index(xp, (action + 1) / 2 * self._most)
        return orders if np.ndim(self._most) else orders[..., 0]


class _Flat(Transform):
    def __init__(self, model: Model, inner: Interface):
        self.inner, self._choices = inner, all_choices(inner.action_space)
        self.outer = replace(inner, action_space=discrete((len(self._choices),)))

    def action(self, xp: Namespace, model: Model, state: State, action: Array) -> Array:
        return xp.asarray(self._choices)[action]


def OrderUpToAction(env: Any, *, max_level: int | None = None) -> Any:
    """The action is the inventory position to reach, in units. The order is rounded up to whole
    batches, and cut to the action space."""
    return wrap(env, "OrderUpToAction", _OrderUpTo, max_level=max_level)


def ContinuousAction(env: Any) -> Any:
    """The action is a `Box` from −1 (the smallest choice) to 1 (the largest) for each product."""
    return wrap(env, "ContinuousAction", _Continuous)


def FlattenAction(env: Any) -> Any:
    """The action is one `Discrete`, as DQN needs. With two products, action `a` orders
    `divmod(a, number of choices for B)`."""
    return wrap(env, "FlattenAction", _Flat)
