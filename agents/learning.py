"""What the learners share: choosing between checkpoints, and the learning curve."""

import time
from functools import partial
from typing import Any

import numpy as np

from perishgym.envs.single import InventoryEnv
from perishgym.evaluation import simulation
from perishgym.evaluation.actors import Actor
from perishgym.evaluation.exact import exact_value, listable
from perishgym.evaluation.reference.optima import optimal_value
from perishgym.evaluation.reference.stored import gap_percent
from perishgym.evaluation.report import simulated_value
from perishgym.evaluation.subjects import subject_of
from perishgym.models.base import Model
from perishgym.policy import Policy, RecurrentPolicy
from perishgym.wrappers.observations import HideAges

_EXACT_STATES = 200_000


def quickly_exact(model: Model) -> bool:
    """An early policy can let an unbounded state drift, and then has no exact value."""
    return listable(model, _EXACT_STATES) and not model.widened()


def validation_returns(policy: Policy, seed: int, runs: int) -> float:
    """A score to choose between checkpoints by. It knows nothing of the optimum. Its runs are
    not those that `evaluate` uses."""
    warmup, periods, _ = simulation.value_window(policy.model, 1e-3, 400)
    own_seed = int(np.random.default_rng([seed, 2]).integers(2**32))
    actor = Actor(policy.rule, policy.operands)
    return simulation.run(policy.model, actor, runs, warmup, periods, own_seed, False, False).mean


def shown_to(policy: Policy, model: Model) -> Any:
    """The model as that policy was trained to see it."""
    return HideAges(InventoryEnv(model)) if policy.hides_ages else model


class History:
    """Policies kept during training. They are scored only after it, for the learning curve."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self.points: list[tuple[int, float, Policy]] = []

    def add(self, steps: int, policy: Policy) -> None:
        self.points.append((steps, time.perf_counter() - self._began, policy))

    def finish(self, policy: Policy, curve: bool) -> Policy:
        """`policy`, with the curve in its notes if that is wanted."""
        if not curve:
            return policy
        model, rows = policy.model, []
        optimal = optimal_value(model, progress=False)
        for steps, seconds, snapshot in self.points:
            actor = Actor(snapshot.rule, snapshot.operands)
            if isinstance(snapshot, RecurrentPolicy):
                run = partial(subject_of(shown_to(snapshot, model), snapshot).simulate, 256)
                value = simulated_value(model, partial(run, seed=0, progress=False))[0]
            elif quickly_exact(model):
                value = exact_value(model, actor)
            else:
                value = simulated_value(
                    model, partial(simulation.run, model, actor, 2048, seed=0, progress=False)
                )[0]
            figures = {"value": value, "gap_percent": gap_percent(value, optimal)}
            rows.append({"steps": steps, "seconds": round(seconds, 2)} | figures)
        policy.notes["curve"] = rows
        return policy
