"""Stable-Baselines3 has a vector interface of its own, and refuses Gymnasium's."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode

from perishgym.envs.interface import EnvInfo
from perishgym.envs.unwrapping import find_attribute
from perishgym.errors import InputError
from perishgym.models.arrays import Array

Indices = int | Sequence[int] | None


def _by_run(info: EnvInfo, count: int) -> list[EnvInfo]:
    """From Gymnasium's dictionary of arrays and masks to one dictionary for each run."""
    runs: list[EnvInfo] = [{} for _ in range(count)]
    for name, values in info.items():
        if not name.startswith(("_", "final_")):
            if isinstance(values, dict):
                values = _by_run(values, count)
            elif values.ndim == 1:
                values = values.tolist()
            for run, value, present in zip(
                runs, values, info.get(f"_{name}", [True] * count), strict=True
            ):
                if present:
                    run[name] = value
    return runs


class Sb3Batch:
    """The methods of a Stable-Baselines3 `VecEnv`, over a Gymnasium vector environment."""

    def __init__(self, envs: Any):
        if envs.metadata.get("autoreset_mode") != AutoresetMode.SAME_STEP:
            raise InputError('Stable-Baselines3 needs make_vec(..., autoreset_mode="SameStep").')
        self.envs = envs
        self._seeds: list[int | None] = [None]

    def reset(self) -> Any:
        seed, self._seeds = self._seeds[0], [None] * self.envs.num_envs
        observation, info = self.envs.reset(seed=seed)
        self.reset_infos = _by_run(info, self.envs.num_envs)
        return observation

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observation, reward, terminated, truncated, info = self.envs.step(self._actions)
        done = terminated | truncated
        infos = _by_run(info, len(done))
        for i in np.flatnonzero(done):
            infos[i]["terminal_observation"] = info["final_obs"][i]
            infos[i]["TimeLimit.truncated"] = bool(truncated[i] and not terminated[i])
        return observation, reward.astype("float32"), done, infos

    def close(self) -> None:
        self.envs.close()

    def _count(self, indices: Indices) -> int:
        return int(self.envs.num_envs if indices is None else np.size(indices))

    def get_attr(self, attr_name: str, indices: Indices = None) -> list[Any]:
        return [find_attribute(self.envs, attr_name)] * self._count(indices)

    def set_attr(self, attr_name: str, value: object, indices: Indices = None) -> None:
        setattr(self.envs.unwrapped, attr_name, value)

    def env_method(
        self, method_name: str, *args: object, indices: Indices = None, **kwargs: object
    ) -> Any:
        """Calls the batch's method, such as `action_masks`, which has a result for each run."""
        results = find_attribute(self.envs, method_name)(*args, **kwargs)
        return list(results if indices is None else results[np.atleast_1d(indices)])

    def env_is_wrapped(self, wrapper_class: type, indices: Indices = None) -> list[bool]:
        return [False] * self._count(indices)


def to_sb3(envs: Any) -> Any:
    """Give a batch of environments the vector interface of Stable-Baselines3.

    Args:
        envs: the result of `gymnasium.make_vec(..., autoreset_mode="SameStep")`.

    Returns:
        A `VecEnv`.
    """
    from stable_baselines3.common.vec_env import VecEnv

    batch = type("Sb3VecEnv", (Sb3Batch, VecEnv), {"__module__": __name__})(envs)
    VecEnv.__init__(batch, envs.num_envs, envs.single_observation_space, envs.single_action_space)
    return batch
