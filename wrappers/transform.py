"""The one definition of a wrapper: pure hooks on the unwrapped state, for NumPy and JAX alike."""

from dataclasses import replace

import numpy as np
from gymnasium import spaces

from perishgym.envs.interface import EnvInfo, Interface, box
from perishgym.errors import InputError
from perishgym.models.arrays import Action, Array, Arrays, Namespace, Numeric, State
from perishgym.models.base import Model

Range = tuple[np.ndarray, np.ndarray]


class Transform:
    """`inner` is the interface beneath the wrapper, and `outer` the one that it shows."""

    hides_ages = False
    reads_model = False
    """Whether it tells the agent what only the probability tables know."""

    def __init__(self, model: Model, inner: Interface):
        self.inner = self.outer = inner

    def observation(self, xp: Namespace, model: Model, state: State, observation: Array) -> Array:
        return observation

    def action(self, xp: Namespace, model: Model, state: State, action: Array) -> Array:
        """From the outer action space to the inner one."""
        return action

    def mask(self, xp: Namespace, model: Model, state: State, mask: Array) -> Array | None:
        """From the inner action mask to the outer one; None where the action is a `Box`."""
        return None if isinstance(self.outer.action_space, spaces.Box) else mask

    def reward(
        self,
        xp: Namespace,
        model: Model,
        state: State,
        action: Action,
        after: State,
        reward: Numeric,
    ) -> Numeric:
        """`action` is the model's own, as it is beneath all wrappers."""
        return reward

    def first_memory(self, xp: Namespace, model: Model, batch: tuple[int, ...]) -> Arrays:
        """Running totals, which start anew with each episode."""
        return {}

    def record(self, xp: Namespace, memory: Arrays, info: EnvInfo) -> tuple[Arrays, EnvInfo]:
        """The new memory, and additions to `info`."""
        return memory, {}

    def _append(
        self, names: list[str], bounds: Range, usual: Range | None = None, keep: int | None = None
    ) -> None:
        """Show the first `keep` inner entries, then new ones with these (low, high) bounds."""
        space = self.inner.observation_space
        pairs = zip(
            (space.low, space.high, *self.inner.usual_range),
            (*bounds, *(usual or bounds)),
            strict=True,
        )
        low, high, usual_low, usual_high = (
            np.concatenate([old[:keep], new], dtype="float32") for old, new in pairs
        )
        self.outer = replace(
            self.inner,
            observation_space=box(low, high),
            usual_range=(usual_low, usual_high),
            names=(*self.inner.names[:keep], *names),
        )


def checked_mask(mask: Array | None) -> Array:
    if mask is None:
        raise InputError("A Box action has no mask.")
    return mask
