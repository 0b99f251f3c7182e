"""The backup that any model gets: every state, action and outcome of its transition function."""

import hashlib
import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.branching import check_bounds
from perishgym.models.chance import Enumerated
from perishgym.solvers.backups.base import Backup, maximise, pytree
from perishgym.solvers.backups.operators import look_up

_AT_ONCE = 2_000_000  # outcomes held while tables are built


def outcome_count(model: Model) -> int:
    """How many outcomes one step has, possible or not."""
    widths: list[int] = []

    class Counting(Enumerated):
        def __call__(self, name: str, *row: Array) -> Array:
            widths.append(model.chances[name].shape[-1])
            return 0

    model.step(np, model.starts()[0], 0, Counting(np, model.chances, ()))
    return math.prod(widths)


def outcomes(model: Model, period: int, stocks: State, actions: Array) -> Iterator[Any]:
    """For consecutive slices of the states: the slice, the mean rewards, and `[outcome, state]`
    tables of the probability and of the next inventory's rank."""
    listing, step = model.listing(), max(_AT_ONCE // outcome_count(model), 1)
    for first in range(0, len(actions), step):
        part = slice(first, first + step)
        state = (period,) * model.has_clock + tuple(x[part].astype(int) for x in stocks)
        draw = Enumerated(np, model.chances, actions[part].shape)
        after, reward, _ = model.step(np, state, actions[part], draw)
        check_bounds(model, after, draw.weight > 0)
        chance, reward, rank = (
            np.broadcast_to(table, draw.weight.shape).reshape(-1, len(actions[part]))
            for table in (draw.weight, reward, listing.rank(np, model.inventory(after)))
        )
        yield part, (chance * reward).sum(0), chance, rank


def digest(model: Model) -> str:
    """A hash of all that the solver sees of a model: the same hash, the same problem."""
    listing, hashed = model.listing(), hashlib.sha256()
    hashed.update(repr((model.discount, model.steps_per_time, model.starts())).encode())
    stocks = listing.vectors()
    for period, action in np.ndindex(model.periods, model.num_actions):
        for _, rewards, chances, ranks in outcomes(
            model, period, stocks, np.full(listing.size, action)
        ):
            # float32 hides how another processor rounds.
            for table in (rewards.astype("float32"), chances.astype("float32"), ranks):
                hashed.update(table.tobytes())
    return hashed.hexdigest()[:16]


@pytree
class BruteForceBackup(Backup):
    rewards: Array  # [period, action, state]
    chances: Array  # [period, action, outcome, state]
    ranks: Array

    nearby_pays = True

    @classmethod
    def build(cls, model: Model) -> Self:
        listing, shape = model.listing(), (model.periods, model.num_actions)
        rewards = np.empty((*shape, listing.size))
        chances = np.empty((*shape, outcome_count(model), listing.size))
        ranks, stocks = np.empty(chances.shape, "int32"), listing.vectors()
        for at in np.ndindex(shape):
            for part, *tables in outcomes(model, at[0], stocks, np.full(listing.size, at[1])):
                rewards[at][part], chances[at][:, part], ranks[at][:, part] = tables
        return cls(rewards, chances, ranks)

    @classmethod
    def working_numbers(cls, model: Model) -> int:
        pairs = model.periods * model.num_actions * model.listing().size
        return 3 * pairs * (outcome_count(model) + 1)

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        def action_value(action: Array) -> Array:
            after = look_up(future, self.ranks[period, action])
            return self.rewards[period, action] + (self.chances[period, action] * after).sum(0)

        return maximise(action_value, self.rewards.shape[1], policy, mode)
