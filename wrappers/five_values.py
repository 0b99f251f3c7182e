"""The `step` of gymnax before 1.0, which rejax and PureJaxRL expect."""

from typing import Any

from perishgym.errors import InputError
from perishgym.models.arrays import Array


class FiveValueStep:
    """A gymnax environment whose `step` returns `(observation, state, reward, done, info)`.

    `done` joins a true end and a time limit. `info` still tells them apart, as `"terminated"` and
    `"truncated"`. Apply this wrapper last.

    Args:
        env: a gymnax environment, from `perishgym.make`.
    """

    def __init__(self, env: Any):
        if not hasattr(env, "step_env"):
            raise InputError("FiveValueStep takes a gymnax environment, from perishgym.make.")
        self.env = env

    def __getattr__(self, name: str) -> Any:
        if name == "env":  # while it is being copied
            raise AttributeError(name)
        return getattr(self.env, name)

    def step(self, key: Array, state: Any, action: Array, params: Any = None) -> tuple[Any, ...]:
        """One period, with a reset if the episode ends.

        Args:
            key: a JAX random key.
            state: the environment's state, from `reset` or the last step.
            action: one action of the action space.
            params: the environment's parameters. By default, its `default_params`.

        Returns:
            `(observation, state, reward, done, info)`.
        """
        *results, terminated, truncated, info = self.env.step(key, state, action, params)
        return *results, terminated | truncated, info
