"""The two ends of the scale: the optimal policy, and uniformly random actions."""

from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from perishgym.agents.task import Options, Task
from perishgym.envs.interface import to_space
from perishgym.errors import InputError, check_keywords
from perishgym.evaluation.reference.optima import remember_optimum
from perishgym.models.arrays import Action, State
from perishgym.models.base import Model
from perishgym.models.layout import MOST_INDEXED_ACTIONS
from perishgym.policy import Policy, Weights, rule
from perishgym.solvers import solve


def optimal(task: Task, options: Options) -> Policy:
    check_keywords(task.agent, options, [])
    solution = solve(task.model, progress=task.progress)
    remember_optimum(task.model, solution.value)
    solution.policy.notes["solution"] = solution.summary()
    return solution.policy


@rule("at_random")
def at_random(model: Model, weights: Weights, state: State) -> Action:
    raise NotImplementedError("RandomPolicy draws on the host; this rule only names it in files.")


class RandomPolicy(Policy):
    """Every action is equally likely."""

    @cached_property
    def _generator(self) -> np.random.Generator:
        return np.random.default_rng(self.parameters["seed"])

    def __call__(self, observation: ArrayLike) -> Any:
        if isinstance(observation, jax.core.Tracer):
            raise InputError("The random policy draws with NumPy, so it cannot be compiled.")
        model, batch, draw = self.model, np.shape(observation)[:-1], self._generator.integers
        if model.num_actions <= MOST_INDEXED_ACTIONS:
            return to_space(np, model.split_action(draw(model.num_actions, size=batch)))
        return draw(model.action_sizes, size=(*batch, len(model.action_sizes)))


def uniform(task: Task, options: Options) -> Policy:
    check_keywords(task.agent, options, [])
    return RandomPolicy(task.agent, task.model, at_random, {}, {"seed": task.seed})
