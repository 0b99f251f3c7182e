"""The possible outcomes of a step, and only those.

The step is run until it asks for a draw that has not been made. Each run then branches into the
counts that have a chance, and the step starts again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perishgym.models.arrays import Array, Columns, Numeric, as_index
from perishgym.models.base import Model
from perishgym.models.chance import Enumerated
from perishgym.models.contract import check_probabilities, check_step
from perishgym.models.decisions import transition

_AT_ONCE = 2**15  # outcomes; they stay in the cache
_LOOKED_AT_ONCE = 2**21  # entries of probability tables


class Outcomes(NamedTuple):
    origin: Array  # the index of the state and action
    chance: Array
    after: Columns
    reward: Numeric


class _Undrawn(Exception):
    """Carries the table's name and the row of the draw that comes next."""


class _Scripted(Enumerated):
    def __init__(self, counts: Columns):
        self.xp, self._counts = np, iter(counts)

    def __call__(self, name: str, *row: Numeric) -> Array:
        if (count := next(self._counts, None)) is None:
            raise _Undrawn(name, tuple(as_index(np, index) for index in row))
        return count


def branches(model: Model, state: Columns, action: Columns, floor: Array) -> Iterator[Outcomes]:
    """The outcomes of each state and action whose chance is above its `floor`, a few thousand at
    a time."""

    def parts(arrays: Columns, size: int) -> list[Columns]:
        firsts = reversed(range(0, len(arrays[0]), size))
        return [tuple(array[first : first + size] for array in arrays) for first in firsts]

    trusted = model.built_in
    if not trusted:  # a user's step may square a large entry
        state = tuple(entry.astype("int64") for entry in state)
    pending = parts((np.arange(len(floor)), np.ones(len(floor))), _AT_ONCE)
    while pending:
        origin, chance, *counts = batch = pending.pop()
        here, chosen = (tuple(entry[origin] for entry in part) for part in (state, action))
        try:
            after, reward, _ = transition(np, model, here, chosen, _Scripted(tuple(counts)))
        except _Undrawn as undrawn:
            name, row = undrawn.args
            table = model.chances[name]
            if len(origin) > (most := max(_LOOKED_AT_ONCE // table.shape[-1], 1)):
                pending += parts(batch, most)
                continue
            laws = np.broadcast_to(table[row], (len(origin), table.shape[-1]))
            if not trusted:
                check_probabilities(model, name, table[row])
            run, count = np.nonzero(laws > (floor[origin] / chance)[:, None])
            grown = origin[run], chance[run] * laws[run, count], *(x[run] for x in counts)
            pending += parts((*grown, count.astype("int32")), _AT_ONCE)
        else:
            reached = tuple(np.broadcast_to(entry, origin.shape) for entry in after)
            if not trusted:
                check_step(model, here, reached)
            yield Outcomes(origin, chance, reached, reward)
