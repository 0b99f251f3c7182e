"""The exact value of a deterministic policy."""

import jax
import numpy as np

from perishgym.envs.interface import has_limit
from perishgym.evaluation.actors import INVALID, Actor, refuse_action, tabulate
from perishgym.models.arrays import Array
from perishgym.models.base import Model
from perishgym.solvers import devices
from perishgym.solvers.backups.brute_force import BruteForceBackup, outcomes
from perishgym.solvers.iteration import Bellman, Iterate, iterate
from perishgym.solvers.solving import MAX_SWEEPS, until_range_suffices
from perishgym.system.progress import show_progress

TOLERANCE = 1e-7


def table_value(bellman: Bellman, actions: Array, progress: bool = False) -> float:
    """Iterate the model's backup with the actions `[period, rank]` fixed."""
    if has_limit(bellman.model) and not isinstance(bellman.tables, BruteForceBackup):
        actions = np.minimum(actions, bellman.room)
    with jax.enable_x64(True), show_progress("Evaluating", progress) as advance:
        policies = [devices.place(np.maximum(row, 0).astype("int32")) for row in actions]
        state = Iterate(bellman.zeros(), policies)
        bounds = iterate(
            bellman, state, fixed=True, tolerance=TOLERANCE, max_sweeps=MAX_SWEEPS, advance=advance
        )
    return sum(bounds) / 2


def _total_reward(model: Model, actor: Actor, progress: bool) -> float:
    """Over a finite horizon, carry the distribution forward: few states are ever reached."""
    listing = model.listing()
    stocks, after, total = listing.vectors(), np.zeros(listing.size), 0.0
    ranks, mass = np.atleast_1d(listing.rank(np, model.inventory(model.starts()[0]))), np.ones(1)
    with show_progress("Evaluating", progress) as advance:
        for period in range(model.periods):
            here = tuple(entry[ranks] for entry in stocks)
            actions = actor.on_many((period, *here), len(ranks))
            if (actions == INVALID).any():
                raise refuse_action(model, (period, *(x[actions.argmin()] for x in here)))
            for part, rewards, chances, reached in outcomes(model, period, here, actions):
                total += model.discount**period * float(rewards @ mass[part])
                np.add.at(after, reached.ravel(), (chances * mass[part]).ravel())
            # The states dropped here have a probability below 1e-10 together.
            ranks = np.flatnonzero(after > 1e-10 / listing.size)
            mass, after[:] = after[ranks], 0
            advance(period / model.periods, f"period {period}")
    return total


def exact_value(model: Model, actor: Actor, progress: bool = False) -> float:
    if model.terminates:
        return _total_reward(model, actor, progress)

    def on_range(model: Model) -> tuple[float, None]:
        return table_value(Bellman(model), tabulate(model, actor), progress), None

    return until_range_suffices(model, on_range, 10 * TOLERANCE)[0]
