"""Stepping a batch of runs inside compiled JAX code."""

from collections.abc import Callable
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.models.arrays import Array, Info, State, stack
from perishgym.models.base import Model
from perishgym.models.chance import Draw, Replayed, Sampled
from perishgym.models.demand import survival


def run_keys(seed: int | np.random.Generator, runs: int) -> Array:
    """`[2, run]`: a 64-bit key for each run. A run's key does not depend on how many there are."""
    return np.random.default_rng(seed).integers(2**32, size=(runs, 2), dtype="uint32").T.copy()


def _mix(bits: Array) -> Array:
    """MurmurHash3's finaliser."""
    bits = (bits ^ (bits >> 16)) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def hashed_uniforms(keys: Array, time: Array) -> Callable[[int | None], Array]:
    """Uniform numbers that are a pure function of the run's key, the time and the draw's place.

    That makes common random numbers a matter of sharing keys. The hash fuses into the step,
    where `jax.random` on a CPU costs several times as much as the whole period.
    """
    slots, now = count(1), _mix(jnp.asarray(time).astype("uint32") + np.uint32(0x9E3779B9))

    def uniform(size: int | None) -> Array:
        counter, first, second = _mix(now + np.uint32(next(slots))), keys[0], keys[1]
        if size is not None:
            counter = _mix(counter[..., None] + jnp.arange(size, dtype="uint32"))
            first, second = first[..., None], second[..., None]
        bits = _mix(_mix(first ^ counter) + second)
        return ((bits >> 9).astype("int32").astype("float32") + 0.5) * 2.0**-23

    return uniform


def _survival(table: Array) -> Array:
    if isinstance(table, jax.core.Tracer):
        return survival(jnp, table)
    # Given a constant, XLA would fold this sum itself, which takes it many seconds.
    return jnp.asarray(survival(np, np.asarray(table)))


class Stepper:
    """A model with its look-up tables. Make it outside the loop over periods."""

    def __init__(self, model: Model, expected: bool = False):
        """With `expected`, rewards are their means, where the model has a quick formula."""
        self._tails = {name: _survival(table) for name, table in model.chances.items()}
        self.model = model = jax.tree.map(jnp.asarray, model)
        self._mean = model.expected_reward(jnp) if expected and model.quick_expectation else None

    def draw(self, keys: Array, time: Array, demand: Array = None) -> Draw:
        sampled = Sampled(jnp, self._tails, hashed_uniforms(keys, time))
        return sampled if demand is None else Replayed(demand, sampled)

    def _typed(self, state: State, batch: tuple[int, ...]) -> State:
        dtype = self.model.state_dtype
        return tuple(jnp.broadcast_to(jnp.asarray(x).astype(dtype), batch) for x in state)

    def start(self, keys: Array, time: Array = 0) -> State:
        starts = np.array(self.model.starts(), self.model.state_dtype)
        if len(starts) == 1:
            return self._typed(tuple(starts[0]), keys.shape[1:])
        which = (hashed_uniforms(keys, ~time)(None) * len(starts)).astype("int32")
        return self._typed(tuple(jnp.asarray(entry)[which] for entry in starts.T), which.shape)

    def step(self, state: State, action: Array, draw: Draw) -> tuple[State, Array, Info]:
        """Like `Model.step`, with every array of the action's shape and of a fixed type."""
        after, reward, info = self.model.step(jnp, state, action, draw)
        if self._mean:
            reward = self._mean(state, action)

        def filled(value: Any) -> Array:
            if isinstance(value, tuple):
                return stack(jnp, value, action.shape)
            return jnp.broadcast_to(jnp.asarray(value, "float32"), action.shape)

        info = {name: filled(value) for name, value in info.items()}
        return self._typed(after, action.shape), filled(reward), info


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
