"""What a learner records as it trains: statistics for the callback, and policies for the curve."""

import time
from dataclasses import asdict
from typing import NamedTuple, SupportsFloat

import numpy as np

from perishgym.agents.task import LearnerSettings, Task
from perishgym.envs.single import InventoryEnv
from perishgym.evaluation import simulation
from perishgym.evaluation.adapters.choosing import adapt
from perishgym.evaluation.adapters.protocol import CompiledRule
from perishgym.evaluation.api import simulated_value
from perishgym.evaluation.exact.value import exact
from perishgym.evaluation.reference.optima import optimal_value
from perishgym.evaluation.reference.stored import gap_percent
from perishgym.models.base import Model
from perishgym.policy import Policy, RecurrentPolicy
from perishgym.solvers.memory import listable
from perishgym.wrappers.observations import HideAges

_EXACT_STATES = 200_000  # a dozen exact values then take seconds


def quickly_exact(model: Model) -> bool:
    """An early policy can let an unbounded state drift, and then has no exact value."""
    return listable(model, _EXACT_STATES) and not model.widened()


def validation_returns(policy: Policy, seed: int, runs: int) -> float:
    """A score to choose between checkpoints by. It knows nothing of the optimum. Its runs are
    not those that `evaluate` uses."""
    warmup, periods, _ = simulation.value_window(policy.model, 1e-3, 400)
    own_seed = int(np.random.default_rng([seed, 2]).integers(2**32))
    return simulation.run(CompiledRule(policy), runs, warmup, periods, own_seed, False, False).mean


def shown_to(policy: Policy, model: Model) -> object:
    """The model as that policy was trained to see it."""
    return HideAges(InventoryEnv(model)) if policy.hides_ages else model


def _value(policy: Policy) -> float:
    if isinstance(policy, RecurrentPolicy):
        return simulated_value(adapt(shown_to(policy, policy.model), policy), 256, 0, False)[0]
    if quickly_exact(policy.model):
        return exact(CompiledRule(policy)).value
    return simulated_value(CompiledRule(policy), 2048, 0, False)[0]


class Checkpoint(NamedTuple):
    steps: int
    seconds: float
    policy: Policy


class TrainingLog:
    def __init__(self, task: Task, settings: LearnerSettings):
        self._task, self._settings, self._began = task, settings, time.perf_counter()
        self.checkpoints: list[Checkpoint] = []

    def report(self, steps: int, **statistics: SupportsFloat) -> None:
        """Tell the user's callback."""
        if self._task.callback:
            seconds, seed = time.perf_counter() - self._began, self._task.seed
            figures = {name: float(value) for name, value in statistics.items()}
            self._task.callback({"steps": steps, "seconds": seconds, "seed": seed} | figures)

    def keep(self, steps: int, policy: Policy) -> None:
        """Checkpoints are scored only after training, so that the curve's times leave that out."""
        policy.parameters = asdict(self._settings) | {"seed": self._task.seed}
        self.checkpoints.append(Checkpoint(steps, time.perf_counter() - self._began, policy))

    def finish(self, chosen: int = -1) -> Policy:
        """The policy of that checkpoint, with the learning curve in its notes if that is wanted."""
        policy = self.checkpoints[chosen].policy
        if self._settings.curve:
            optimal, policy.notes["curve"] = optimal_value(policy.model, progress=False), []
            for steps, seconds, kept in self.checkpoints:
                value = _value(kept)
                point = {"steps": steps, "seconds": round(seconds, 2), "value": value}
                policy.notes["curve"].append(point | {"gap_percent": gap_percent(value, optimal)})
        return policy
