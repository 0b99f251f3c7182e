"""Any object with Stable-Baselines3's `predict`, as a policy. It takes its likeliest action."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium import spaces

from perishgym.envs.unwrapping import Unwrapped, beneath, is_transparent, unwrap
from perishgym.errors import InputError
from perishgym.evaluation.adapters.policies import (
    Act,
    Observed,
    ObservingPolicy,
    Stateful,
    Stochastic,
    begin,
    stateful,
)
from perishgym.evaluation.adapters.torch_modules import to_numpy
from perishgym.models.arrays import Array


def _trained_in(agent: Any) -> Any:
    return agent.get_env() if hasattr(agent, "get_env") else None


def _vec_wrappers(agent: Any) -> list[Any]:
    """Those that the agent was trained through, innermost first."""
    found, env = list[Any](), _trained_in(agent)
    while "venv" in getattr(env, "__dict__", {}):
        found = found if is_transparent(env) else [env, *found]
        env = beneath(env)
    if not found and hasattr(agent, "get_vec_normalize_env"):
        found = [env for env in [agent.get_vec_normalize_env()] if env is not None]
    return found


def _check_wrappers(agent: object, env: Unwrapped) -> None:
    try:
        trained = unwrap(_trained_in(agent))
    except InputError:  # a loaded agent, or one whose environments live in other processes
        return
    if trained.changes_interface and not env.changes_interface:
        inner, own = trained.wrappers[-1], env.interface
        prefix = "single_" * hasattr(inner, "single_action_space")
        shown = tuple(getattr(inner, f"{prefix}{kind}_space") for kind in ("observation", "action"))
        if shown != (own.observation_space, own.action_space):
            raise InputError(
                "This agent was trained through wrappers that the environment lacks. Pass the "
                "wrapped environment; in `benchmark`, return (wrapped_env, agent)."
            )


def _frame_stack(wrapper: Any, count: int) -> Callable[[Any], Any]:
    stacked, frames = wrapper.stacked_obs, None

    def push(observations: Any) -> Any:
        nonlocal frames
        if frames is not None:
            return frames.update(observations, np.zeros(count, bool), [{}] * count)[0]
        order = "first" if getattr(stacked, "channels_first", False) else "last"
        frames = type(stacked)(count, stacked.n_stack, stacked.observation_space, order)
        return frames.reset(observations)

    return push


def through(
    wrappers: list[Any], policy: ObservingPolicy, space: spaces.Space[Any]
) -> ObservingPolicy:
    """`policy` behind wrappers of a `VecEnv`. `VecNormalize` only applies its statistics."""
    for wrapper in wrappers:
        if not (hasattr(wrapper, "normalize_obs") or hasattr(wrapper, "stacked_obs")):
            raise InputError(
                f"Cannot apply the VecEnv wrapper {type(wrapper).__name__}. Apply it inside your "
                "policy, or use a Gymnasium wrapper in its place."
            )

    def behind(act: Act, runs: int = 0) -> Act:
        steps = [getattr(w, "normalize_obs", None) or _frame_stack(w, runs) for w in wrappers]

        def prepared(observed: Observed) -> Array:
            for step in steps:
                observed = observed._replace(observations=step(observed.observations))
            return act(observed)

        return prepared

    if not wrappers:
        return policy
    if isinstance(policy, Stateful) or not all(hasattr(w, "normalize_obs") for w in wrappers):
        return stateful(lambda runs, generator: behind(begin(policy, space, runs, generator), runs))
    return Stochastic(behind(policy.fn)) if isinstance(policy, Stochastic) else behind(policy)


def predictor(
    agent: Any, env: Unwrapped, space: spaces.Space[Any], example: Observed
) -> ObservingPolicy:
    """An answer to the `example` tells whether the agent is recurrent."""
    _check_wrappers(agent, env)
    accepted, recurrent = inspect.signature(agent.predict).parameters, False
    anything = any(each.kind is each.VAR_KEYWORD for each in accepted.values())

    def predict(
        memory: tuple[object, bool], observed: Observed, key: Array | None = None
    ) -> tuple[tuple[object, bool], Array]:
        """The memory is the agent's state, and whether the runs have only just begun."""
        nonlocal recurrent
        starts = np.full(observed.runs, memory[1])
        options = {"state": memory[0], "episode_start": starts, "deterministic": True}
        options = {name: value for name, value in options.items() if anything or name in accepted}
        if "action_masks" in accepted:
            options["action_masks"] = observed.masks()
        result = agent.predict(observed.observations, **options)
        actions, state = result if isinstance(result, tuple) else (result, None)
        recurrent = state is not None
        return (state, False), to_numpy(actions)

    wrappers = env.sb3_wrappers or _vec_wrappers(agent)
    remembering = through(wrappers, Stateful(predict, lambda runs: (None, True)), space)
    begin(remembering, space, example.runs, np.random.default_rng(0))(example)
    if recurrent:
        return remembering
    return through(wrappers, lambda observed: predict((None, True), observed)[1], space)
