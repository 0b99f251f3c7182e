"""The backup that any model gets: every state, action and outcome of its transition function."""

import hashlib
from collections.abc import Iterator
from itertools import product
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.models.arrays import Columns, as_index
from perishgym.models.base import Model
from perishgym.models.chance import Enumerated
from perishgym.models.contract import check_probabilities, check_step
from perishgym.models.decisions import outcome_count, transition
from perishgym.solvers.backups.arrays import Array
from perishgym.solvers.backups.base import TIE, Backup, Mode, maximise, pytree
from perishgym.solvers.backups.operators import look_up

_AT_ONCE = 2_000_000  # outcomes held while tables are built
_PAIRS_AT_ONCE = 4096  # of a state and an action


class _Checked(Enumerated):
    def __init__(self, model: Model, count: int):
        super().__init__(np, model.chances, (count,))
        self._model = model

    def __call__(self, name: str, *row: Array) -> Array:
        table = self._model.chances[name]
        if not (abs(table.sum(-1) - 1) < 1e-9).all() or table.min() < 0:  # in a row that is used?
            rows = table[tuple(as_index(np, index) for index in row)]
            check_probabilities(self._model, name, rows, self.weight > 0)
        return super().__call__(name, *row)


def outcomes(model: Model, period: int, stocks: Columns, actions: Array) -> Iterator[Any]:
    """For consecutive slices of the states: the slice, the mean rewards, and `[outcome, state]`
    tables of the probability and of the next inventory's rank."""
    listing, step = model.listing(), max(_AT_ONCE // outcome_count(model), 1)
    for first in range(0, len(actions), step):
        part = slice(first, first + step)
        state = (period,) * model.has_clock + tuple(x[part].astype(int) for x in stocks)
        draw = _Checked(model, len(actions[part]))
        after, reward, _ = transition(np, model, state, model.split_action(actions[part]), draw)
        check_step(model, state, after, draw.weight > 0)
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
        together = max(_PAIRS_AT_ONCE // listing.size, 1)  # actions
        for period, first in product(range(model.periods), range(0, shape[1], together)):
            count = min(together, shape[1] - first)
            actions, states = np.divmod(np.arange(count * listing.size), listing.size)
            actions += first
            for part, reward, chance, rank in outcomes(
                model, period, tuple(entry[states] for entry in stocks), actions
            ):
                rewards[period, actions[part], states[part]] = reward
                place = period, actions[part], slice(None), states[part]
                chances[place], ranks[place] = chance.T, rank.T
        return cls(rewards, chances, ranks)

    @classmethod
    def working_numbers(cls, model: Model) -> int:
        pairs = model.periods * model.num_actions * model.listing().size
        return 3 * pairs * (outcome_count(model) + 1)

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        def action_value(action: Array) -> Array:
            after = look_up(future, self.ranks[period, action])
            return self.rewards[period, action] + (self.chances[period, action] * after).sum(0)

        _, count, size = self.rewards.shape
        if count <= size:
            return maximise(action_value, count, policy, mode)
        # Several decisions can make far more actions than states. A loop over them would crawl.
        values = jax.vmap(action_value)(jnp.arange(count))
        best = values.max(0)
        chosen = jnp.argmax(values >= best - TIE * abs(best), 0).astype(policy.dtype)
        chosen = jnp.where(mode == Mode.FIXED, policy, chosen)
        return jnp.take_along_axis(values, chosen[None], 0)[0], chosen
