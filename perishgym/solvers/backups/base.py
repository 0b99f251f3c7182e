"""What a Bellman backup is, and the maximisation that all of them share."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from perishgym.models.arrays import Array

T = TypeVar("T")

_TIE = 1e-13  # an order must beat a smaller one by more than rounding error


class Mode(IntEnum):
    """Which actions a sweep considers in a state."""

    ALL = 0
    IN_USE = 1  # those that the last policy takes anywhere, which is far cheaper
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
    action_value: Callable[[Array], Array], actions: int, policy: Array, mode: Array
) -> tuple[Array, Array]:
    """The best value and action in each state, holding one action's values at a time.

    `action_value` gives −inf where an action is not allowed.
    """
    every = jnp.ones(actions, bool)
    wanted = jax.lax.cond(
        mode == Mode.ALL, lambda: every, lambda: (~every).at[policy.ravel()].set(True)
    )

    def consider(action: Array, best: Array, chosen: Array) -> tuple[Array, Array]:
        value = action_value(action)
        better = jnp.where(mode == Mode.FIXED, policy == action, value - _TIE * abs(value) > best)
        return jnp.where(better, value, best), jnp.where(better, action.astype("int32"), chosen)

    order = jnp.argsort(~wanted, stable=True)
    start = jnp.full_like(policy, -jnp.inf, "float64"), jnp.zeros_like(policy)
    best, chosen = jax.lax.fori_loop(0, wanted.sum(), lambda i, c: consider(order[i], *c), start)
    return best, chosen
