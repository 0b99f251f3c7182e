"""The Gymnasium environment. It runs on plain Python numbers, and never starts JAX."""

from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from perishgym.envs import interface, rendering
from perishgym.envs.budget import Budget, Budgeted
from perishgym.envs.interface import EnvInfo
from perishgym.errors import InputError, check_name
from perishgym.models.arrays import Action, Array, Namespace, State, scalars
from perishgym.models.base import Model
from perishgym.models.chance import Draw, Replayed, SampledOnce
from perishgym.models.decisions import has_limit, transition
from perishgym.models.identity import is_bundled
from perishgym.models.registry import build


def check_render_mode(mode: str | None) -> str | None:
    return mode and check_name("render_mode", mode, rendering.RENDER_MODES)


def starting_state(model: Model, options: dict[str, Any] | None) -> State | None:
    """The state that `reset(options={"state": ...})` asks for."""
    for key in options or {}:
        check_name("reset option", key, ["state"])
    if not options:
        return None
    state = np.asarray(options["state"], float)
    space = interface.interface_of(model).observation_space
    whole = not model.whole_units or (state == state.round()).all()
    inside = space.contains(state.astype("float32"))
    most = max(model.max_position or np.inf, *map(model.inventory_position, model.starts()))
    if not (inside and whole) or model.inventory_position(tuple(state)) > most:
        raise InputError(f"state must be an observation in {space}, not {options['state']}.")
    return tuple(state.astype(model.state_dtype).tolist())


class InventoryEnv(Budgeted, gymnasium.Env[np.ndarray, Any]):
    """What `gymnasium.make("perishgym/...")` builds."""

    metadata = {"render_modes": rendering.RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        family: type[Model] | Model,
        /,
        *,
        render_mode: str | None = None,
        demand_history: ArrayLike | None = None,
        step_budget: str | None = None,
        **keywords: Any,
    ):
        self.model = model = family if isinstance(family, Model) else build(family, **keywords)
        self.interface = interface.interface_of(model)
        self.observation_space = self.interface.observation_space
        self.action_space = self.interface.action_space
        self.observation_names = self.interface.names
        self.render_mode = check_render_mode(render_mode)
        self.history = interface.check_history(model, demand_history)
        self.budget = None if step_budget is None else Budget(step_budget)
        self.state: State = model.starts()[0]
        self.last_action: Action = ()
        self._time, self._on_scalars = 0, is_bundled(type(model))
        self._draw = SampledOnce(model.chances, self._generator)
        self._has_limit = has_limit(model)
        self._plain_actions = range(model.num_actions if len(model.action_sizes) == 1 else 0)

    @property
    def _xp(self) -> Namespace:
        return scalars if self._on_scalars else np

    def _generator(self) -> np.random.Generator:
        return self.np_random

    def _observed(self, info: EnvInfo) -> tuple[np.ndarray, EnvInfo]:
        if self._has_limit:
            info["action_mask"] = self.action_masks().astype("int8")
        return np.array(self.state, "float32"), info

    def action_masks(self) -> Array:
        """True for each choice that no limit cuts; for several decisions, end to end."""
        return interface.action_mask(self._xp, self.model, self.state, ())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, EnvInfo]:
        super().reset(seed=seed)
        starts = self.model.starts()
        drawn = starts[self.np_random.integers(len(starts))]
        drawn = self.model.drawn_start(np, drawn, self._draw.uniform)
        self.state, self._time = starting_state(self.model, options) or drawn, 0
        return self._observed({})

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, EnvInfo]:
        model = self.model
        if isinstance(action, int | np.integer) and int(action) in self._plain_actions:
            self.last_action = (int(action),)
        else:
            checked = interface.check_actions(self.action_space, action)
            self.last_action = tuple(checked.ravel().tolist())
        if self.budget:
            self.budget.spend(1)
        draw: Draw = self._draw
        if self.history is not None:
            draw = Replayed(self.history[self._time % len(self.history)].item(), draw)
        self.state, reward, flows = transition(self._xp, model, self.state, self.last_action, draw)
        self._time += 1
        observation, info = self._observed(
            {k: np.array(v, float) if type(v) is tuple else float(v) for k, v in flows.items()}  # type: ignore[arg-type]
        )
        replayed = self.history is not None and self._time >= len(self.history)
        return observation, float(reward), bool(model.ended(self.state)), replayed, info

    def render(self) -> str | np.ndarray | None:
        return rendering.render(self.model, self.state, self.render_mode)
