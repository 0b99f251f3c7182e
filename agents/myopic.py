"""Myopic policies: the order that is best for the period in which it arrives.

Later orders arrive too late to matter, so that is the first action of a dynamic programme over
`lead_time + 1` periods. With one period more it is myopic-2, whose second order is myopic.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.evaluation.exact import listable
from perishgym.models.arrays import Array, State, matmul
from perishgym.models.base import Model
from perishgym.policy import Policy, Weights, rule, tabulated
from perishgym.solvers.iteration import Bellman
from perishgym.system.progress import show_progress


def look_ahead(name: str, model: Model, extra_periods: int, progress: bool) -> Policy:
    bellman, horizon, actions = Bellman(model), model.lead_time + 1 + extra_periods, []
    with jax.enable_x64(True), show_progress(f"Computing {name}", progress) as advance:
        for today in range(model.periods):
            values = bellman.zeros()
            for ahead in reversed(range(horizon)):
                values, policy = bellman.greedy(values, (today + ahead) % model.periods)
                advance((today + 1 - ahead / horizon) / model.periods, "")
            actions.append(policy)
    return tabulated(name, model, np.stack(actions))


@rule
def myopic_today(model: Model, weights: Weights, state: State) -> Array:
    """Without a lead time, the period of arrival is this one."""
    orders = jnp.arange(model.num_actions).reshape(-1, *[1] * jnp.ndim(sum(state)))
    return model.expected_reward(jnp)(state, orders).argmax(0)


@rule
def myopic_lost_sales(model: Any, weights: Weights, state: State) -> Array:
    """Carries the distribution of the stock on hand through the pipeline."""
    units, moves = jnp.arange(model.max_position + 1), model.leftover_matrix(jnp)
    chances = matmul(jax.nn.one_hot(state[-1], len(units), dtype="float32"), moves)
    for arriving in state[-2::-1]:
        source = (units - arriving[..., None]) % len(units)
        chances = matmul(jnp.take_along_axis(chances, source, -1), moves)
    on_hand = jnp.minimum(units[:, None] + jnp.arange(model.num_actions)[None], model.max_position)
    return matmul(chances, model.selling_rewards(jnp)[on_hand]).argmax(-1)


def has_direct_rule(model: Model) -> bool:
    return hasattr(model, "leftover_matrix") or (model.lead_time == 0 and model.quick_expectation)


def myopic(name: str, model: Model, seed: int, progress: bool) -> Policy:
    if name == "myopic-2":
        return look_ahead(name, model, 1, progress)
    if has_direct_rule(model) and not listable(model, 200_000):
        return Policy(name, model, myopic_lost_sales if model.lead_time else myopic_today, {})
    return look_ahead(name, model, 0, progress)
