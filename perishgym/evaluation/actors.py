"""A policy as one function from states to the model's actions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.evaluation.players import draw_from
from perishgym.evaluation.views import INVALID
from perishgym.models.arrays import Array, State
from perishgym.models.base import Model
from perishgym.policy import Policy, Rule, Weights, table

_SIZES = 16, 256, 4096, 65_536


@dataclass(frozen=True)
class Actor:
    """A compiled rule with its operands; or, if `rule` is None, a function for the host.

    A `stochastic` one answers with `[state, action]` probabilities, the last of them `INVALID`'s.
    """

    rule: Rule | None
    operands: tuple[Any, Weights] = (None, {})
    on_host: Callable[[State, int], Array] | None = None
    stochastic: bool = False

    def __call__(self, state: State, count: int) -> Array:
        if self.on_host:
            return self.on_host(tuple(np.asarray(entry) for entry in state), count)
        return np.broadcast_to(_apply(self.rule, *self.operands, state), count)

    def on_many(self, state: State, count: int) -> Array:
        """Like a call, in parts of a few fixed sizes, which bounds memory and compilations."""
        sizes = _SIZES if self.on_host else _SIZES[2:]
        size = next((size for size in sizes if 3 * size >= count), sizes[-1])
        parts = []
        for first in range(0, count, size):
            index = np.minimum(np.arange(first, first + size), count - 1)
            part = tuple(np.broadcast_to(x, count)[index].astype("int32") for x in state)
            parts.append(self(part, size)[: count - first])
        return np.concatenate(parts)

    def drawing(self, generator: np.random.Generator) -> "Actor":
        """The same policy, answering with actions."""

        def act(state: State, count: int) -> Array:
            return actions_of(self(state, count), generator)

        return Actor(None, on_host=act) if self.stochastic else self


def actions_of(answers: Array, generator: np.random.Generator) -> Array:
    if answers.ndim == 1:
        return answers
    drawn = draw_from(answers, generator)
    return np.where(drawn == answers.shape[1] - 1, INVALID, drawn)


@partial(jax.jit, static_argnums=0)
def _apply(rule: Rule, model: Model, weights: Weights, state: State) -> Array:
    return rule(model, weights, state).astype("int32")


@cache
def _cut(rule: Rule) -> Rule:
    return lambda model, weights, state: jnp.minimum(
        rule(model, weights, state), model.room(jnp, state)
    )


def own_actor(policy: Policy) -> Actor:
    """For the model that the policy was made for. A user's `step` may leave the cut to it."""
    return Actor(policy.rule if policy.model.built_in else _cut(policy.rule), policy.operands)


def tabulate(model: Model, actor: Actor) -> Array:
    """`[period, rank]`: the answer in every state."""
    listing = model.listing()
    if actor.rule is table and actor.operands[0].listing() == listing:
        return np.asarray(actor.operands[1]["actions"])
    stocks, compact = listing.vectors(), np.min_scalar_type(-model.num_actions)
    if actor.stochastic:
        compact = np.dtype(float if model.periods * listing.size < 10**6 else "float32")
    shape = (model.periods, listing.size, *[model.num_actions + 1] * actor.stochastic)
    answers = np.empty(shape, compact)
    for period in range(model.periods):
        answers[period] = actor.on_many((period,) * model.has_clock + stocks, listing.size)
    return answers
