"""From anything that stands for an environment to its model and its wrappers."""

import os
from typing import Any, NamedTuple

import gymnasium
from gymnasium.vector import VectorWrapper

from perishgym.errors import InputError
from perishgym.models.base import Model
from perishgym.models.model_file import open_model

# These change neither what a policy sees, nor what it does, nor the dynamics.
_TRANSPARENT = {
    "Autoreset",
    "DictInfoToList",
    "HumanRendering",
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}


class Unwrapped(NamedTuple):
    model: Model
    transforms: list[Any]  # innermost first
    core: Any


def unwrap(env: Any) -> Unwrapped:
    """`env` is a Gymnasium, gymnax or PettingZoo environment, the pair that `perishgym.make`
    returns, a family's name, or a model file."""
    if isinstance(env, str | os.PathLike):
        env = open_model(env)
    if isinstance(env, Model):
        return Unwrapped(env, [], None)
    params = None
    if isinstance(env, tuple) and len(env) == 2:
        env, params = env
    transforms: list[Any] = []
    while True:
        kind, own = type(env), getattr(env, "__dict__", {})
        if "perishgym_transform" in own:
            transforms.insert(0, env.perishgym_transform)
        elif isinstance(own.get("model"), Model):
            model = env.model if params is None else env.model_with(params)
            return Unwrapped(model, transforms, env)
        elif not (isinstance(env, gymnasium.Wrapper | VectorWrapper) or "_env" in own):
            raise InputError(f"Expected a perishgym environment, not {kind.__name__}.")
        elif kind.__name__ not in _TRANSPARENT:
            raise InputError(
                f"Cannot tell what the wrapper {kind.__name__} does to the problem. Pass the "
                "environment without it, and apply it inside your policy; or use the wrappers "
                "in perishgym.wrappers."
            )
        env = env.env


def model_of(env: Any) -> Model:
    return unwrap(env).model
