"""Applies a `Transform` to whichever kind of environment it is given."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space

from perishgym.envs.interface import check_actions, interface_of
from perishgym.envs.unwrapping import unwrap
from perishgym.errors import InputError
from perishgym.models.arrays import Array, Info, State
from perishgym.wrappers.transform import Transform


def _arrays(state: State) -> State:
    return tuple(np.asarray(entry) for entry in state)


class SingleAdapter(gymnasium.Wrapper[Any, Any, Any, Any]):
    def __init__(self, env: Any, transform: Transform):
        super().__init__(env)
        self.perishgym_transform, self._core = transform, env.unwrapped
        self.observation_space = transform.outer.observation_space
        self.action_space = transform.outer.action_space
        self._memory = transform.first_memory(np, self._core.model, ())

    def _shown(self, observation: Array) -> Array:
        state = _arrays(self._core.state)
        return self.perishgym_transform.observation(np, self._core.model, state, observation)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._memory = self.perishgym_transform.first_memory(np, self._core.model, ())
        return self._shown(observation), info

    def step(self, action: Any) -> tuple[Array, float, bool, bool, Info]:
        transform, model, state = (
            self.perishgym_transform,
            self._core.model,
            _arrays(self._core.state),
        )
        action = transform.action(np, model, state, check_actions(self.action_space, action))
        observation, reward, terminated, truncated, info = self.env.step(action[()])
        reward = transform.reward(np, model, state, _arrays(self._core.state), reward, info)
        self._memory, added = transform.record(np, self._memory, info)
        return self._shown(observation), float(reward), terminated, truncated, info | added


class VectorAdapter(VectorWrapper):
    def __init__(self, env: Any, transform: Transform):
        super().__init__(env)
        self.perishgym_transform, self._core = transform, env.unwrapped
        self.single_observation_space = transform.outer.observation_space
        self.single_action_space = transform.outer.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._memory = self._blank = transform.first_memory(np, self._core.model, (self.num_envs,))

    def _shown(self, state: State, observation: Array) -> Array:
        return self.perishgym_transform.observation(np, self._core.model, state, observation)

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, Info]:
        observation, info = self.env.reset(seed=seed, options=options)
        self._memory = self._blank
        return self._shown(self._core.state, observation), info

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        transform, core = self.perishgym_transform, self._core
        actions = check_actions(self.single_action_space, actions, (self.num_envs,))
        state, stepped = core.state, ~core.resetting
        actions = transform.action(np, core.model, state, actions)
        observation, reward, terminated, truncated, info = self.env.step(actions)
        reward = stepped * transform.reward(np, core.model, state, core.reached, reward, info)
        memory, added = transform.record(np, self._memory, info)
        going_on = stepped & ~(terminated | truncated)
        self._memory = {name: (total.T * going_on).T for name, total in memory.items()}
        info |= added | {f"_{name}": stepped.copy() for name in added}
        if "final_obs" in info:
            info["final_obs"] = self._shown(core.reached, info["final_obs"])
            info["final_info"] |= added | {f"_{name}": info["_final_info"] for name in added}
        return (
            self._shown(core.state, observation),
            reward.astype(float),
            terminated,
            truncated,
            info,
        )


def wrap(env: Any, kind: type[Transform], **options: Any) -> Any:
    model, transforms, core = unwrap(env)
    if core is None or isinstance(env, tuple) or hasattr(core, "joint_policy"):
        raise InputError("A wrapper takes a Gymnasium, Gymnasium vector or gymnax environment.")
    transform = kind(model, transforms[-1].outer if transforms else interface_of(model), **options)
    if isinstance(env, VectorEnv):
        return VectorAdapter(env, transform)
    if isinstance(env, gymnasium.Env):
        return SingleAdapter(env, transform)

    from perishgym.wrappers.gymnax_adapter import GymnaxAdapter

    return GymnaxAdapter(env, transform)
