"""A model as explicit matrices, for other people's solvers."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from perishgym.envs.unwrapping import model_of
from perishgym.errors import NotSolvableError
from perishgym.models import fields
from perishgym.models.arrays import Columns, State, stack
from perishgym.models.base import Model
from perishgym.models.branching import branches
from perishgym.models.contract import check_starts
from perishgym.models.decisions import MOST_JOINT_ACTIONS, check_joint_actions
from perishgym.solvers.memory import host_bytes
from perishgym.system.progress import Advance, show_progress

_BYTES_AN_ENTRY = 32  # of the matrix, while its parts are joined
_BYTES_A_PAIR = 24  # of a state and an action
_SAMPLED_PAIRS = 64
_PAIRS_AT_ONCE = 2**13
_MOST_OUTCOMES = 20_000_000_000  # about an hour's enumeration


@dataclass(frozen=True)
class Mdp:
    """A Markov decision process with S states and A actions.

    Attributes:
        observations: `[S, entry]`: each state as the environment shows it, with any clock. The
            states at the end of a finite horizon lead to themselves, and earn nothing.
        rewards: `[S, A]`: the expected reward of a step. Several decisions are numbered row-major.
        transitions: a SciPy sparse array `[S·A, S]`. Row s·A + a has the probabilities of the next
            states after action a in state s.
        discount: the discount factor. It is 1 for the average and for the total reward.
        start: `[S]`: the probabilities of the first state.
    """

    observations: NDArray[np.float32]
    rewards: NDArray[np.float64]
    transitions: sparse.csr_array = field(repr=False)
    discount: float
    start: NDArray[np.float64]


class _Enumeration:
    def __init__(self, model: Model):
        self.model, self.listing = model, model.listing()
        self.states = self.listing.size * (model.periods + model.terminates)

    def index(self, state: State) -> NDArray[np.int64]:
        """States beyond a range that cuts off an unbounded model count as those at its edge."""
        rank = self.listing.rank(np, self.model.inventory(state), "int64")
        clock = np.asarray(state[0], "int64") if self.model.has_clock else 0
        return np.asarray(clock * self.listing.size + rank)

    def rows(
        self, state: Columns, actions: NDArray[np.int64]
    ) -> tuple[NDArray[np.float64], sparse.csr_array]:
        """The rewards and the transitions of these pairs."""
        count, model = len(actions), self.model
        rewards, parts = np.zeros(count), []
        for pair, chance, after, reward in branches(
            model, state, model.split_action(actions), np.zeros(count)
        ):
            rewards += np.bincount(pair, chance * reward, count)
            targets = np.broadcast_to(self.index(after), pair.shape)
            part = sparse.csr_array((chance, (pair, targets)), (count, self.states)).tocoo()
            parts.append((part.data, *part.coords))
        chances, *places = map(np.concatenate, zip(*parts, strict=True))
        return rewards, sparse.csr_array((chances, tuple(places)), (count, self.states))

    def _sampled_pairs(self) -> tuple[Columns, NDArray[np.int64]]:
        model, listing, generator = self.model, self.listing, np.random.default_rng(0)
        shape = _SAMPLED_PAIRS, len(listing.caps)
        stocks = generator.integers(np.add(listing.caps, 1).astype(int), size=shape)
        if listing.limit is not None:
            stocks = stocks * listing.limit // stocks.sum(1, keepdims=True).clip(listing.limit or 1)
        clock = (generator.integers(model.periods, size=_SAMPLED_PAIRS),) * model.has_clock
        state = (*clock, *(stocks + (listing.lows or 0)).T)
        return state, generator.integers(model.num_actions, size=_SAMPLED_PAIRS)

    def check_fits(self, limit: float) -> None:
        """From a sample of the rows, which stops as soon as it shows too much."""
        model, pairs = self.model, self.states * self.model.num_actions
        needed, outcomes = pairs * (_BYTES_A_PAIR + _BYTES_AN_ENTRY), 0
        if needed <= limit:
            state, actions = self._sampled_pairs()
            entries, each = set[int](), pairs / _SAMPLED_PAIRS
            for pair, _, after, _ in branches(
                model, state, model.split_action(actions), np.zeros(_SAMPLED_PAIRS)
            ):
                entries.update(np.unique(pair * self.states + self.index(after)).tolist())
                needed = pairs * _BYTES_A_PAIR + int(len(entries) * each) * _BYTES_AN_ENTRY
                outcomes += int(len(pair) * each)
                if needed > limit or outcomes > _MOST_OUTCOMES:
                    break
        if needed > limit or outcomes > _MOST_OUTCOMES:
            cause = f"would need more than the limit of {limit / 1e9:.3g} GB of memory"
            cause = cause if needed > limit else f"sum over {_MOST_OUTCOMES:.0e} outcomes or more"
            raise NotSolvableError(
                f"{model.name} has {self.states:,} states and {model.num_actions:,} actions here, "
                f"and its matrices {cause}. Choose a smaller instance; `solve` needs no matrices."
            )


def enumerate_mdp(model: Model, limit: float, advance: Advance) -> Mdp:
    """States are in the order `[period, rank]`. `limit` is in bytes."""
    check_joint_actions(model.action_sizes, "to_mdp", MOST_JOINT_ACTIONS, NotSolvableError)
    listed = _Enumeration(model)
    check_starts(model)
    listed.check_fits(limit)
    size, count, stocks = listed.listing.size, model.num_actions, listed.listing.vectors()

    def states_at(indices: NDArray[np.int64]) -> Columns:
        periods, ranks = np.divmod(indices, size)
        return (periods,) * model.has_clock + tuple(x[ranks].astype("int64") for x in stocks)

    pairs, parts = model.periods * size * count, []
    for first in range(0, pairs, _PAIRS_AT_ONCE):
        indices, actions = np.divmod(np.arange(first, min(first + _PAIRS_AT_ONCE, pairs)), count)
        parts.append(listed.rows(states_at(indices), actions))
        advance(first / pairs, "")
    ended = np.arange(pairs, listed.states * count) // count
    loops = np.ones(len(ended)), ended, np.arange(len(ended) + 1)
    parts.append((np.zeros(len(ended)), sparse.csr_array(loops, (len(ended), listed.states))))
    rewards, transitions = zip(*parts, strict=True)
    starts = [listed.index(start) for start in model.starts()]
    return Mdp(
        np.asarray(stack(np, states_at(np.arange(listed.states)), (listed.states,))),
        np.concatenate(rewards).reshape(listed.states, count),
        sparse.vstack(transitions, "csr"),
        float(model.discount),
        np.bincount(starts, minlength=listed.states) / len(starts),
    )


def to_mdp(env: object, *, memory_limit_gb: float | None = None, progress: bool = True) -> Mdp:
    """List every state of an environment, with its rewards and transition probabilities.

    Args:
        env: an environment of any interface, a family's name, or a model file. Wrappers are
            ignored, as they are by `solve`.
        memory_limit_gb: refuse a larger problem. The default is 80% of the memory.
        progress: show progress on standard error.

    Returns:
        An `Mdp`, with `observations`, `rewards`, `transitions`, `discount` and `start`.

    Raises:
        NotSolvableError: if the states are continuous, or the matrices would not fit.
    """
    model = model_of(env)
    limit = fields.optional(fields.real(above=True))("memory_limit_gb", memory_limit_gb)
    with show_progress(f"Listing {model.name}", progress) as advance:
        return enumerate_mdp(
            model.widened() or model, limit * 1e9 if limit else host_bytes(), advance
        )
