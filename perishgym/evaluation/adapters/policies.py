"""The kinds of policy that users bring. Each becomes a function, a `Stochastic` or a `Stateful`
that takes an `Observed`, and whose results are checked."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from gymnasium import spaces

from perishgym.envs.interface import all_choices, sizes_of, split_mask
from perishgym.errors import InputError
from perishgym.evaluation.adapters.protocol import draw_from
from perishgym.evaluation.adapters.torch_modules import is_module, on_arrays, to_numpy
from perishgym.models.arrays import Array
from perishgym.policy import RecurrentPolicy

BATCHED_FORM = (
    "A policy maps a batch of observations, one in each row, to a batch of actions. If `act` takes "
    "one observation, pass `lambda batch: np.array([act(row) for row in batch])`."
)

_MOST_MIXED = 4096  # combinations of independent decisions that an exact value lists in each state


@dataclass(frozen=True)
class Stochastic:
    """A policy that draws its action. It is scored exactly.

    Args:
        fn: maps a batch of observations to `[batch, action]` probabilities, in NumPy, JAX or
            PyTorch. With several decisions, the action is numbered as in `wrappers.FlattenAction`.
            If they are drawn independently, their probabilities may instead lie end to end.
    """

    fn: Callable[[Any], Any]


@dataclass(frozen=True)
class Stateful:
    """A policy with a memory, such as a recurrent network or a frame stack. It is simulated.

    Args:
        fn: `fn(memory, observations, key)` returns `(memory, actions)`, in NumPy, JAX or PyTorch.
            `key` is new in each period, and both `jax.random` and `numpy.random.default_rng`
            take it.
        initial: `initial(count)` returns the first memory of `count` runs.
    """

    fn: Callable[[Any, Any, Any], tuple[Any, Any]]
    initial: Callable[[int], Any]


class Observed(NamedTuple):
    """What the environment shows to `runs` runs. Masks are made only if they are asked for."""

    observations: Any
    runs: int
    masks: Callable[[], Array]


Act: TypeAlias = Callable[[Observed], Array]
ObservingPolicy: TypeAlias = Act | Stochastic | Stateful


def begin(
    policy: ObservingPolicy, space: spaces.Space[Any], runs: int, generator: np.random.Generator
) -> Act:
    """Start that many runs. The result gives their actions in each period."""
    if isinstance(policy, Stochastic):
        choices = all_choices(space)
        return lambda observed: choices[draw_from(policy.fn(observed), generator)]
    if not isinstance(policy, Stateful):
        return policy
    memory = policy.initial(runs)

    def act(observed: Observed) -> Array:
        nonlocal memory
        result = policy.fn(memory, observed, generator.integers(2**32, size=2, dtype="uint32"))
        if not (isinstance(result, tuple) and len(result) == 2):
            raise InputError("The function of a Stateful must return (memory, actions).")
        memory, actions = result
        return to_numpy(actions)

    return act


def stateful(start: Callable[[int, np.random.Generator], Act]) -> Stateful:
    """From a function like `begin`, whose result keeps the memory to itself."""

    def step(act: Act | None, observed: Observed, key: Array) -> tuple[Act, Array]:
        act = act or start(observed.runs, np.random.default_rng(key))
        return act, act(observed)

    return Stateful(step, lambda runs: None)


def _batched(fn: Callable[[Any], Any]) -> Act:
    """`fn`, with advice if it turns out to take only one observation."""
    call = on_arrays(fn) if is_module(fn) else fn

    def takes_one(observations: object) -> bool:
        try:
            call(jax.tree.map(lambda rows: rows[0], observations))
        except Exception:
            return False
        return True

    def act(observed: Observed) -> Array:
        try:
            return to_numpy(call(observed.observations))
        except (ValueError, TypeError, LookupError, RuntimeError) as error:
            if isinstance(error, InputError) or not takes_one(observed.observations):
                raise
            raise InputError(f"The policy fails on a batch ({error}). {BATCHED_FORM}") from error

    return act


def _best_scored(act: Act, space: spaces.Space[Any]) -> Act:
    """A module may give a score for each action, such as a logit or a Q-value."""
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        return act
    sizes = np.ravel(sizes_of(space)).tolist()

    def best(observed: Observed) -> Array:
        scores = act(observed)
        if scores.shape[1:] == (len(sizes),):
            return scores
        if scores.shape[1:] == (sum(sizes),):
            chosen = [part.argmax(1) for part in split_mask(scores, sizes)]
            return np.stack(chosen, -1) + space.start
        if scores.shape[1:] == (math.prod(sizes),):
            return all_choices(space)[scores.argmax(1)]
        return scores

    return best


def _probabilities(given: Array, runs: int, choices: int) -> Array:
    if given.shape[:1] != (runs,) or given.size != runs * choices:
        raise InputError(
            f"A Stochastic policy must return probabilities of shape {(runs, choices)}, one for "
            f"each observation and action, not {given.shape}."
        )
    chances = given.reshape(runs, choices).astype(float)
    totals = chances.sum(1, keepdims=True)
    if not ((chances >= 0).all() and (abs(totals - 1) < 1e-3).all()):
        raise InputError(
            "A Stochastic policy must return probabilities: none below 0, and each row summing "
            "to 1. If these are logits, take their softmax."
        )
    return chances / totals


def _independent(parts: Callable[[Observed], list[Array]], sizes: list[int]) -> ObservingPolicy:
    """The policy that draws each decision from its own `[run, choice]` probabilities."""

    def outer(first: Array, second: Array) -> Array:
        return (first[:, :, None] * second[:, None]).reshape(len(first), -1)

    def draw(runs: int, generator: np.random.Generator) -> Act:
        return lambda observed: np.stack([draw_from(p, generator) for p in parts(observed)], -1)

    if math.prod(sizes) > _MOST_MIXED:
        return stateful(draw)
    return Stochastic(lambda observed: reduce(outer, parts(observed)))


def _stochastic(fn: Act, space: spaces.Space[Any], example: Observed) -> ObservingPolicy:
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        raise InputError(f"Stochastic needs discrete actions, not {space}. Use Stateful to draw.")
    sizes = np.ravel(sizes_of(space)).tolist()

    def parts(observed: Observed) -> list[Array]:
        pairs = zip(split_mask(fn(observed), sizes), sizes, strict=True)
        return [_probabilities(part, observed.runs, size) for part, size in pairs]

    end_to_end = len(sizes) > 1 and (given := fn(example)).shape[1:] == (sum(sizes),)
    # Two decisions of two choices make four columns either way.
    if end_to_end and (sum(sizes) != math.prod(sizes) or given[0].sum() > 1.5):
        return _independent(parts, sizes)
    choices = len(all_choices(space))
    return Stochastic(lambda observed: _probabilities(fn(observed), observed.runs, choices))


def observing(policy: object, space: spaces.Space[Any], example: Observed) -> ObservingPolicy:
    """From a user's policy, which takes plain observations and acts in `space`."""
    if isinstance(policy, Stochastic):
        return _stochastic(_batched(policy.fn), space, example)
    if isinstance(policy, RecurrentPolicy):
        policy = Stateful(policy.step, policy.initial)
    if isinstance(policy, Stateful):
        step = policy.fn
        return Stateful(lambda memory, seen, key: step(memory, seen[0], key), policy.initial)
    if not callable(policy):
        raise InputError(
            "A policy is a callable from observations to actions, a Stochastic, a Stateful, or an "
            f"object with Stable-Baselines3's predict; not {policy!r}."
        )
    return _best_scored(_batched(policy), space) if is_module(policy) else _batched(policy)


