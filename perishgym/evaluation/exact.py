"""The exact value of a policy without memory.

A search lists the states that the policy reaches, and solves that sparse chain. Where that would
cost more than sweeping every state, the solver's backup runs with the policy fixed.
"""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.envs.interface import has_limit
from perishgym.errors import ConvergenceError
from perishgym.evaluation.actors import Actor, own_actor, tabulate
from perishgym.evaluation.reach import Budget, Reached, TooFarError, reached_value
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.policy import tabulated
from perishgym.solvers import devices, memory
from perishgym.solvers.backups.base import Mode
from perishgym.solvers.backups.brute_force import BruteForceBackup, outcome_count
from perishgym.solvers.iteration import Bellman, Iterate, iterate
from perishgym.solvers.narrowing import within_position
from perishgym.solvers.solving import MAX_SWEEPS, until_range_suffices
from perishgym.system.progress import show_progress

TOLERANCE = 1e-7
MOST_STATES = 20_000_000
"""Above this many states a period, sweeping them takes minutes, and must be asked for."""

_QUICK_OUTCOMES = 2_000_000  # as long as compiling a backup takes
_OUTCOMES_A_STATE = 3  # as long as the sweeps over one state take
_MANY_OUTCOMES = 1_000_000  # of one step; a search would then seldom beat the sweeps
_MOST_OUTCOMES = 40_000_000
_MOST_WITHIN_LIMIT = 3_000_000  # states, of a model that is itself too large


class Exact(NamedTuple):
    """`frozen` is the policy as it answered. `reached` is None if every state was asked."""

    value: float
    frozen: Actor
    reached: Reached | None
    may_be_invalid: bool = False


def listable(model: Model, most: int = MOST_STATES) -> bool:
    return memory.fits(model) and model.listing().size <= most


class _Mixing(Bellman):
    """Its policies are `[action, state]` probabilities."""

    def back_up(self, values: Array, periods: range, policies: Any, mode: Any = None) -> Any:
        firsts = []
        for period, policy in zip(reversed(periods), reversed(policies), strict=True):
            mean, today = self.zeros(), range(period, period + 1)
            for action in np.flatnonzero(policy.any(1)).tolist():
                chances = devices.place(policy[action] / policy.sum(0, dtype=float))
                own = super().back_up(values, today, self.place_policies([[action]]), Mode.FIXED)[0]
                mean += jnp.where(chances > 0, chances * own, 0)
            values = mean
            firsts.append(np.asarray(mean[np.array(self.starts)]))
        return values, policies, firsts[::-1]


def table_value(bellman: Bellman, answers: Array, progress: bool = False) -> float:
    """Iterate the model's backup with the answers `[period, rank]` fixed."""
    model = bellman.model
    cuts = has_limit(model) and not isinstance(bellman.tables, BruteForceBackup)
    stocks = model.listing().vectors() if cuts else ()

    def policy(period: int) -> Array:
        room = model.room(np, (period,) * model.has_clock + stocks) if cuts else model.num_actions
        if answers.ndim == 2:
            return np.clip(answers[period], 0, room)
        chances, states = np.zeros((model.num_actions, bellman.size)), np.arange(bellman.size)
        for action, column in enumerate(answers[period].T):
            chances[np.minimum(action % model.num_actions, room), states] += column
        return chances

    def policies(periods: range) -> Any:
        listed = [policy(period) for period in periods]
        return bellman.place_policies(listed) if answers.ndim == 2 else listed

    with jax.enable_x64(True), show_progress("Evaluating", progress) as advance:
        if model.terminates:
            values = bellman.zeros()
            for period in reversed(range(model.periods)):
                today = range(period, period + 1)
                values, _, first = bellman.back_up(values, today, policies(today), Mode.FIXED)
                advance(1 - period / model.periods, f"period {period}")
            return float(np.mean(np.asarray(first)))
        state = Iterate(bellman.zeros(), policies(range(model.periods)))
        bounds = iterate(
            bellman, state, fixed=True, tolerance=TOLERANCE, max_sweeps=MAX_SWEEPS, advance=advance
        )
    return sum(bounds) / 2


def _swept(model: Model, answers: Array, actor: Actor, progress: bool) -> Exact:
    if not actor.stochastic:
        value = table_value(Bellman(model), answers, progress)
        return Exact(value, own_actor(tabulated("", model, answers)), None, answers.min() < 0)
    value, listing = table_value(_Mixing(model), answers, progress), model.listing()

    def look_up(state: State, count: int) -> Array:
        found = answers[model.period(np, state), listing.rank(np, model.inventory(state))]
        return np.broadcast_to(found, (count, answers.shape[-1]))

    frozen = Actor(None, on_host=look_up, stochastic=True)
    return Exact(value, frozen, None, answers[..., -1].any())


def exact(
    model: Model,
    actor: Actor,
    progress: bool = False,
    most: int = MOST_STATES,
    most_asked: float = np.inf,
) -> Exact:
    """Raises `NotSolvableError` or `ConvergenceError` where there is no exact value to be had.

    All states are swept only up to `most` a period, and the policy is asked about `most_asked`.
    """

    def searched(model: Model, outcomes: float) -> Exact:
        with show_progress("Searching", progress) as advance:
            budget = Budget(outcomes, most_asked)
            value, reached = reached_value(model, actor, budget, TOLERANCE, advance)
        return Exact(value, reached.actor(model), reached)

    def swept(model: Model, whole: bool) -> Exact | None:
        """All states; or those within the position that the policy keeps to, if they are fewer."""
        narrow = None
        if not actor.stochastic and most_asked == np.inf:
            limit = most if whole else _MOST_WITHIN_LIMIT
            narrow = within_position(model, lambda within: tabulate(within, actor), limit)
        with contextlib.suppress(ConvergenceError):  # there may be several closed classes
            if narrow or whole:
                return _swept(*(narrow or (model, tabulate(model, actor))), actor, progress)
        return None

    def on_range(model: Model) -> tuple[float, Exact]:
        states, found = model.listing().size * model.periods, None
        table_bytes = 8 * states * model.num_actions * actor.stochastic
        whole = (
            listable(model, most) and states <= most_asked and table_bytes < memory.available() / 4
        )
        quick = _QUICK_OUTCOMES + _OUTCOMES_A_STATE * states * (not actor.stochastic)
        if model.built_in and outcome_count(model) > _MANY_OUTCOMES:
            found = swept(model, whole)
        elif whole:
            try:
                found = searched(model, quick if model.built_in else _MOST_OUTCOMES)
            except (TooFarError, ConvergenceError):
                found = swept(model, whole)
        found = found or searched(model, _MOST_OUTCOMES)
        return found.value, found

    result: Exact = until_range_suffices(model, on_range, 10 * TOLERANCE)[1]
    return result


def exact_value(model: Model, actor: Actor, progress: bool = False) -> float:
    return exact(model, actor, progress).value
