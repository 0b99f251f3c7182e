"""A policy's value from the states that it reaches, found by a search outward from the start."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from perishgym.errors import NotSolvableError
from perishgym.evaluation import chains
from perishgym.evaluation.actors import Actor
from perishgym.evaluation.views import INVALID, refuse_action
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.models.branching import branches, check_bounds
from perishgym.system.progress import Advance

# Over a finite horizon, an outcome is dropped if it is this much rarer than the mean state.
_NEGLECTED = 1e-10


class TooFarError(NotSolvableError):
    """The search has spent its budget."""


class Budget(NamedTuple):
    outcomes: float
    states: float = np.inf


class _Keys:
    """One 64-bit number for each state."""

    def __init__(self, model: Model):
        self._model, self._listing = model, model.listing()
        if self._listing.size * (model.periods + 1) >= 2**63:
            raise TooFarError(f"{model.name} has too many states to number.")

    def __call__(self, state: State, count: int) -> Array:
        model, listing = self._model, self._listing
        ranks = listing.rank(np, model.inventory(state), "int64")
        clock = state[0].astype("int64") * listing.size if model.has_clock else 0
        return np.broadcast_to(ranks + clock, count)


@dataclass(frozen=True)
class Reached:
    """States in the order of their keys, each with the policy's answer."""

    keys: Array
    states: State
    answers: Array

    def actor(self, model: Model) -> Actor:
        """The policy as it was when asked. In a state that it does not reach, it orders nothing."""
        keys_of = _Keys(model)
        nothing = 0 if self.answers.ndim == 1 else np.eye(self.answers.shape[1])[0]

        def look_up(state: State, count: int) -> Array:
            keys = keys_of(state, count)
            places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
            found = (self.keys[places] == keys).reshape(-1, *[1] * np.ndim(nothing))
            return np.where(found, self.answers[places], nothing)

        return Actor(None, on_host=look_up, stochastic=self.answers.ndim > 1)


class _Moves(NamedTuple):
    source: Array
    key: Array
    chance: Array
    after: State


class _Search:
    def __init__(self, model: Model, actor: Actor, budget: Budget, advance: Advance):
        self.model, self.actor, self.budget, self.advance = model, actor, budget, advance
        self.keys_of, self.outcomes, self.states = _Keys(model), 0, 0
        self.layers: list[tuple[Array, State, Array]] = []
        listing = model.listing()
        lows = listing.lows or (0,) * len(listing.caps)
        self._ends = [(low, low + cap) for low, cap in zip(lows, listing.caps, strict=True)]
        self._cut_off = model.widened() is not None

    def starts(self) -> _Moves:
        starts = np.array(self.model.starts(), "int32")
        state, count = tuple(starts.T), len(starts)
        return _Moves(None, self.keys_of(state, count), np.full(count, 1 / count), state)

    def _spend(self, outcomes: int, states: int) -> None:
        self.outcomes, self.states = self.outcomes + outcomes, self.states + states
        if self.outcomes > self.budget.outcomes or self.states > self.budget.states:
            raise TooFarError(
                f"The policy reaches too much of {self.model.name} for an exact value: over "
                f"{self.states - states:,} states and {self.outcomes - outcomes:,} outcomes."
            )
        self.advance(self.outcomes / self.budget.outcomes, f"{self.states:,} states")

    def _kept_in_range(self, after: State) -> State:
        if not self._cut_off:
            return after
        inventory = self.model.inventory(after)
        cut = tuple(x.clip(*ends) for x, ends in zip(inventory, self._ends, strict=True))
        return after[: len(after) - len(cut)] + cut

    def expand(
        self, keys: Array, state: State, rewards: Array, floor: Array = 0.0
    ) -> Iterator[_Moves]:
        """Where the policy leads from these states, but for outcomes with a chance under `floor`.
        Adds their mean rewards to `rewards`."""
        self._spend(0, len(keys))
        answers = self.actor.on_many(state, len(keys))
        self.layers.append((keys, state, answers))
        source, action, weight = np.arange(len(keys)), answers, np.ones(len(keys))
        if self.actor.stochastic:
            source, action = np.nonzero(answers)
            weight = answers[source, action]
            action = np.where(action == self.model.num_actions, INVALID, action)
        if (action == INVALID).any():
            raise refuse_action(self.model, tuple(x[source[action.argmin()]] for x in state))
        here = tuple(entry[source] for entry in state)
        floor = np.broadcast_to(floor, len(keys))[source]
        for origin, chance, after, reward in branches(
            self.model, here, action.astype("int32"), floor
        ):
            self._spend(len(origin), 0)
            rows, chance, after = (
                source[origin],
                chance * weight[origin],
                self._kept_in_range(after),
            )
            rewards[rows[0] : rows[-1] + 1] += np.bincount(rows - rows[0], chance * reward)
            # Any demand beyond the stock leads to the same state, so neighbours often merge.
            differs = rows[1:] != rows[:-1]
            for entry in after:
                differs |= entry[1:] != entry[:-1]
            firsts = np.flatnonzero(np.append(True, differs))
            after = tuple(entry[firsts].astype("int32") for entry in after)
            check_bounds(self.model, after)
            merged = np.add.reduceat(chance, firsts)
            yield _Moves(rows[firsts], self.keys_of(after, len(firsts)), merged, after)

    def reached(self) -> tuple[Reached, Array]:
        """All that was expanded, and the order that sorts it."""
        keys, states, answers = zip(*self.layers, strict=True)
        order = np.argsort(flat := np.concatenate(keys))
        state = tuple(np.concatenate(entry)[order] for entry in zip(*states, strict=True))
        return Reached(flat[order], state, np.concatenate(answers)[order]), order


