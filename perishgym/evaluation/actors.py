"""Any policy, seen through its wrappers, as one function from states to actions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium import spaces

from perishgym.envs import interface
from perishgym.envs.unwrapping import Unwrapped, unwrap
from perishgym.errors import InputError
from perishgym.models.arrays import Array, Namespace, State, stack
from perishgym.models.base import Model
from perishgym.models.chance import Sampled, survival_tables
from perishgym.policy import Policy, Rule, Weights, table
from perishgym.solvers import Solution

INVALID = -1
"""The action that stands for one outside the space."""

_PROBES = 512
_TABULATED_AT_ONCE = 2**16


@dataclass(frozen=True)
class Actor:
    """A compiled rule with its operands; or, if `rule` is None, a function for the host."""

    rule: Rule | None
    operands: tuple[Any, Weights] = (None, {})
    on_host: Callable[[State, int], Array] | None = None
    deterministic: bool = True

    def __call__(self, state: State, count: int) -> Array:
        if self.on_host:
            return self.on_host(tuple(np.asarray(entry) for entry in state), count)
        return np.broadcast_to(_apply(self.rule, *self.operands, state), count)

    def on_many(self, state: State, count: int) -> Array:
        """Like a call, in parts of a few fixed sizes, which bounds memory and compilations."""
        size = min(_TABULATED_AT_ONCE, 16 ** int(np.ceil(np.log(max(count, 4096)) / np.log(16))))
        parts = []
        for first in range(0, count, size):
            index = np.minimum(np.arange(first, first + size), count - 1)
            part = tuple(np.broadcast_to(x, count)[index].astype("int32") for x in state)
            parts.append(self(part, size)[: count - first])
        return np.concatenate(parts)


@partial(jax.jit, static_argnums=0)
def _apply(rule: Rule, model: Model, weights: Weights, state: State) -> Array:
    return rule(model, weights, state).astype("int32")


def refuse_action(model: Model, state: State | None = None) -> InputError:
    where = "" if state is None else f" for the observation {[float(x) for x in state]}"
    return InputError(
        f"The policy returned an action outside its action space{where}. Unwrapped, {model.name} "
        f"takes whole numbers in {interface.discrete(model.action_sizes)}: round and clip them."
    )


def _through_wrappers(
    env: Unwrapped, policy: Callable[..., Any], xp: Namespace, state: State, count: int
) -> Array:
    model, observation = env.model, stack(xp, state, (count,))
    space = (
        env.transforms[-1].outer if env.transforms else interface.interface_of(model)
    ).action_space
    for transform in env.transforms:
        observation = transform.observation(xp, model, state, observation)
    orders, shape = xp.asarray(policy(observation)), (count, *(space.shape or ()))
    if orders.shape not in (shape, (*shape, 1), shape[:-1] if shape[1:] == (1,) else shape):
        raise InputError(
            f"A policy maps a batch of observations to a batch of actions. For observations of "
            f"shape {observation.shape} it must return shape {shape}, not {orders.shape}."
        )
    orders = orders.reshape(shape)
    if isinstance(space, spaces.Box):
        valid = (orders >= space.low) & (orders <= space.high)
    else:
        valid = interface.allowed(xp, interface.sizes_of(space), orders)
    orders = xp.where(valid, orders, 0)
    for transform in reversed(env.transforms):
        orders = transform.action(xp, model, state, orders)
    action = interface.to_action(model, orders.astype("int32"))
    return xp.where(valid.reshape(count, -1).all(1), action, INVALID)


def _own_actor(model: Model, policy: Policy) -> Actor:
    made_for = policy.model
    if len(made_for.highs) != len(model.highs) or made_for.action_sizes != model.action_sizes:
        raise InputError(
            f"The policy was made for {made_for.name} with {len(made_for.highs)} observed entries "
            f"and {made_for.num_actions} actions, and this {model.name} has {len(model.highs)} "
            f"and {model.num_actions}. Use the same instance and keywords as in training."
        )
    return Actor(policy.rule, policy.operands)


def _probe_states(model: Model) -> State:
    """The start, and the states that a few random orders lead to from it."""
    generator = np.random.default_rng(0)
    tails, steps = (
        survival_tables(np, model.chances),
        np.arange(_PROBES) % (min(8, model.periods) if model.terminates else 8),
    )
    draw = Sampled(
        np, tails, lambda size: generator.uniform(1e-9, 1, (_PROBES, size) if size else _PROBES)
    )
    state = tuple(np.full(_PROBES, x) for x in model.starts()[0])
    for step in range(steps.max()):
        after = model.step(np, state, generator.integers(model.num_actions, size=_PROBES), draw)[0]
        state = tuple(
            np.where(step < steps, new, old) for new, old in zip(after, state, strict=True)
        )
    return tuple(entry.astype(model.state_dtype) for entry in state)


def actor_for(env: Any, policy: Any) -> tuple[Model, Actor]:
    unwrapped = unwrap(env)
    model = unwrapped.model
    if getattr(unwrapped.core, "history", None) is not None:
        raise InputError(
            "This environment replays a history, so step through it to score a policy."
        )
    if hasattr(unwrapped.core, "joint_policy"):
        policy = unwrapped.core.joint_policy(policy)
    policy = policy.policy if isinstance(policy, Solution) else policy
    if type(policy) is Policy:
        if any(transform.inner is not transform.outer for transform in unwrapped.transforms):
            raise InputError(
                f"The {policy.agent} policy acts on unwrapped observations and actions, and a "
                "wrapper here changes them. Evaluate it on env.unwrapped."
            )
        return model, _own_actor(model, policy)
    if not callable(policy):
        raise InputError(f"A policy is a callable from observations to actions, not {policy!r}.")

    on_host = partial(_through_wrappers, unwrapped, policy, np)
    probes = _probe_states(model)
    if (on_host(probes, _PROBES) != on_host(probes, _PROBES)).any():
        return model, Actor(None, on_host=on_host, deterministic=False)

    def rule(_: Model, weights: Weights, state: State) -> Array:
        return _through_wrappers(unwrapped, policy, jnp, state, len(state[0]))

    try:
        jax.eval_shape(partial(rule, model, {}), probes)
    except Exception:  # whatever stops a trace, the policy has just run on NumPy
        return model, Actor(None, on_host=on_host)
    return model, Actor(rule, on_host=on_host)


def tabulate(model: Model, actor: Actor) -> Array:
    """`[period, rank]`: the action in every state."""
    listing = model.listing()
    if actor.rule is table and actor.operands[0].listing() == listing:
        return np.asarray(actor.operands[1]["actions"])
    stocks, compact = listing.vectors(), np.min_scalar_type(-model.num_actions)
    return np.array(
        [
            actor.on_many((period,) * model.has_clock + stocks, listing.size).astype(compact)
            for period in range(model.periods)
        ]
    )