def share(observed: Observed, agent: str, sizes: dict[str, int]) -> Observed:
    """What one agent of a PettingZoo environment sees."""

    def masks() -> Array:
        return split_mask(observed.masks(), list(sizes.values()))[list(sizes).index(agent)]

    return Observed(observed.observations[agent], observed.runs, masks)


def team(members: dict[str, ObservingPolicy], sizes: dict[str, int]) -> ObservingPolicy:
    """One policy for all decisions, from one for each agent, which has so many choices."""

    def own_actions(act: Act, observed: Observed, agent: str) -> Array:
        actions = act(share(observed, agent, sizes))
        if actions.size != observed.runs:
            raise InputError(f"{agent} returns the shape {actions.shape}. {BATCHED_FORM}")
        return actions.reshape(-1)

    def together(runs: int, generator: np.random.Generator) -> Act:
        acts = {a: begin(members[a], spaces.Discrete(n), runs, generator) for a, n in sizes.items()}
        return lambda seen: np.stack([own_actions(act, seen, a) for a, act in acts.items()], -1)

    def chances(observed: Observed, agent: str) -> Array:
        if isinstance(member := members[agent], Stochastic):
            return member.fn(share(observed, agent, sizes))
        assert not isinstance(member, Stateful)
        return 1.0 * (own_actions(member, observed, agent)[:, None] == np.arange(sizes[agent]))

    if any(isinstance(member, Stateful) for member in members.values()):
        return stateful(together)
    if any(isinstance(member, Stochastic) for member in members.values()):
        return _independent(lambda seen: [chances(seen, a) for a in sizes], list(sizes.values()))
    return together(0, np.random.default_rng(0))
