"""The demand operators: expectations over demand, one unit at a time.

Let D map a stock x to the same stock with one unit issued, and let g(x) = V(x) − V(Dx) be the
worth of that unit. If the first s customers are served from a cohort that is about to expire,

    E V(stock after demand) = V(x) − h_s(x),    h_s(x) = P(demand > s) g(x) + h_{s+1}(Dx).

One pass of this Horner scheme, from the largest s down, gives the result for every size s of
the oldest cohort. Step s is needed only on a prefix of the stocks, which shrinks as s grows.
"""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.families.shelf import ShelfModel
from perishgym.models import demand, stock
from perishgym.models.state_space import StateSpace
from perishgym.solvers.backups.arrays import Array
from perishgym.solvers.backups.base import IN_BOUNDS, pytree, static
from perishgym.solvers.devices import divide

Stages = tuple[tuple[int, int, int], ...]
"""Runs of steps that share one compiled loop: first step, end step, length of the prefix."""

_WORTH_A_LOOP = 20_000  # on a shorter prefix, compiling another loop costs more than it saves


def look_up(table: Array, index: Array) -> Array:
    return table.at[index].get(**IN_BOUNDS)


def plan_stages(lengths: Sequence[int], first: int = 0) -> Stages:
    """Group steps with falling prefix `lengths` into stages."""
    stages: list[tuple[int, int, int]] = []
    for step, length in enumerate(lengths, first):
        if stages and (stages[-1][2] < _WORTH_A_LOOP or length > stages[-1][2] / 2):
            stages[-1] = (stages[-1][0], step + 1, stages[-1][2])
        else:
            stages.append((step, step + 1, max(length, 1)))
    return tuple(stages)


def issue_one(rows: StateSpace, first_cohort: int, issuing: str) -> Array:
    """The index map D on `rows`, whose stock starts at entry `first_cohort`."""
    vectors = rows.vectors()
    left, _ = stock.issue(np, vectors[first_cohort:], np.ones((), "int16"), issuing)
    return np.broadcast_to(rows.rank(np, vectors[:first_cohort] + left), rows.size)


@pytree
class Stream:
    """One stream of customers."""

    issued: Array  # D; an empty stock points to row 0, where h is 0
    stocked: Array
    above: Array  # [period, s]: P(demand > s)
    kept: Stages = static()  # the steps whose h is a result
    passed: Stages = static()

    @classmethod
    def build(
        cls, law: Array, rows: StateSpace, first_cohort: int, issuing: str, oldest: int
    ) -> Self:
        issued = issue_one(rows, first_cohort, issuing)
        stocked = issued != np.arange(rows.size)
        issued = issued * stocked
        reach = np.maximum.accumulate(issued) + 1
        steps = max(min(law.shape[1] - 1, sum(rows.caps[first_cohort:]) + oldest), oldest + 1)
        steps = min(steps, rows.limit + 1) if rows.limit else steps
        lengths = [rows.size_within(s) for s in range(oldest + 1)]
        while len(lengths) < steps:
            lengths.append(int(reach[lengths[-1] - 1]))
        above = np.pad(demand.survival(np, law), ((0, 0), (0, steps)))[:, :steps]
        kept, passed = lengths[: oldest + 1], lengths[oldest + 1 :]
        return cls(issued, stocked, above, plan_stages(kept), plan_stages(passed, oldest + 1))

    def __call__(self, values: Array, period: Array) -> list[Array]:
        """For each kept stage, `[s, row]`: the mean value after demand."""
        worth = jnp.where(self.stocked, values - look_up(values, self.issued), 0)
        loss, results = jnp.zeros(1), []
        for stage in reversed(self.kept + self.passed):
            first, end, length = stage
            head = values[:length], worth[:length], self.issued[:length]

            def step(
                loss: Array, above: Array, head: Array = head, keep: bool = stage in self.kept
            ) -> tuple[Array, Array]:
                loss = divide(above * head[1] + look_up(loss, head[2]))
                return loss, (head[0] - loss if keep else None)

            loss = jnp.pad(loss, (0, length - len(loss)))
            loss, result = jax.lax.scan(step, loss, self.above[period, first:end], reverse=True)
            results.append(result)
        return results[::-1][: len(self.kept)]


@pytree
class Selling:
    """From values of the stock that survives the period to values of the stock on sale.

    The result is a table over `rows` with one more entry, the oldest cohort.
    """

    lifo: Stream | None
    fifo: Stream | None
    source: Array  # where each result lies in the stages' output; None if already in order
    rewards: Array  # [period, total and oldest]
    summary: Array  # the total and oldest of each result
    max_cohort: int = static()

    @classmethod
    def build(cls, model: ShelfModel, rows: StateSpace, first_cohort: int) -> Self:
        most = model.max_cohort
        lifo, fifo = (
            Stream.build(model.chances[model.streams[rule]], rows, first_cohort, rule, oldest)
            if rule in model.streams
            else None
            for rule, oldest in (("lifo", 0), ("fifo", most))
        )
        vectors = StateSpace((*rows.caps, most), rows.limit).vectors()
        oldest = vectors[-1].astype("int32")
        source = None
        if rows.limit is not None:
            lengths = [n for a, b, n in fifo.kept for _ in range(a, b)] if fifo else [0] * most
            source = np.cumsum([0, *lengths], dtype="int32")[oldest] + rows.rank(np, vectors[:-1])
        summary = sum(vectors[first_cohort:-1], oldest) * (most + 1) + oldest
        rewards = model.selling_rewards(np).reshape(model.periods, -1)
        return cls(lifo, fifo, source, rewards, summary, most)

    def reward(self, period: Array) -> Array:
        return look_up(self.rewards[period], self.summary)

    def __call__(self, values: Array, period: Array) -> Array:
        if self.lifo:  # reaches the oldest cohort only once nothing else is left
            values = self.lifo(values, period)[0][0]
        if self.fifo:
            values = jnp.concatenate([stage.ravel() for stage in self.fifo(values, period)])
        elif self.source is None:
            values = jnp.tile(values, self.max_cohort + 1)
        return divide(values if self.source is None else look_up(values, self.source))


@pytree
class ByNewest:
    """Rearranges a table over vectors as `[first entry, the other entries]`."""

    source: Array  # None on a full grid, where a transposition does it
    count: int = static()

    @classmethod
    def build(cls, most: int, rows: StateSpace) -> Self:
        if rows.limit is None:
            return cls(None, most + 1)
        whole, vectors = StateSpace((most, *rows.caps), rows.limit), rows.vectors()
        source = np.zeros((most + 1, rows.size), "int32")
        for first in range(most + 1):
            fit = rows.size_within(first)
            source[first, :fit] = whole.rank(np, (first, *(entry[:fit] for entry in vectors)))
        return cls(source, most + 1)

    def __call__(self, table: Array, firsts: slice = slice(None), rows: int | None = None) -> Array:
        """Or only these first entries, on a prefix of the rows."""
        if self.source is None:
            return divide(table.reshape(-1, self.count)[:rows, firsts].T)
        return divide(look_up(table, self.source[firsts, :rows]))
