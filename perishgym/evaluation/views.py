"""What a policy sees in a state, and what its action does there, through our own wrappers."""

from typing import Any

import numpy as np
from gymnasium import spaces

from perishgym.envs import interface
from perishgym.envs.unwrapping import Unwrapped
from perishgym.errors import InputError
from perishgym.models.arrays import Array, State, stack
from perishgym.models.base import Model

INVALID = -1
"""The action that stands for one outside the space."""


def refuse_action(model: Model, state: State | None = None) -> InputError:
    where = "" if state is None else f" for the observation {[float(x) for x in state]}"
    return InputError(
        f"The policy returned an action outside its action space{where}. Unwrapped, {model.name} "
        f"takes whole numbers in {interface.discrete(model.action_sizes)}: round and clip them."
    )


def in_space(space: spaces.Space[Any], actions: Any, count: int) -> tuple[Array, Array]:
    """The actions in the space's shape and type, with valid ones in place of any outside it; and
    which runs had none outside."""
    if not isinstance(
        space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary
    ):
        raise InputError(f"A policy's actions must be one array, and this space is {space}.")
    actions, shape = np.asarray(actions), (count, *(space.shape or ()))
    if actions.shape not in (shape, (*shape, 1), shape[:-1] if shape[1:] == (1,) else shape):
        raise InputError(
            f"A policy maps a batch of observations to a batch of actions. For {count} "
            f"observations it must return shape {shape}, not {actions.shape}."
        )
    if actions.dtype.kind not in "biuf":
        raise InputError(f"A policy must return numbers, not {actions.dtype}.")
    actions = actions.reshape(shape)
    if isinstance(space, spaces.Box):
        valid, least = (
            (actions >= space.low) & (actions <= space.high),
            np.clip(0, space.low, space.high),
        )
    else:
        least = getattr(space, "start", 0)
        sizes = 2 if isinstance(space, spaces.MultiBinary) else interface.sizes_of(space)
        valid = interface.allowed(np, sizes, actions - least)
    dtype = (
        actions.dtype
        if isinstance(space, spaces.Box) and actions.dtype.kind == "f"
        else space.dtype
    )
    return np.where(valid, actions, least).astype(dtype), valid.reshape(count, -1).all(1)


class View:
    most_states: float = np.inf
    """How many states may be shown for one exact value."""

    def __init__(self, env: Unwrapped):
        self.model, self._transforms = env.model, env.transforms
        self.action_space = env.interface.action_space

    def show(self, state: State, count: int, wants_masks: bool) -> tuple[Any, Array]:
        observation = stack(np, state, (count,))
        mask = interface.action_mask(np, self.model, state, (count,)) if wants_masks else None
        for transform in self._transforms:
            observation = transform.observation(np, self.model, state, observation)
            mask = None if mask is None else transform.mask(np, self.model, state, mask)
        return observation, mask

    def carry_out(self, state: State, count: int, actions: Any) -> Array:
        """The model's actions, or `INVALID`."""
        orders, valid = in_space(self.action_space, actions, count)
        for transform in reversed(self._transforms):
            orders = transform.action(np, self.model, state, orders)
        return np.where(valid, interface.to_action(self.model, orders.astype("int32")), INVALID)
