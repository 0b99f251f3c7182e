"""Any object with Stable-Baselines3's `predict`, as a `Player`. It takes its likeliest action."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from perishgym.envs.unwrapping import Unwrapped, beneath, is_transparent, unwrap
from perishgym.errors import InputError
from perishgym.evaluation.players import Act, Player, count_of, plain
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


def _check_wrappers(agent: Any, env: Unwrapped) -> None:
    try:
        trained = unwrap(_trained_in(agent))
    except InputError:  # a loaded agent, or one whose environments live in other processes
        return
    if trained.changes_view and not env.changes_view:
        inner, own = trained.wrappers[-1], env.interface
        prefix = "single_" * hasattr(inner, "single_action_space")
        shown = tuple(getattr(inner, f"{prefix}{kind}_space") for kind in ("observation", "action"))
        if shown != (own.observation_space, own.action_space):
            raise InputError(
                "This agent was trained through wrappers that the environment lacks. Pass the "
                "wrapped environment; in `benchmark`, return (wrapped_env, agent)."
            )


def _frame_stack(wrapper: Any) -> Callable[[Any], Any]:
    stacked, frames = wrapper.stacked_obs, None

    def push(observations: Any) -> Any:
        nonlocal frames
        count = count_of(observations)
        if frames is not None:
            return frames.update(observations, np.zeros(count, bool), [{}] * count)[0]
        order = "first" if getattr(stacked, "channels_first", False) else "last"
        frames = type(stacked)(count, stacked.n_stack, stacked.observation_space, order)
        return frames.reset(observations)

    return push


def through(wrappers: list[Any], player: Player) -> Player:
    """`player` behind wrappers of a `VecEnv`. `VecNormalize` only applies its statistics."""
    for wrapper in wrappers:
        if not (hasattr(wrapper, "normalize_obs") or hasattr(wrapper, "stacked_obs")):
            raise InputError(
                f"Cannot apply the VecEnv wrapper {type(wrapper).__name__}. Apply it inside your "
                "policy, or use a Gymnasium wrapper in its place."
            )

    def behind(act: Any) -> Act:
        steps = [getattr(w, "normalize_obs", None) or _frame_stack(w) for w in wrappers]

        def prepared(observations: Any, masks: Array) -> Array:
            for step in steps:
                observations = step(observations)
            return act(observations, masks)

        return prepared

    forgets = player.answer and all(hasattr(wrapper, "normalize_obs") for wrapper in wrappers)
    return Player(
        lambda *start: behind(player.begin(*start)),
        behind(player.answer) if forgets else None,
        player.stochastic,
        player.wants_masks,
    )


def predictor(agent: Any, env: Unwrapped, example: Callable[[bool], tuple[Any, Array]]) -> Player:
    """`example(wants_masks)` is what the environment shows at the start. An answer to it tells
    whether the agent is recurrent."""
    _check_wrappers(agent, env)
    accepted = inspect.signature(agent.predict).parameters
    anything = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
    wants_masks, recurrent = "action_masks" in accepted, False

    def predict(observations: Any, masks: Array, state: Any = None, first: bool = True) -> Any:
        starts = np.full(count_of(observations), first)
        options = {"state": state, "episode_start": starts, "deterministic": True}
        options = {name: value for name, value in options.items() if anything or name in accepted}
        result = agent.predict(
            observations, **options, **{"action_masks": masks} if wants_masks else {}
        )
        return result if isinstance(result, tuple) else (result, None)

    def begin(count: int, generator: np.random.Generator) -> Act:
        state, first = None, True

        def act(observations: Any, masks: Array) -> Array:
            nonlocal state, first, recurrent
            actions, state = predict(observations, masks, state, first)
            first, recurrent = False, state is not None
            return actions

        return act

    wrappers = env.sb3_wrappers or _vec_wrappers(agent)
    remembering = through(wrappers, Player(begin, wants_masks=wants_masks))
    remembering.begin(2, np.random.default_rng(0))(*example(wants_masks))
    forgetting = plain(lambda *shown: predict(*shown)[0], wants_masks)
    player = remembering if recurrent else through(wrappers, forgetting)
    return replace(player, slow=player.answer is None)
