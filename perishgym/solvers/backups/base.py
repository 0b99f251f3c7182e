"""What a Bellman backup is, and the maximisation that all of them share."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

from perishgym.solvers.backups.arrays import Array

T = TypeVar("T")

TIE = 1e-13  # an order must beat a smaller one by more than rounding error
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Mode(IntEnum):
    """Which actions a sweep considers in a state."""

    ALL = 0  # or all but the dominated ones, which is the same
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

    nearby_pays: ClassVar[bool] = False
    """Whether it tries so many actions that most sweeps should be `Mode.NEARBY`."""

    @property
    def in_blocks(self) -> bool:
        """Whether it works on one part of the states at a time, which fits the cache."""
        return False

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


def undominated(outlook: Array, valid: Array = True, axis: int = 0, products: int = 1) -> Array:
    """Which orders can be best, given `outlook[*orders, *outcomes]`: the next value less the cost
    of ordering. One that is no better than the next smaller whatever demand does, is not."""
    smaller = jax.lax.slice_in_dim(outlook, 0, -1, axis=axis)
    larger = jax.lax.slice_in_dim(outlook, 1, None, axis=axis)
    gains = ((larger > smaller) & valid).any(tuple(range(products, outlook.ndim)))
    return jnp.insert(gains, 0, True, axis)


def maximise(
    action_value: Callable[[Array], Array], useful: Array | int, policy: Array, mode: Array
) -> tuple[Array, Array]:
    """The best value and action in each state, holding one action's values at a time.

    `action_value` gives −inf where an action is not allowed. `useful` marks the actions that can
    be best, with an axis for each product; or it is the number of actions.
    """
    marked = jnp.ones(useful, bool) if isinstance(useful, int) else useful
    count = marked.size

    def taken() -> Array:
        wanted = jnp.zeros(count, bool).at[policy].set(True, **IN_BOUNDS).reshape(marked.shape)
        for axis, size in enumerate(marked.shape):
            padded = jnp.pad(wanted, [(int(i == axis),) * 2 for i in range(marked.ndim)])
            lower, higher = (jax.lax.slice_in_dim(padded, k, k + size, axis=axis) for k in (0, 2))
            wanted |= (lower | higher) & (mode == Mode.NEARBY)
        return wanted

    wanted = jax.lax.cond(mode == Mode.ALL, lambda: marked, taken)
    wanted = jnp.append(wanted, True)  # `count` ends the loop

    def first_wanted(least: Array) -> Array:
        return jax.lax.argmax(wanted & (jax.lax.iota("int32", count + 1) >= least), 0, "int32")

    def consider(carry: Any) -> Any:
        action, best, chosen = carry
        value = action_value(action)
        better = jnp.where(mode == Mode.FIXED, policy == action, value - TIE * abs(value) > best)
        best, chosen = jnp.where(better, value, best), jnp.where(better, action, chosen)
        return first_wanted(action + 1), best, chosen

    start = first_wanted(0), jnp.full_like(policy, -jnp.inf, "float64"), jnp.zeros_like(policy)
    _, best, chosen = jax.lax.while_loop(lambda carry: carry[0] < count, consider, start)
    return best, chosen
