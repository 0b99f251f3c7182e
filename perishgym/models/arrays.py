"""The array types that let one transition function run on Python numbers, NumPy and JAX."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A Python number, or a NumPy or JAX array with one element for each run of a batch."""

Namespace: TypeAlias = Any
"""`numpy`, `jax.numpy` or `scalars`; by convention `xp`."""

State: TypeAlias = tuple[Array, ...]
"""One array for each entry of the observation, which keeps the batch as the inner axis."""

Action: TypeAlias = tuple[Array, ...]
"""One array of whole numbers for each decision."""

Info: TypeAlias = dict[str, Any]
"""Flows and costs of one period. With several products, a value is a tuple of arrays."""


class _Scalars:
    """NumPy for a single run. On lone numbers the built-ins are ten times as fast."""

    minimum = staticmethod(min)
    maximum = staticmethod(max)

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)

    def __reduce__(self) -> str:
        return "scalars"  # a copy is the same object


scalars: Namespace = _Scalars()


def namespace_of(array: Array) -> Namespace:
    """`jax.numpy` for a JAX array or tracer, else NumPy."""
    return array.__array_namespace__() if hasattr(array, "__array_namespace__") else np


def special(xp: Namespace) -> Any:
    """The special functions that go with `xp`."""
    return import_module("scipy.special" if xp in (np, scalars) else "jax.scipy.special")


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision. A GPU's default for float32 keeps only three digits."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return import_module("jax.numpy").matmul(a, b, precision="highest")


def as_index(xp: Namespace, value: Array) -> Array:
    """Round to whole numbers. Projections at mean demand make states fractional."""
    value = xp.asarray(value)
    return value if value.dtype.kind in "iu" else xp.round(value).astype("int32")


def sort_times(xp: Namespace, times: Array) -> Array:
    """Sort floats that are not negative, along the last axis. Their bits have the same order, and
    XLA sorts integers ten times as fast."""
    bits = times.view(f"int{8 * times.dtype.itemsize}")
    return xp.sort(bits, -1, stable=False).view(times.dtype)


def columns(array: Array) -> State:
    """The entries along the last axis."""
    return tuple(array[..., i] for i in range(array.shape[-1]))


def stack(xp: Namespace, entries: Sequence[Array], batch: tuple[int, ...]) -> Array:
    """Lay entries side by side as float32 `[*batch, len(entries)]`."""
    if not entries:
        return xp.zeros((*batch, 0), "float32")
    if xp is np:  # several times as fast as np.stack
        stacked = np.empty((*batch, len(entries)), "float32")
        for i, entry in enumerate(entries):
            stacked[..., i] = entry
        return stacked
    return xp.stack([xp.broadcast_to(xp.asarray(x, "float32"), batch) for x in entries], -1)
