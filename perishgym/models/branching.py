"""The possible outcomes of a step, and only those.

The step is run until it asks for a draw that has not been made. Each run then branches into the
counts that have a chance, and the step starts again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perishgym.errors import InputError
from perishgym.models.arrays import Array, State, as_index
from perishgym.models.base import Model
from perishgym.models.chance import Enumerated

_AT_ONCE = 2**15  # outcomes; they stay in the cache
_LOOKED_AT_ONCE = 2**21  # entries of probability tables


class Outcomes(NamedTuple):
    origin: Array  # the index of the state and action
    chance: Array
    after: State
    reward: Array


class _Undrawn(Exception):
    """Carries the table and the row of the draw that comes next."""


class _Scripted(Enumerated):
    def __init__(self, model: Model, counts: State):
        self._chances, self._counts = model.chances, iter(counts)

    def __call__(self, name: str, *row: Array) -> Array:
        if (count := next(self._counts, None)) is None:
            raise _Undrawn(self._chances[name], tuple(as_index(np, index) for index in row))
        return count


def check_bounds(model: Model, state: State, possible: Array = True) -> None:
    for i, (entry, low, high) in enumerate(zip(state, model.lows, model.highs, strict=True)):
        if np.any(possible & ((entry < low) | (entry > high))):
            raise InputError(f"{model.name}: step takes state entry {i} outside {low} to {high}.")


def branches(model: Model, state: State, action: Array, floor: Array) -> Iterator[Outcomes]:
    """The outcomes of each state and action whose chance is above its `floor`, a few thousand at
    a time."""

    def parts(arrays: State, size: int) -> list[State]:
        firsts = reversed(range(0, len(arrays[0]), size))
        return [tuple(array[first : first + size] for array in arrays) for first in firsts]

    pending = parts((np.arange(len(action)), np.ones(len(action))), _AT_ONCE)
    while pending:
        origin, chance, *counts = batch = pending.pop()
        here, draw = tuple(entry[origin] for entry in state), _Scripted(model, tuple(counts))
        try:
            after, reward, _ = model.step(np, here, action[origin], draw)
        except _Undrawn as undrawn:
            table, row = undrawn.args
            if len(origin) > (most := max(_LOOKED_AT_ONCE // table.shape[-1], 1)):
                pending += parts(batch, most)
                continue
            laws = np.broadcast_to(table[row], (len(origin), table.shape[-1]))
            run, count = np.nonzero(laws > (floor[origin] / chance)[:, None])
            grown = origin[run], chance[run] * laws[run, count], *(x[run] for x in counts)
            pending += parts((*grown, count.astype("int32")), _AT_ONCE)
        else:
            after = tuple(np.broadcast_to(entry, origin.shape) for entry in after)
            yield Outcomes(origin, chance, after, reward)
