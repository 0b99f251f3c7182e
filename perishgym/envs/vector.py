"""The Gymnasium vector environment: one compiled step for the whole batch, NumPy out."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from perishgym.envs import interface, rendering
from perishgym.envs.single import check_render_mode, starting_state
from perishgym.errors import InputError, check_name
from perishgym.models import fields
from perishgym.models.arrays import Array, Info, stack
from perishgym.models.base import Model
from perishgym.models.chance import AtMean
from perishgym.models.compiled import Stepper, run_keys, select
from perishgym.models.registry import build
from perishgym.models.tracing import traceable

_NO_LIMIT = 2**31 - 1
_MODES = {"NextStep": AutoresetMode.NEXT_STEP, "SameStep": AutoresetMode.SAME_STEP}


def _step(
    model: Model,
    same_step: bool,
    limit: int,
    history: Array,
    keys: Array,
    carry: Any,
    orders: Array,
) -> tuple[Any, Array]:
    """Returns one array of rows, which crosses to the host much faster than many arrays would:
    reward, terminated, truncated, the state shown, the state reached, and `info`."""
    clock, time, state = carry
    stepper, resetting = Stepper(model), time < 0
    demand = None if history is None else jnp.asarray(history)[time % len(history)]
    action = interface.to_action(model, orders)
    after, reward, info = stepper.step(state, action, stepper.draw(keys, clock, demand))
    terminated, truncated = model.ended(after) & ~resetting, (time + 1 >= limit) & ~resetting
    done = terminated | truncated
    restart = done if same_step else resetting
    shown = select(restart, stepper.start(keys, clock + 1), after)
    time = jnp.where(restart, 0, jnp.where(done, -1, time + 1))
    reward, *flows = (jnp.where(resetting, 0, value.T) for value in (reward, *info.values()))
    rows = reward, terminated, truncated, *shown, *after, *flows
    return (clock + 1, time, shown), jnp.vstack(rows, dtype="float32")


def _info_rows(model: Model) -> dict[str, Any]:
    """Where each key of `info` lies among the rows that `_step` returns."""
    places: dict[str, Any] = {}
    row = 3 + 2 * len(model.highs)
    for name, value in model.step(np, model.starts()[0], 0, AtMean(np, model.chances))[2].items():
        places[name] = slice(row, row + len(value)) if isinstance(value, tuple) else row
        row += len(value) if isinstance(value, tuple) else 1
    return places


def _with_masks(info: Info, present: Array) -> Info:
    masks = np.empty((len(info), len(present)), bool)
    masks[:] = present
    return info | {f"_{name}": mask for name, mask in zip(info, masks, strict=True)}


class InventoryVectorEnv(VectorEnv[Array, Array, Array]):
    """What `gymnasium.make_vec("perishgym/...")` builds.

    For wrappers, `state` holds the unwrapped states, `reached` those that the last step led to
    before any reset, and `resetting` where the next step is only a reset.
    """

    def __init__(
        self,
        family: type[Model],
        /,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        demand_history: Any = None,
        **keywords: Any,
    ):
        self.model = model = build(family, **keywords)
        self.interface = spaces = interface.interface_of(model)
        self.num_envs = fields.whole(1, 10**8)("num_envs", num_envs)
        self.single_observation_space = spaces.observation_space
        self.single_action_space = spaces.action_space
        self.observation_space = batch_space(spaces.observation_space, num_envs)
        self.action_space = batch_space(spaces.action_space, num_envs)
        self.render_mode = check_render_mode(render_mode)
        name = getattr(autoreset_mode, "value", autoreset_mode)
        mode = _MODES[check_name("autoreset_mode", name, _MODES)]
        self.metadata = {
            "render_modes": rendering.RENDER_MODES,
            "render_fps": 4,
            "autoreset_mode": mode,
        }
        self.history = interface.check_history(model, demand_history)
        limit = _NO_LIMIT if max_episode_steps in (None, -1) else max_episode_steps
        limit = fields.whole(1, _NO_LIMIT)("max_episode_steps", limit)
        limit = limit if self.history is None else min(limit, len(self.history))
        self.same_step = mode == AutoresetMode.SAME_STEP
        self._traced, self._places = traceable(model), _info_rows(model)
        self._step = jax.jit(partial(_step, self._traced, self.same_step, limit, self.history))
        self._masks = interface.masks_by_room(model) if interface.has_limit(model) else None
        self._carry: Any = None

    def action_masks(self) -> Array:
        """True for each order that no limit cuts."""
        return interface.action_mask(np, self.model, self.state, (self.num_envs,))

    def _observed(self, info: Info) -> tuple[Array, Info]:
        if self._masks is not None:
            room = np.asarray(self.model.room(np, self.state), np.intp)
            info["action_mask"] = self._masks.take(room, 0)
            info["_action_mask"] = np.ones(self.num_envs, bool)
        return stack(np, self.state, (self.num_envs,)), info

    def reset(
        self, *, seed: int | list[int] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, Info]:
        count = self.num_envs
        if seed is None or np.ndim(seed) == 0:
            super().reset(seed=None if seed is None else int(np.asarray(seed)))
            keys = run_keys(self.np_random, count)
        else:
            seeds = fields.listed(fields.whole(0, 2**53), count)("seed", seed)
            super().reset(seed=seeds[0])
            keys = np.concatenate([run_keys(each, 1) for each in seeds], 1)
        first = starting_state(self.model, options) or Stepper(self._traced).start(keys)
        self.state = tuple(np.full(count, entry, self.model.state_dtype) for entry in first)
        self.reached, self.resetting = self.state, np.zeros(count, bool)
        self._keys = jax.device_put(keys)
        self._carry = jax.device_put((np.int32(0), np.zeros(count, "int32"), self.state))
        return self._observed({})

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        if self._carry is None:
            raise InputError("Call reset before step.")
        orders = interface.check_actions(self.single_action_space, actions, (self.num_envs,))
        self._carry, output = self._step(self._keys, self._carry, orders)
        rows, size = np.array(output), len(self.state)
        self.state, self.reached = tuple(rows[3 : 3 + size]), tuple(rows[3 + size : 3 + 2 * size])
        reward, terminated, truncated = rows[0].astype(float), rows[1] > 0, rows[2] > 0
        flows = {name: rows[place].T for name, place in self._places.items()}
        info, done = _with_masks(flows, ~self.resetting), terminated | truncated
        if not self.same_step:
            self.resetting = done
        elif done.any():
            final_obs = stack(np, self.reached, done.shape)
            info |= _with_masks(
                {"final_obs": final_obs, "final_info": _with_masks(flows, done)}, done
            )
        observation, info = self._observed(info)
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        states = stack(np, self.state, (self.num_envs,))
        return tuple(rendering.render(self.model, tuple(s), self.render_mode) for s in states)
