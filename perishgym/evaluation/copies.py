"""Other people's wrappers. Only running them tells what they do, so copies of them are run, around
an environment that starts where it is told to and logs its steps. The user's own stay untouched."""

import copy
from typing import Any, NamedTuple

import gymnasium
import jax
import numpy as np
from gymnasium.vector import VectorEnv

from perishgym.envs.single import InventoryEnv
from perishgym.envs.unwrapping import Unwrapped, beneath, find_attribute
from perishgym.envs.vector import InventoryVectorEnv
from perishgym.errors import InputError
from perishgym.models.arrays import Array, Info, State
from perishgym.models.compiled import run_keys


class Period(NamedTuple):
    """One step of the unwrapped environment."""

    action: Array
    reward: Array
    info: Info


def _refuse_change(wrappers: list[Any], what: str) -> InputError:
    names = " or ".join(dict.fromkeys(type(wrapper).__name__ for wrapper in wrappers))
    return InputError(f"The wrapper {names} {what}, so its problem is not the one that is scored.")


class _SingleCore(InventoryEnv):
    first: State
    log: list[Period]
    moved = False  # by a wrapper

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Info]:
        gymnasium.Env.reset(self, seed=seed)
        self.state = self.left = tuple(entry.item() for entry in self.first)
        return self._observed({})

    def step(self, action: Any) -> Any:
        self.moved |= self.state is not self.left
        result, self.left = super().step(action), self.state
        self.log.append(Period(np.array(action), result[1], dict(result[4])))
        return result


class _VectorCore(InventoryVectorEnv):
    first: State
    log: list[Period]

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[Array, Info]:
        if seed is not None:
            self._keys = run_keys(seed, self.num_envs)
        self.place(self.first, self._keys, np.ones(self.num_envs, bool))
        return self._observed({}, np.full(self.num_envs, self.model.room(np, self.state), int))

    def step(self, actions: Array) -> Any:
        result = super().step(actions)
        self.log.append(Period(np.array(actions), result[1].copy(), dict(result[4])))
        return result


class Copy:
    """One copy of a Gymnasium environment with its wrappers, which serves `width` runs."""

    def __init__(self, env: Unwrapped, core: Any):
        self._env, self.core, self._batched = env, core, isinstance(core, VectorEnv)
        self.width, self.top, core.log = core.num_envs if self._batched else 1, core, []
        for wrapper in env.wrappers:
            known = {id(env.core): core, id(env.model): env.model, id(beneath(wrapper)): self.top}
            try:
                self.top = copy.deepcopy(wrapper, known)
            except (TypeError, copy.Error) as error:
                raise InputError(
                    f"The wrapper {type(wrapper).__name__} must be copied to be scored, and cannot "
                    f"be ({error}). If it only records, pass the environment without it."
                ) from error
        self.action_space = getattr(self.top, "single_" * self._batched + "action_space")

    def _rows(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):  # a wrapper may reuse its buffer
            return np.array(value, ndmin=value.ndim + (not self._batched))
        return value if self._batched else jax.tree.map(lambda x: np.array(x)[None], value)

    def reset(self, state: State, seed: int | None = None) -> Any:
        self.core.first = state
        return self._rows(self.top.reset(seed=seed)[0])

    def step(self, actions: Array) -> Any:
        observation, _, terminated, *_ = self.top.step(actions if self._batched else actions[0])
        if getattr(self.core, "moved", False):
            raise _refuse_change(self._env.foreign, "changes the state")
        if (
            terminated is not False
            and np.any(terminated)
            and not np.any(self._env.model.ended(self.core.state))
        ):
            raise _refuse_change(self._env.foreign, "ends episodes")
        return self._rows(observation)

    def masks(self) -> Array:
        return np.reshape(find_attribute(self.top, "action_masks")(), (self.width, -1))

    def take_log(self) -> list[Period]:
        log: list[Period] = self.core.log
        self.core.log = []
        return log

    @property
    def state(self) -> State:
        return tuple(np.array(self.core.state).reshape(-1, self.width))


def copies(env: Unwrapped, runs: int) -> list[Any]:
    """Enough copies for that many runs."""
    if isinstance(env.core, VectorEnv):
        options = {
            "num_envs": env.core.num_envs,
            "autoreset_mode": env.core.metadata["autoreset_mode"],
        }
        core = _VectorCore(env.model, **options)  # its copies share one compiled step
        return [Copy(env, copy.copy(core)) for _ in range(0, runs, core.num_envs)]
    if isinstance(env.core, gymnasium.Env):
        return [Copy(env, _SingleCore(env.model)) for _ in range(runs)]
    if hasattr(env.core, "step_env"):
        from perishgym.evaluation.gymnax_copies import GymnaxCopy

        return [GymnaxCopy(env, runs)]
    raise InputError(
        f"Cannot apply the PettingZoo wrapper {type(env.foreign[0]).__name__}. Pass the "
        "environment without it, and apply it inside each agent's policy."
    )
