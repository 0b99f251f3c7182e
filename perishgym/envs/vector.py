"""The Gymnasium vector environment: one compiled step for the whole batch, NumPy out."""

from collections.abc import Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perishgym.envs import interface, rendering
from perishgym.envs.budget import Budget, Budgeted
from perishgym.envs.dispatch import LowLatencyJit
from perishgym.envs.interface import EnvInfo
from perishgym.envs.single import InventoryEnv, check_render_mode, starting_state
from perishgym.errors import InputError, check_name
from perishgym.models import fields
from perishgym.models.arrays import Array, Columns, stack
from perishgym.models.base import Model
from perishgym.models.compiled import Stepper, run_keys, select
from perishgym.models.decisions import example_info, has_limit, limits
from perishgym.models.registry import build
from perishgym.models.tracing import traceable

_NO_LIMIT = 2**31 - 1
_MODES = {mode.value: mode for mode in AutoresetMode}


class _Rows:
    """Where everything lies in the one array of 32-bit rows that a step takes and returns.

    A step is mostly overhead for each array that crosses between the host and XLA.
    """

    # The time is −1 where the next step only resets. The clock counts on through automatic resets.
    TIME, CLOCK, ENDING, REWARD = range(4)
    TERMINATED, TRUNCATED = 1, 2  # the bits of the ending

    def __init__(self, model: Model, same_step: bool):
        self.same_step, size = same_step, len(model.highs)
        self.limits = slice(4, first := 4 + len(model.action_sizes))
        self.state = slice(first, first + size)
        self.reached = slice(first + size, first + 2 * size) if same_step else self.state
        self.info: dict[str, int | slice] = {}
        row = self.reached.stop
        for name, value in example_info(model).items():
            self.info[name] = slice(row, row + len(value)) if isinstance(value, tuple) else row
            row += len(value) if isinstance(value, tuple) else 1
        self.count = row


def _step(
    model: Model,
    at: _Rows,
    limit: int,
    history: np.ndarray | None,
    keys: Array,
    rows: Array,
    actions: Array,
) -> Array:
    time, state = rows[at.TIME], tuple(rows[at.state].view(model.state_dtype))
    stepper, resetting, clock = Stepper(traceable(model)), time < 0, rows[at.CLOCK]
    model = stepper.model
    demand = None if history is None else jnp.asarray(history)[time % len(history)]
    action = interface.from_space(model, actions)
    after, reward, info = stepper.step(state, action, stepper.draw(keys, clock, demand))
    ending = at.TERMINATED * model.ended(after) + at.TRUNCATED * (time + 1 >= limit)
    ending = jnp.where(resetting, 0, ending).astype("int32")
    restart = ending > 0 if at.same_step else resetting
    shown = select(restart, stepper.start(keys, clock + 1), after)
    time = jnp.where(restart, 0, jnp.where(ending > 0, -1, time + 1))
    largest = (jnp.full_like(time, most) for most in limits(jnp, model, shown))
    reward, *flows = (jnp.where(resetting, 0, value.T) for value in (reward, *info.values()))
    reached = after if at.same_step else ()
    parts = time, clock + 1, ending, reward, *largest, *shown, *reached, *flows
    return jnp.vstack([row.view("int32") for row in parts])


def _masks_by_limit(size: int) -> Array:
    """`[largest choice, choice]`: every mask of one decision, in the type that `Space.sample`
    takes. The rows overlap in memory, so a decision may have any size."""
    line = np.repeat(np.array([1, 0], "int8"), [size, size - 1])
    return np.lib.stride_tricks.sliding_window_view(line, size)[::-1]


def _masks(names: Collection[str], present: Array) -> EnvInfo:
    masks = np.empty((len(names), len(present)), bool)
    masks[:] = present
    return {f"_{name}": mask for name, mask in zip(names, masks, strict=True)}


