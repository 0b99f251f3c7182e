"""The kinds of policy that users bring, each as a `Player` on what the environment shows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from gymnasium import spaces

from perishgym.envs.interface import all_choices
from perishgym.errors import InputError
from perishgym.models.arrays import Array
from perishgym.policy import RecurrentPolicy

Act = Callable[[Any, Array], Array]
"""From a batch of observations, and their masks if they are wanted."""


@dataclass(frozen=True)
class Stochastic:
    """A policy that draws its action. It is scored exactly.

    Args:
        fn: maps a batch of observations to `[batch, action]` probabilities, in NumPy or JAX.
            With two products, the action is numbered as in `wrappers.FlattenAction`.
    """

    fn: Callable[[Any], Any]


@dataclass(frozen=True)
class Stateful:
    """A policy with a memory, such as a recurrent network or a frame stack. It is simulated.

    Args:
        fn: `fn(memory, observations, key)` returns `(memory, actions)`, in NumPy or JAX. `key` is
            new in each period, and both `jax.random` and `numpy.random.default_rng` take it.
        initial: `initial(count)` returns the first memory of `count` runs.
    """

    fn: Callable[[Any, Any, Any], tuple[Any, Any]]
    initial: Callable[[int], Any]


@dataclass(frozen=True)
class Player:
    """`begin(count, generator)` starts that many runs. `answer` exists where no memory is
    declared, and gives actions or, if `stochastic`, their probabilities. A `slow` one must be
    stepped through another library's network."""

    begin: Callable[[int, np.random.Generator], Act]
    answer: Act | None = None
    stochastic: bool = False
    wants_masks: bool = False
    slow: bool = False


def plain(answer: Act, wants_masks: bool = False) -> Player:
    return Player(lambda count, generator: answer, answer, wants_masks=wants_masks)


def count_of(observations: Any) -> int:
    if isinstance(observations, dict | tuple):
        return count_of(next(iter(getattr(observations, "values", lambda: observations)())))
    return len(observations)


def draw_from(probabilities: Array, generator: np.random.Generator) -> Array:
    """An index for each row."""
    passed = np.cumsum(probabilities, 1)
    return (passed <= passed[:, -1:] * generator.random((len(passed), 1))).sum(1)


def _checked(given: Any, count: int, choices: int) -> Array:
    chances = np.asarray(given, float)
    if chances.shape[:1] != (count,) or chances.size != count * choices:
        raise InputError(
            f"A Stochastic policy must return probabilities of shape {(count, choices)}, one for "
            f"each observation and action, not {chances.shape}."
        )
    chances = chances.reshape(count, choices)
    totals = chances.sum(1, keepdims=True)
    if not ((chances >= 0).all() and (abs(totals - 1) < 1e-3).all()):
        raise InputError(
            "A Stochastic policy must return probabilities: none below 0, and each row summing "
            "to 1. If these are logits, take their softmax."
        )
    return chances / totals


def _stochastic(fn: Act, space: spaces.Space[Any], wants_masks: bool = False) -> Player:
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
        raise InputError(f"Stochastic needs discrete actions, not {space}. Use Stateful to draw.")
    choices = all_choices(space)

    def answer(observations: Any, masks: Array) -> Array:
        return _checked(fn(observations, masks), count_of(observations), len(choices))

    def begin(count: int, generator: np.random.Generator) -> Act:
        return lambda *shown: choices[draw_from(answer(*shown), generator)]

    return Player(begin, answer, True, wants_masks)


def _stateful(policy: Stateful) -> Player:
    def begin(count: int, generator: np.random.Generator) -> Act:
        memory = policy.initial(count)

        def act(observations: Any, masks: Array) -> Array:
            nonlocal memory
            key = generator.integers(2**32, size=2, dtype="uint32")
            result = policy.fn(memory, observations, key)
            if not (isinstance(result, tuple) and len(result) == 2):
                raise InputError("The function of a Stateful must return (memory, actions).")
            memory, actions = result
            return actions

        return act

    return Player(begin)


def player_for(policy: Any, space: spaces.Space[Any]) -> Player:
    if isinstance(policy, Stochastic):
        return _stochastic(lambda observations, masks: policy.fn(observations), space)
    if isinstance(policy, RecurrentPolicy):
        policy = Stateful(policy.step, policy.initial)
    if isinstance(policy, Stateful):
        return _stateful(policy)
    if not callable(policy):
        raise InputError(
            "A policy is a callable from observations to actions, a Stochastic, a Stateful, or an "
            f"object with Stable-Baselines3's predict; not {policy!r}."
        )
    return plain(lambda observations, masks: policy(observations))


def team(members: list[Player], env: Any) -> Player:
    """One player for the central environment, from one for each agent of a PettingZoo one."""

    def together(acts: list[Any]) -> Act:
        def act(observations: Array, masks: Array) -> Array:
            pairs = zip(acts, env.split(observations).values(), strict=True)
            return np.stack([np.reshape(np.asarray(a(seen, None)), -1) for a, seen in pairs], -1)

        return act

    def joint(observations: Array, masks: Array) -> Array:
        chances = np.ones((len(observations), 1))
        for member, (agent, seen) in zip(members, env.split(observations).items(), strict=True):
            own = np.asarray(member.answer(seen, None))  # type: ignore[misc]
            if not member.stochastic:
                own = own.reshape(-1, 1) == all_choices(env.action_space(agent))
            chances = (chances[:, :, None] * own[:, None]).reshape(len(own), -1)
        return chances

    if any(member.answer is None for member in members):
        return Player(lambda *start: together([member.begin(*start) for member in members]))
    if any(member.stochastic for member in members):
        return _stochastic(joint, env.central.action_space)
    return plain(together([member.answer for member in members]))
