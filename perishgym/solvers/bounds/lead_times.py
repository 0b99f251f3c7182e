"""Bounds for the two durable families, whose long lead times make them large."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, special

from perishgym.families.lost_sales import LostSales
from perishgym.families.random_lead_time import RandomLeadTime
from perishgym.models.arrays import Array, Namespace
from perishgym.models.base import Model
from perishgym.models.model_file import rebuild
from perishgym.solvers.bounds.base import ProvenBound

_KNOTS = 24


def shorter_lead_time(model: LostSales, upper: Callable[[Model], float | None]) -> ProvenBound:
    """A shorter lead time never costs more, since one can hold an order back. `upper` bounds a
    model's optimum, or is None if that is too dear; the longest lead time with an answer counts.

    The shorter model has the default limits, within which the unlimited optimum stays.
    """
    for lead in reversed(range(model.lead_time)):
        limits = {"max_order": None, "max_position": None}
        if (
            value := upper(rebuild(model.name, model.parameters, lead_time=lead, **limits))
        ) is not None:
            return ProvenBound(value, f"the optimum at lead time {lead}")
    return ProvenBound(0.0, "no cost at all")


def one_moment(model: RandomLeadTime) -> ProvenBound:
    """Let the planner care only for the cost at one moment, start from any stock, and learn at
    once whether each unit will arrive by then. The state is the net inventory y that it heads for.

    Any policy of finite cost orders one unit for each demand on average. So a price λ(u) on each
    unit beyond that, at u before the moment, changes no such policy's mean cost, and every λ gives
    a bound. With V(0, y) the cost rate, and n the units that arrive in time of an order of a,

        dV/du = demand rate × (min over a of [λ(u) (a − 1) + E V(u, y − 1 + n)] − V(u, y)).

    λ is sought on a smoothed version, and the equation is then solved to nine digits.
    """
    rate, longest = model.demand_rate, 2 * model.mean_lead_time
    reach = model.solver_range + model.max_order
    levels, orders = np.arange(-reach, reach + 1), np.arange(model.num_actions)
    cost = model.holding_cost * levels.clip(min=0) - model.backorder_cost * levels.clip(max=0)
    # Far out, V only grows, so cutting the range understates it.
    moved = np.clip(np.arange(len(levels)) + orders[:, None] - 1, 0, 2 * reach)
    knots, late = longest * np.linspace(0, 1, _KNOTS) ** 2, (orders[:, None] - orders).clip(min=0)
    ways = special.comb(orders[:, None], orders)

    def choices(xp: Namespace, prices: Array, before: Array, values: Array) -> Array:
        in_time = 1 - xp.exp(-2 * before / longest) if model.whole_units else before / longest
        chances = ways * in_time**orders * (1 - in_time) ** late
        return xp.interp(before, knots, prices) * (orders[:, None] - 1) + chances @ values[moved]

    steps = int(4 * rate * longest) + 50

    @jax.jit
    @jax.value_and_grad
    def loss(prices: Array, softness: float) -> Array:
        def least(values: Array) -> Array:
            return -softness * jax.nn.logsumexp(-values / softness, 0)

        def earlier(values: jax.Array, before: Array) -> tuple[jax.Array, None]:
            slope = rate * (least(choices(jnp, prices, before, values)) - values)
            return values + slope * longest / steps, None

        times = (jnp.arange(steps) + 0.5) * longest / steps
        return -least(jax.lax.scan(earlier, jnp.asarray(cost, float), times)[0])

    prices = np.zeros(_KNOTS)
    with jax.enable_x64(True):
        for share in (1e-2, 1e-3, 1e-4):
            softness = share * (model.holding_cost + model.backorder_cost) + 1e-12
            prices = optimize.minimize(
                loss, prices, (softness,), "L-BFGS-B", True, options={"maxiter": 80}
            ).x
    solved = integrate.solve_ivp(
        lambda before, values: rate * (choices(np, prices, before, values).min(0) - values),
        (0, longest),
        cost,
        rtol=1e-10,
        atol=1e-10,
    )
    return ProvenBound(
        -float(solved.y[:, -1].min()), "one moment at a time, with a price on orders"
    )