def _distinct(parts: list[_Moves]) -> _Moves:
    """Each state once, with the sum of its chances."""
    keys, chances = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("key", "chance")
    )
    keys, firsts, inverse = np.unique(keys, return_index=True, return_inverse=True)
    entries = zip(*(part.after for part in parts), strict=True)
    after = tuple(np.concatenate(entry)[firsts] for entry in entries)
    return _Moves(None, keys, np.bincount(inverse, chances, len(keys)), after)


def _only(moves: _Moves, kept: Array) -> _Moves:
    return _Moves(None, moves.key[kept], moves.chance[kept], tuple(x[kept] for x in moves.after))


def _total_reward(search: _Search) -> float:
    """Over a finite horizon, carry the distribution forward."""
    now, total = _distinct([search.starts()]), 0.0
    for time in range(search.model.periods - search.model.starts()[0][0]):
        rewards, least = np.zeros(len(now.key)), _NEGLECTED / len(now.key)
        parts = [
            _distinct([moves._replace(chance=moves.chance * now.chance[moves.source])])
            for moves in search.expand(now.key, now.after, rewards, least / now.chance)
        ]
        total += search.model.discount**time * float(rewards @ now.chance)
        now = _distinct(parts)
    return total


def reached_value(
    model: Model, actor: Actor, budget: Budget, tolerance: float, advance: Advance
) -> tuple[float, Reached]:
    search = _Search(model, actor, budget, advance)
    if model.terminates:
        return _total_reward(search), search.reached()[0]
    start = frontier = _distinct([search.starts()])
    known, rewards, edges = frontier.key, [], []
    while len(frontier.key):
        rewards.append(np.zeros(len(frontier.key)))
        first, found = search.states, []
        for moves in search.expand(frontier.key, frontier.after, rewards[-1]):
            edges.append(((first + moves.source).astype("int32"), moves.key, moves.chance))
            places = np.searchsorted(known, moves.key).clip(max=len(known) - 1)
            found.append(_distinct([_only(moves, known[places] != moves.key)]))
        frontier = _distinct(found)
        known = np.insert(known, np.searchsorted(known, frontier.key), frontier.key)
    (reached, order), count = search.reached(), len(known)
    sources, keys, chances = map(np.concatenate, zip(*edges, strict=True))
    ends = np.argsort(order)[sources], np.searchsorted(known, keys)
    moves = sparse.csr_array((chances, ends), (count, count))
    initial = np.bincount(np.searchsorted(known, start.key), start.chance, count)
    chain = moves, np.concatenate(rewards)[order], initial
    if model.discount < 1:
        return chains.discounted(*chain, model.discount, tolerance), reached
    return model.steps_per_time * chains.average(*chain, tolerance), reached
