"""Today's order, from the stock by age and paths of future demand.

Let U_j be the demand that has reached today's order by the j-th day of its life, after the older
stock has gone. Its q-th unit saves a shortage if U ≥ q before the next delivery, is held on each
day with U_j < q, and expires if the last U is below q. So the best order is a weighted quantile of
the U's. With a fixed cost, an order covers as many days as make the cost a day least (Silver and
Meal 1973), and is placed once waiting would cost more than that.

Every array has one row for each candidate policy.
"""

import numpy as np

from perishgym.models import stock
from perishgym.planning.arrays import Floats
from perishgym.planning.policies.shop import Shop

_LEVELS = 4000  # the most order sizes that are told apart
# A unit that outlasts the next delivery makes that one smaller, and so spares some of its waste.
# This share is what remains, judged by exact optima.
_OWN_WASTE = 0.7


def reaching(shop: Shop, state: Floats, paths: Floats, cover: int) -> Floats:
    """`[candidate, path, j]`: U_j, if the next delivery comes `cover` days after this one."""
    terms, lead = shop.terms, shop.lead_time(state)
    cohorts = tuple(state.T[:, :, None] + 0 * paths[:, :, 0])
    for day in range(lead):
        coming, shelf = cohorts[: lead - 1 - day], cohorts[lead - 1 - day :]
        cohorts = coming + stock.issue(np, shelf, paths[:, :, day], terms.issuing)[0][:-1]
        if coming and shop.life is not None:
            cohorts = tuple(np.moveaxis(shop.unpack(np.stack(cohorts, -1)), -1, 0))
    later = np.repeat(paths[:, :, lead:], len(state) // len(paths), 0)
    if terms.issuing == "lifo":  # later deliveries go first, and leave only a busy day's excess
        later[..., cover:] = np.maximum(later - later.mean(1, keepdims=True), 0)[..., cover:]
    wanted = later.cumsum(2)
    if not cohorts:
        return wanted
    expiring = np.stack(cohorts[::-1], -1).cumsum(2)
    expired = np.maximum.accumulate(np.maximum(expiring - wanted[..., :-1], 0), 2)
    wanted[..., 1:] += expired
    return np.asarray(np.maximum(wanted - expiring[..., -1:], 0))


def _surplus_costs(shop: Shop, paths: Floats, cover: int) -> Floats:
    """`[j]`: the cost of a unit that is left after its j-th day. `paths` start on its first."""
    terms, first = shop.terms, paths[..., 0]
    expires = shop.life_shares(first.mean())
    held = 1 - expires.cumsum() + (shop.life is not None) * expires
    wasted = terms.waste_cost + terms.order_cost
    if cover < terms.shelf_life and not terms.fixed_cost:
        # While nothing sells, a unit is replaced when it expires: each day bears a share of that.
        idle, life = (first == 0).mean(), expires @ np.arange(1, len(expires) + 1)
        wasted *= (1 - idle) * _OWN_WASTE + idle * min(cover / life, 1)
    return np.asarray(terms.holding_cost * held + wasted * expires)


def _quantile(values: Floats, weights: Floats, level: Floats, step: float) -> Floats:
    """The least whole number of steps at which the weights of the `[candidate, path, j]` values
    up to it, averaged over paths, reach `level`."""
    grid = step * max(np.ceil(values.max() / step / _LEVELS), 1)
    bins = (values * (1 / grid) + 0.5).astype(int)
    count, size = len(values), bins.max() + 1
    bins += size * np.arange(count)[:, None, None]
    spread = np.broadcast_to(weights[:, None], values.shape).ravel()
    passed = np.bincount(bins.ravel(), spread, count * size).reshape(count, size).cumsum(1)
    return np.asarray(grid * (passed < level[:, None] * values.shape[1] * (1 - 1e-9)).sum(1))


def best_order(
    shop: Shop,
    state: Floats,
    paths: Floats,
    covers: list[int],
    caution: Floats | float = 1,
    shortage_cost: Floats | None = None,
) -> Floats:
    """Each candidate's order.

    Args:
        shop: the terms.
        state: `[candidate, entry]`.
        paths: `[candidate or 1, path, k]`, the demand from today to the end of the order's life.
        covers: the days from this order's arrival to each later delivery.
        caution: each candidate's weight on the cost of a surplus.
        shortage_cost: each candidate's own, in place of that of the terms.
    """
    terms, days, ones = shop.terms, np.arange(shop.terms.shelf_life), np.ones(len(state))
    short_cost = terms.shortage_cost if shortage_cost is None else shortage_cost
    margin = np.maximum(short_cost * ones - terms.order_cost, 0)
    surplus = np.outer(
        caution * ones, _surplus_costs(shop, paths[..., shop.lead_time(state) :], covers[0])
    )
    best, least, waiting = 0 * ones, np.inf * ones, 0 * ones
    for cover in covers:
        if cover == covers[0] or terms.issuing == "lifo":
            reached = reaching(shop, state, paths, cover)
        last = min(cover, terms.shelf_life) - 1
        order = _quantile(reached, surplus + np.outer(margin, days == last), margin, shop.step)
        if not terms.fixed_cost:
            return order
        short = np.maximum(reached[..., last] - order[:, None], 0).mean(1)
        left = np.maximum(order[:, None, None] - reached, 0).mean(1)
        # What is left for the next order's days is held in their account, but expires in this.
        kept = (surplus * left)[:, (days <= last) | (days == days[-1])].sum(1)
        rate = (terms.fixed_cost + margin * short + kept) / cover
        if cover == covers[0]:
            waiting = margin * reached[..., last].mean(1) / cover
        if not (better := rate < least).any():
            break
        best, least = np.where(better, order, best), np.minimum(rate, least)
        if cover >= terms.shelf_life:
            break
    return np.where(waiting > least, best, 0)
