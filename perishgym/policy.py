"""The policies that perishgym makes: a pure rule, its arrays, and the model it was made for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.envs.interface import to_orders, to_state
from perishgym.errors import InputError
from perishgym.models import ages
from perishgym.models.arrays import Array, State, as_index
from perishgym.models.base import Model
from perishgym.models.tracing import traceable
from perishgym.system.storage import PathLike, write_archive

Weights = dict[str, Array]
Rule = Callable[..., Array]
"""From the model, the weights and a state to an action. A recurrent rule also takes its memory,
and returns the action and the new memory."""

MEMORY = "first_memory"  # the key of it in a recurrent rule's weights

RULES: dict[str, Rule] = {}


def rule(function: Rule) -> Rule:
    """Let saved policies refer to a rule. Its name is thereby part of the file format."""
    RULES[function.__name__] = function
    return function


@rule
def table(model: Model, weights: Weights, state: State) -> Array:
    rank = model.listing().rank(jnp, tuple(as_index(jnp, x) for x in model.inventory(state)))
    return weights["actions"][model.period(jnp, state), rank].astype("int32")


@partial(jax.jit, static_argnums=0)
def _act(rule: Rule, model: Model, weights: Weights, observation: Array, *memory: Array) -> Any:
    """The orders, and then any new memory."""
    state = to_state(jnp, model, observation)
    state = ages.as_fresh(model, state) if ages.HIDDEN in weights else state
    answer = rule(model, weights, state, *memory)
    action, *later = answer if memory else (answer,)
    action = jnp.minimum(action, model.room(jnp, state)).astype("int32")
    return to_orders(jnp, model, jnp.broadcast_to(action, observation.shape[:-1])), *later


@dataclass(eq=False)
class Policy:
    """Call it on unwrapped observations, one or a batch, in NumPy or JAX.

    `parameters` says what was tuned or how it was trained. `notes` holds whatever else is saved
    with it, such as a learning curve.
    """

    agent: str
    model: Model = field(repr=False)
    rule: Rule = field(repr=False)
    weights: Weights = field(repr=False)
    parameters: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def operands(self) -> tuple[Model, Weights]:
        """The arguments of `rule`, on the device."""
        with jax.ensure_compile_time_eval():
            return traceable(self.model), jax.tree.map(jnp.asarray, self.weights)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "operands"}

    @property
    def hides_ages(self) -> bool:
        """Whether it takes the observations of `wrappers.HideAges`."""
        return ages.HIDDEN in self.weights

    def _checked(self, observation: Any) -> Array:
        if not isinstance(observation, jax.Array):
            observation = np.asarray(observation, "float32")
        name, size = f"an unwrapped {self.model.name}", len(self.model.highs)
        if self.hides_ages:
            name, size = f"{self.model.name} under HideAges", len(ages.groups(self.model))
        if observation.shape[-1:] != (size,):
            raise InputError(
                f"This policy takes observations of {size} entries from {name}, not an array of "
                f"shape {observation.shape}."
            )
        return observation

    def __call__(self, observation: Any) -> Any:
        (orders,) = _act(self.rule, *self.operands, self._checked(observation))
        return orders if isinstance(observation, jax.Array) else np.array(orders, "int64")[()]

    def save(self, path: PathLike) -> None:
        """Write one `.npz`, which `perishgym.load` reads."""
        header = {
            "env": self.model.name,
            "parameters": self.model.parameters,
            "agent": self.agent,
            "rule": self.rule.__name__,
            "agent_parameters": self.parameters,
            "notes": self.notes,
        }
        write_archive(path, header, self.weights)


class RecurrentPolicy(Policy):
    """A policy with a memory. `step` and `initial` are the two parts of a `Stateful`."""

    def initial(self, count: int) -> Array:
        return np.tile(self.weights[MEMORY], (count, 1))

    def step(self, memory: Array, observations: Any, key: Array = None) -> tuple[Array, Array]:
        orders, memory = _act(self.rule, *self.operands, self._checked(observations), memory)
        return memory, orders if isinstance(observations, jax.Array) else np.array(orders, "int64")

    def __call__(self, observation: Any) -> Any:
        raise InputError(
            f"The {self.agent} policy has a memory. Start with `memory = policy.initial(count)`, "
            "and then call `memory, actions = policy.step(memory, observations)`."
        )


def tabulated(agent: str, model: Model, actions: Array) -> Policy:
    """A policy from `[period, rank]` actions."""
    return Policy(agent, model, table, {"actions": np.asarray(actions)})
