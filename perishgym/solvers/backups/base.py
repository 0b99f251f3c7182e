"""What a Bellman backup is, and the maximisation that all of them share."""

import dataclasses
import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.models.arrays import Array

T = TypeVar("T")

_TIE = 1e-13  # an order must beat a smaller one by more than rounding error


class Mode(IntEnum):
    """Which actions a sweep considers in a state."""

    ALL = 0
    NEARBY = 1  # those within one unit of any that the last policy takes, which is far cheaper
    FIXED = 2  # the one that the policy takes there


def static() -> Any:
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that compiled functions take as an argument."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


class Backup:
    """One period of value iteration, on tables in the order of `model.listing()`."""

    @classmethod
    def build(cls, model: Any) -> Self:
        raise NotImplementedError

    @classmethod
    def working_numbers(cls, model: Any) -> int:
        """About how many 8-byte numbers `build` and a sweep hold at once. Allocates nothing."""
        raise NotImplementedError

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        """The values and actions in `period`, from the discounted values of the next one."""
        raise NotImplementedError


def maximise(
    action_value: Callable[[Array], Array], sizes: tuple[int, ...], policy: Array, mode: Array
) -> tuple[Array, Array]:
    """The best value and action in each state, holding one action's values at a time.

    `action_value` gives −inf where an action is not allowed.
    """
    every = jnp.ones(math.prod(sizes), bool)

    def near_policy() -> Array:
        near = (~every).at[policy.ravel()].set(True).reshape(sizes)
        for axis, size in enumerate(sizes):
            lower, higher = (np.clip(np.arange(size) + step, 0, size - 1) for step in (-1, 1))
            near |= (near.take(lower, axis) | near.take(higher, axis)) & (mode == Mode.NEARBY)
        return near.ravel()

    wanted = jax.lax.cond(mode == Mode.ALL, lambda: every, near_policy)

    def consider(action: Array, best: Array, chosen: Array) -> tuple[Array, Array]:
        value = action_value(action)
        better = jnp.where(mode == Mode.FIXED, policy == action, value - _TIE * abs(value) > best)
        return jnp.where(better, value, best), jnp.where(better, action.astype("int32"), chosen)

    def next_wanted(carry: Any) -> Any:
        action = carry[0].argmax()
        return carry[0].at[action].set(False), *consider(action, *carry[1:])

    start = wanted, jnp.full_like(policy, -jnp.inf, "float64"), jnp.zeros_like(policy)
    _, best, chosen = jax.lax.while_loop(lambda carry: carry[0].any(), next_wanted, start)
    return best, chosen
