"""Orders from a fixed order-up-to level. Every array has one row for each candidate."""

import numpy as np

from perishgym.planning.arrays import Floats
from perishgym.planning.policies.shop import Shop

_EARLY_SHARE = 0.2  # of a unit's days on order and on hand: waste then grows by a quarter at most
_HEADROOM = 2  # times the expected demand, which a level that has been outgrown gives way to


def up_to(shop: Shop, state: Floats, level: Floats) -> Floats:
    """The order that raises the stock on hand and on order to `level`."""
    steps = np.ceil((level - state.sum(1)) / shop.step - 1e-6)
    return np.asarray(np.maximum(steps, 0) * shop.step)


def bounds(shop: Shop, state: Floats, level: Floats, demand: float) -> tuple[Floats, Floats]:
    """The least and the most that `anchored` orders. `demand` is expected until the order's first
    day is over.

    A slow seller's batch often expires whole, and a fixed level replaces it only afterwards, which
    leaves the shelf empty for a lead time. So the order may also replace those units early.
    """
    lead = shop.terms.lead_time
    share = min(_EARLY_SHARE * shop.horizon / max(lead, 1), 1)
    expiring = np.round(share * state[:, state.shape[1] - lead :].sum(1) / shop.step) * shop.step
    most = np.maximum(level + expiring, np.floor(_HEADROOM * demand))
    return up_to(shop, state, level), up_to(shop, state, most)
