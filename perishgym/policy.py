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
from perishgym.models.arrays import Array, State, as_index
from perishgym.models.base import Model
from perishgym.models.tracing import traceable
from perishgym.system.storage import PathLike, write_archive

Weights = dict[str, Array]
Rule = Callable[[Model, Weights, State], Array]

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
def _act(rule: Rule, model: Model, weights: Weights, observation: Array) -> Array:
    state = to_state(jnp, model, observation)
    action = jnp.minimum(rule(model, weights, state), model.room(jnp, state))
    return to_orders(jnp, model, jnp.broadcast_to(action.astype("int32"), observation.shape[:-1]))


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

    def __call__(self, observation: Any) -> Any:
        in_jax = isinstance(observation, jax.Array)
        observation = observation if in_jax else np.asarray(observation, "float32")
        if observation.shape[-1:] != (len(self.model.highs),):
            raise InputError(
                f"This policy takes observations of {len(self.model.highs)} entries from an "
                f"unwrapped {self.model.name}, not an array of shape {observation.shape}."
            )
        orders = _act(self.rule, *self.operands, observation)
        return orders if in_jax else np.array(orders, "int64")[()]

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


def tabulated(agent: str, model: Model, actions: Array) -> Policy:
    """A policy from `[period, rank]` actions."""
    return Policy(agent, model, table, {"actions": np.asarray(actions)})