class InventoryVectorEnv(Budgeted, VectorEnv[Array, Array, Array]):
    """What `gymnasium.make_vec("perishgym/...")` builds.

    For wrappers, `state` holds the unwrapped states, `reached` those that the last step led to
    before any reset, and `resetting` where an episode has ended and awaits its reset.
    `last_action` is what the last step was given.
    """

    metadata = InventoryEnv.metadata

    def __init__(
        self,
        family: type[Model] | Model,
        /,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        demand_history: ArrayLike | None = None,
        step_budget: str | None = None,
        **keywords: Any,
    ):
        self.model = model = family if isinstance(family, Model) else build(family, **keywords)
        self.interface = spaces = interface.interface_of(model)
        self.num_envs = fields.whole(1, 10**8)("num_envs", num_envs)
        self.single_observation_space = spaces.observation_space
        self.single_action_space = spaces.action_space
        self.observation_space = batch_space(spaces.observation_space, num_envs)
        self.action_space = batch_space(spaces.action_space, num_envs)
        self.render_mode = check_render_mode(render_mode)
        name = getattr(autoreset_mode, "value", autoreset_mode)
        self.autoreset_mode = mode = _MODES[check_name("autoreset_mode", name, _MODES)]
        self.metadata = self.metadata | {"autoreset_mode": mode}
        self.observation_names = spaces.names
        self.history = interface.check_history(model, demand_history)
        self.budget = None if step_budget is None else Budget(step_budget)
        limit = _NO_LIMIT if max_episode_steps in (None, -1) else max_episode_steps
        limit = fields.whole(1, _NO_LIMIT)("max_episode_steps", limit)
        limit = limit if self.history is None else min(limit, len(self.history))
        self._rows = _Rows(model, mode == AutoresetMode.SAME_STEP)
        self._step = LowLatencyJit(partial(_step, model, self._rows, limit, self.history))
        self._has_limit = has_limit(model)
        self._mask_tables = [_masks_by_limit(size) for size in model.action_sizes]
        self._carry: Any = None
        self._keys: Any = None

    def action_masks(self) -> Array:
        """True for each choice that no limit cuts; for several decisions, end to end."""
        return interface.action_mask(np, self.model, self.state, (self.num_envs,))

    def _observed(self, info: EnvInfo, largest: Columns | None = None) -> tuple[Array, EnvInfo]:
        if self._has_limit:
            largest = largest or tuple(
                np.full(self.num_envs, most, int) for most in limits(np, self.model, self.state)
            )
            masks = [table[most] for table, most in zip(self._mask_tables, largest, strict=True)]
            info["action_mask"] = masks[0] if len(masks) == 1 else np.hstack(masks)
            info["_action_mask"] = np.ones(self.num_envs, bool)
        return stack(np, self.state, (self.num_envs,)), info

    def _new_keys(self, seed: Any) -> Array:
        count = self.num_envs
        if np.ndim(seed) == 0:
            super().reset(seed=None if seed is None else int(np.asarray(seed)))
            return run_keys(self.np_random, count)
        seeds = fields.listed(fields.optional(fields.whole(0, 2**53)), count)("seed", seed)
        super().reset(seed=seeds[0])
        return np.hstack([run_keys(self.np_random if s is None else s, 1) for s in seeds])

    def reset(
        self, *, seed: int | list[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, EnvInfo]:
        """`options` may hold a first `"state"`, and a `"reset_mask"` of the runs to reset."""
        count, model, options = self.num_envs, self.model, dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", np.ones(count, bool)))
        if chosen.shape != (count,) or chosen.dtype != bool:
            fields.refuse("reset_mask", f"an array of {count} booleans", chosen)
        if self._carry is None and not chosen.all():
            raise InputError("Reset the whole batch once, before a part of it.")
        given, keys = starting_state(model, options), self._new_keys(seed)
        first = given or Stepper(traceable(model)).start(keys)
        self.place(tuple(np.full(count, entry) for entry in first), keys, chosen)
        return self._observed({})

    def place(self, state: Columns, keys: Array, chosen: Array) -> None:
        """Start the `chosen` runs anew, in these states and with these random keys."""
        at, dtype = self._rows, self.model.state_dtype
        rows = np.zeros((at.count, self.num_envs), "int32")
        rows.view(dtype)[at.state] = np.reshape(state, (-1, self.num_envs))
        if not chosen.all():
            rows, keys = np.where(chosen, rows, self._carry), np.where(chosen, keys, self._keys)
        self.state = self.reached = tuple(rows.view(dtype)[at.state])
        self.resetting = rows[at.TIME] < 0
        self._carry, self._keys = jax.device_put((rows, keys))

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, EnvInfo]:
        if self._carry is None:
            raise InputError("Call reset before step.")
        if self.autoreset_mode == AutoresetMode.DISABLED and self.resetting.any():
            raise InputError('An episode has ended. Call reset(options={"reset_mask": ended}).')
        actions = interface.check_actions(self.single_action_space, actions, (self.num_envs,))
        self.last_action = interface.from_space(self.model, actions)
        if self.budget:
            self.budget.spend(int((~self.resetting).sum()))
        self._carry, at = self._step(self._keys, self._carry, actions), self._rows
        # While XLA works, make the views of the rows that it will fill.
        rows = np.empty((at.count, self.num_envs), "int32")
        floats, states = rows.view("float32"), rows.view(self.model.state_dtype)
        flows = {name: floats[place].T for name, place in at.info.items()}
        info, ending = flows | _masks(flows, ~self.resetting), rows[at.ENDING]
        state, reached = tuple(states[at.state]), tuple(states[at.reached])
        rows[:] = self._step.wait_for(self._carry)
        self.state, self.reached, done = state, reached, ending > 0
        if not at.same_step:
            self.resetting = done
        elif done.any():
            final = {
                "final_obs": stack(np, self.reached, done.shape),
                "final_info": flows | _masks(flows, done),
            }
            info |= final | _masks(final, done)
        observation, info = self._observed(info, tuple(rows[at.limits]))
        terminated, truncated = ending & at.TERMINATED > 0, ending >= at.TRUNCATED
        return observation, floats[at.REWARD].astype(float), terminated, truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        states = stack(np, self.state, (self.num_envs,))
        return tuple(rendering.render(self.model, tuple(s), self.render_mode) for s in states)
