"""Models as a researcher would write them."""

import numpy as np

import perishgym
from perishgym.models import Product
from perishgym.models.fields import choice, flag, listed, optional, real, setting, whole

PRICES = 4.0, 3.2, 2.0


def flows(demand, shortage, order, holding):
    moved = {"order": order, "received": order, "waste": 0}
    return moved | {"demand": demand, "shortage": shortage, "holding": holding}


@perishgym.register("TestShop-v0")
class Shop(perishgym.Model):
    """A net stock, and a wear that counts up from `worn` with each order. `second` is a decision
    beside the order: a price, or an order from a dearer supplier."""

    low: int = setting(0, whole(-9, 0))
    high: int = setting(4, whole(1, 9))
    worn: int = setting(0, whole(0, 10**6))
    max_position: int = setting(None, optional(whole(1, 9)))
    cuts: bool = setting(True, flag)
    second: str = setting("none", choice("none", "price", "supplier"))
    weights: tuple = setting((2, 3, 3, 2), listed(whole(0, 9), 1, 9))
    periods: int = setting(1, whole(1, 20))
    start_period: int = setting(0, optional(whole(0, 19)))
    ends: bool = setting(False, flag)
    discount: float = setting(0.8, real(0, 1))
    perishable = False

    def prepare(self):
        # The lower the price, the more of the law moves to its largest demand.
        law = np.array(self.weights) / sum(self.weights)
        self.chances["buyers"] = np.array(
            [(1 - s) * law + s * np.eye(len(law))[-1] for s in (0, 0.3, 0.6)]
        )

    @property
    def terminates(self):
        return self.ends

    @property
    def order_decisions(self):
        return (0, 1) if self.second == "supplier" else (0,)

    @property
    def lows(self):
        return (0,) * self.has_clock + (self.low, self.worn)

    @property
    def highs(self):
        return (self.periods,) * self.has_clock + (self.high, self.worn + 1)

    @property
    def action_sizes(self):
        return (4,) + (3,) * (self.second != "none")

    def starts(self):
        return [(*start[: self.has_clock], 0, self.worn) for start in super().starts()]

    def products(self, state):
        return [Product((), self.inventory(state)[:1])]

    def step(self, xp, state, action, draw):
        (net, wear), (order, *other) = self.inventory(state), self.split_action(action)
        level, extra = (other[0] if self.second == kind else 0 for kind in ("price", "supplier"))
        free = self.high - net
        if self.max_position and (self.cuts or self.second == "supplier"):
            free = xp.minimum(free, xp.maximum(self.max_position - net, 0))
        order = xp.minimum(order, free)
        extra = xp.minimum(extra, free - order)
        demand = draw("buyers", level)
        after = net + order + extra - demand
        held, owed = xp.maximum(after, 0), xp.maximum(-after, 0)
        reward = xp.asarray(PRICES)[level] * demand - 2.5 * (order > 0) - 1.3 * extra - 0.4 * held
        reward = reward - 5 * owed - 0.2 * (wear - self.worn) - 0.1 * self.period(xp, state) * order
        inventory = xp.maximum(after, self.low), self.worn + 1 * (order > 0)
        return self.tick(state, inventory), reward, flows(demand, owed, order + extra, held)


@perishgym.register("TestPricing-v0")
class Pricing(perishgym.Model):
    """Tomorrow's order and today's price, with nothing declared. It cuts its own order."""

    max_position: int = setting(None, optional(whole(1, 100)))
    discount, lead_time, highs, action_sizes = 0.95, 1, (5, 5), (6, 3)

    def prepare(self):
        laws = [[4, 3, 2, 1, 0, 0], [1, 2, 3, 2, 1, 1], [0, 1, 1, 2, 3, 3]]
        self.chances["demand"] = np.array(laws) / 10

    def step(self, xp, state, action, draw):
        (new, old), (order, level) = state, self.split_action(action)
        if self.max_position:
            order = xp.minimum(order, self.max_position - new - old)
        demand = draw("demand", level)
        sold = xp.minimum(old + new, demand)
        waste = xp.maximum(old - demand, 0)
        left = new + old - sold - waste
        reward = xp.asarray(PRICES)[level] * sold - 1.5 * order - waste
        return (order, left), reward, flows(demand, demand - sold, order, left)


@perishgym.register("TestChain-v0")
class Chain(perishgym.Model):
    """Stores that each order for themselves, up to a shelf of 25. All meet a demand of 3."""

    stores: int = setting(21, whole(1, 30))
    discount, perishable = 0.5, False

    def prepare(self):
        self.chances["sure"] = np.eye(4)[3]

    @property
    def highs(self):
        return (25,) * self.stores

    @property
    def action_sizes(self):
        return (26,) * self.stores

    def products(self, state):
        return [Product((), (entry,)) for entry in state]

    def room(self, xp, state):
        return tuple(25 - entry for entry in state)

    def step(self, xp, state, action, draw):
        orders, demand = self.split_action(action), draw("sure")
        nets = [stock + order - demand for stock, order in zip(state, orders, strict=True)]
        left, short = (tuple(xp.maximum(sign * net, 0) for net in nets) for sign in (1, -1))
        info = flows((demand,) * self.stores, short, orders, left)
        return left, -1.0 * sum(left) - 4 * sum(short), info
