"""How tables are divided over all visible devices, in this process and in others."""

import os
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from numpy.typing import ArrayLike

from perishgym.models.arrays import Array

_SMALL = 1024  # a table with fewer elements is copied to every device

A = TypeVar("A", jax.Array, Array)


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def sharding(axis: int | None, local: bool = False) -> NamedSharding:
    """Division along `axis`; with None, a copy on each device."""
    mesh = Mesh(np.array(jax.local_devices() if local else jax.devices()), ("devices",))
    spec = PartitionSpec() if axis is None else PartitionSpec(*[None] * axis, "devices")
    return NamedSharding(mesh, spec)


def divide(array: A, axis: int = -1) -> A:
    """Inside a compiled function: keep `array`, and the work on it, divided along `axis`."""
    if jax.device_count() == 1:
        return array
    return jax.lax.with_sharding_constraint(array, sharding(axis % array.ndim))


def padding(length: int) -> int:
    return -length % jax.device_count()


def place(array: ArrayLike, axis: int | None = -1) -> jax.Array:
    """Put a host array on the devices, with `axis` padded until they divide it."""
    array = np.asarray(array)
    if axis is not None:
        axis %= array.ndim
        if padding(array.shape[axis]):
            widths = [(0, padding(n) * (i == axis)) for i, n in enumerate(array.shape)]
            array = np.pad(array, widths, mode="edge")
    return jax.make_array_from_callback(array.shape, sharding(axis), array.__getitem__)


def fetch(array: Array) -> np.ndarray:
    """The whole of a divided array, on this host."""
    if isinstance(array, np.ndarray) or array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    return multihost_utils.process_allgather(array, tiled=True)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Padded:
    """A divided table that remembers the true length of its last axis."""

    array: Array
    length: int

    def tree_flatten(self) -> tuple[tuple[Array], int]:
        return (self.array,), self.length

    @classmethod
    def tree_unflatten(cls, length: int, leaves: tuple[Array]) -> "Padded":
        return cls(leaves[0], length)


def place_tables(tables: Any) -> Any:
    def place_one(table: Array) -> Array | Padded:
        if np.size(table) < _SMALL:
            return place(table, None)
        return Padded(place(table), table.shape[-1])

    return jax.tree.map(place_one, tables)


def unpad_tables(tables: Any) -> Any:
    """Inside a compiled function: undo `place_tables`."""
    return jax.tree.map(
        lambda t: divide(t.array[..., : t.length]) if isinstance(t, Padded) else t,
        tables,
        is_leaf=lambda table: isinstance(table, Padded),
    )
