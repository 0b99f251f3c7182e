"""Wrappers that change the reward, or add to `info`. `evaluate` scores the unwrapped reward."""

from collections.abc import Callable
from typing import Any

import numpy as np

from perishgym.envs.interface import Interface, to_action
from perishgym.envs.unwrapping import unwrap
from perishgym.errors import InputError
from perishgym.models import fields, kpis
from perishgym.models.arrays import Array, Info, Namespace, State, as_index, stack
from perishgym.models.base import Model
from perishgym.models.chance import AtMean
from perishgym.wrappers.adapters import wrap
from perishgym.wrappers.references import from_reference
from perishgym.wrappers.transform import Transform


class _Expected(Transform):
    reads_model = True

    def __init__(self, model: Model, inner: Interface):
        super().__init__(model, inner)
        self._in_numpy: Any = model.expected_reward(np)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_in_numpy": None}

    def reward(
        self, xp: Namespace, model: Model, state: State, after: State, reward: Array, info: Info
    ) -> Array:
        action = to_action(model, as_index(xp, info["order"] / model.batch_size))
        state = tuple(as_index(xp, x) for x in state) if model.whole_units else state
        self._in_numpy = self._in_numpy or model.expected_reward(np)
        return (self._in_numpy if xp is np else model.expected_reward(xp))(state, action)


class _Shaping(Transform):
    reads_model = True

    def __init__(
        self,
        model: Model,
        inner: Interface,
        teacher: Any,
        horizon: int | None,
        discount: float | None,
    ):
        super().__init__(model, inner)
        teacher = from_reference(teacher) if isinstance(teacher, str) else teacher
        if not callable(teacher):
            raise InputError(
                'teacher must be a policy, such as perishgym.train(env, "base-stock").'
            )
        self._teacher = teacher
        usual = min(len(model.highs) + 1, 12)
        self._horizon = fields.whole(1, 1000)("horizon", usual if horizon is None else horizon)
        self._discount = fields.DISCOUNT(
            "discount", model.discount if discount is None else discount
        )

    def _potential(
        self, xp: Namespace, model: Model, state: State, batch: tuple[int, ...]
    ) -> Array:
        draw, total = AtMean(xp, model.chances), 0.0
        for ahead in range(self._horizon):
            orders = self._teacher(stack(xp, state, batch).reshape(int(np.prod(batch)), len(state)))
            action = to_action(model, as_index(xp, orders)).reshape(batch)
            going_on = xp.logical_not(model.ended(state))
            state, reward, _ = model.step(
                xp, state, xp.clip(action, 0, model.num_actions - 1), draw
            )
            total = total + going_on * self._discount**ahead * reward
        return total

    def reward(
        self, xp: Namespace, model: Model, state: State, after: State, reward: Array, info: Info
    ) -> Array:
        before, later = (self._potential(xp, model, s, np.shape(reward)) for s in (state, after))
        return reward + self._discount * later - before


class _Kpis(Transform):
    def first_memory(self, xp: Namespace, model: Model, batch: tuple[int, ...]) -> Info:
        products = len(model.action_sizes)
        zeros = xp.zeros((*batch, products) if products > 1 else batch, "float32")
        return dict.fromkeys((*kpis.FLOWS, "orders", "periods"), zeros)

    def record(self, xp: Namespace, memory: Info, info: Info) -> tuple[Info, Info]:
        added = kpis.tally(xp, info) | {"periods": 1}
        memory = {name: total + added[name] for name, total in memory.items()}
        return memory, {"kpis": kpis.indicators(xp, memory, memory["periods"])}


def ExpectedReward(env: Any) -> Any:
    """Give the period's expected reward in place of the sampled one. Values stay the same."""
    if any(isinstance(transform, _Shaping) for transform in unwrap(env).transforms):
        raise InputError("ExpectedReward would undo TeacherShaping. Apply it first.")
    return wrap(env, "ExpectedReward", _Expected)


def TeacherShaping(
    env: Any,
    teacher: Callable[[Array], Array] | str,
    *,
    horizon: int | None = None,
    discount: float | None = None,
) -> Any:
    """Add γΦ(s′) − Φ(s) to the reward, which leaves the best policy as it is.

    Φ(s) is the teacher's return from s over `horizon` periods at mean demand. The teacher acts on
    unwrapped observations. Set `discount` to your learner's γ; the default is the model's.
    """
    return wrap(
        env, "TeacherShaping", _Shaping, teacher=teacher, horizon=horizon, discount=discount
    )


def RecordKPIs(env: Any) -> Any:
    """Put the episode's KPIs so far in `info["kpis"]`."""
    return wrap(env, "RecordKPIs", _Kpis)
