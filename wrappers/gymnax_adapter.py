"""Applies a `Transform` to a gymnax environment. Kept apart, since gymnax is slow to import."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp

from perishgym.envs.gymnax_env import EnvState, GymnaxEnv, clip
from perishgym.models.arrays import Array, Arrays, Columns
from perishgym.wrappers.transform import Transform, checked_mask


class GymnaxAdapter(GymnaxEnv):
    def __init__(self, env: GymnaxEnv, transform: Transform, options: Mapping[str, object]):
        for name, value in vars(env).items():
            setattr(self, name, value)
        self.env, self.perishgym_transform, self.interface = env, transform, transform.outer

    @property
    def unwrapped(self) -> GymnaxEnv:
        return self.env.unwrapped

    def get_obs(self, state: EnvState, params: Any = None, key: Array | None = None) -> Array:
        model = self.traced_model(params or self.default_params)
        inner = self.env.get_obs(state, params)
        return self.perishgym_transform.observation(jnp, model, state.entries, inner)

    def action_mask(self, state: EnvState) -> Array:
        inner = self.env.action_mask(state)
        return checked_mask(self.perishgym_transform.mask(jnp, self.model, state.entries, inner))

    def reset_env(self, key: Array, params: Any) -> tuple[Array, EnvState]:
        state = self.env.reset_env(key, params)[1]
        memory = self.perishgym_transform.first_memory(jnp, self.model, ())
        return self.get_obs(state, params), replace(state, memory=(memory, state.memory))

    def _inner_action(self, state: EnvState, action: Array, params: Any) -> Array:
        action, model = clip(self.interface.action_space, action), self.traced_model(params)
        return self.perishgym_transform.action(jnp, model, state.entries, action)

    def model_action(self, state: EnvState, action: Array, params: Any) -> Columns:
        return self.env.model_action(state, self._inner_action(state, action, params), params)

    def step_env(
        self, key: Array, state: EnvState, action: Array, params: Any
    ) -> tuple[Array, EnvState, Array, Array, Arrays]:
        transform, model = self.perishgym_transform, self.traced_model(params)
        memory, beneath = state.memory
        action = self._inner_action(state, action, params)
        _, after, reward, terminated, info = self.env.step_env(
            key, replace(state, memory=beneath), action, params
        )
        chosen = self.env.model_action(state, action, params)
        changed = transform.reward(jnp, model, state.entries, chosen, after.entries, reward)
        memory, added = transform.record(jnp, memory, info)
        after = replace(after, memory=(memory, after.memory))
        return (
            self.get_obs(after, params),
            after,
            jnp.asarray(changed, "float32"),
            terminated,
            info | added,
        )
