"""The dynamics that all single-product perishable families share.

Put the order in front of the state. The last `shelf_life` entries are now the stock. Demand
takes from it, what is left of the last entry expires, and the rest is the next state.
"""

from typing import TYPE_CHECKING, ClassVar

from perishgym.models import demand, stock
from perishgym.models.arrays import (
    Array,
    Flows,
    Index,
    Info,
    Namespace,
    Numeric,
    State,
    as_index,
    matmul,
)
from perishgym.models.base import Model
from perishgym.models.chance import Draw
from perishgym.models.outlook import RewardFunction


class ShelfModel(Model):
    """Has a demand table `[period, units]` for each stream, and may have `chances["yield"]`."""

    holds_waste: ClassVar[bool] = False
    """Whether holding is also charged on the units that expire."""

    shelf_life: int
    max_order: int
    issuing: str = "fifo"

    if TYPE_CHECKING:  # with one order, it is one number

        def room(self, xp: Namespace, state: State) -> Numeric: ...

    @property
    def streams(self) -> dict[str, str]:
        """The name of the demand table for each issuing rule in use."""
        return {self.issuing: "demand"}

    @property
    def max_cohort(self) -> int:
        most = self.max_order * self.batch_size
        return most if self.max_position is None else min(most, self.max_position)

    @property
    def highs(self) -> tuple[float, ...]:
        clock = (self.periods - (not self.terminates),) if self.has_clock else ()
        return clock + (self.max_cohort,) * (self.shelf_life + self.lead_time - 1)

    @property
    def action_sizes(self) -> tuple[int, ...]:
        return (self.max_order + 1,)

    def order(self, xp: Namespace, state: State, action: Numeric) -> Numeric:
        """The units that an action orders."""
        return xp.minimum(action, self.room(xp, state)) * self.batch_size

    def survivors(self, xp: Namespace, units: Numeric, draw: Draw) -> Numeric:
        """How many units of a delivery enter stock."""
        return draw("yield", units) if "yield" in self.chances else units

    def shelve(self, xp: Namespace, aged: State, order: Numeric, draw: Draw) -> State:
        """The stock on sale, when the order arrives at once."""
        return (self.survivors(xp, order, draw), *aged)

    def draw_demand(self, xp: Namespace, name: str, period: Index, draw: Draw) -> Numeric:
        return draw(name, period)

    def flows(
        self,
        xp: Namespace,
        period: Index,
        wanted: Numeric,
        unmet: Numeric,
        left: Numeric,
        waste: Numeric,
    ) -> Flows:
        return stock.flows(wanted, unmet, left, waste, self.holds_waste)

    def step(
        self, xp: Namespace, state: State, action: Numeric, draw: Draw
    ) -> tuple[State, Numeric, Info]:
        period, order = self.period(xp, state), self.order(xp, state, action)
        in_transit, shelf = self.products(state)[0]
        if self.lead_time:
            *pipeline, arriving = order, *in_transit
            received = self.survivors(xp, arriving, draw)
            pipeline.append(received)
        else:
            pipeline, aged = [], shelf
            shelf = self.shelve(xp, aged, order, draw)
            received = sum(shelf) - sum(aged)
        wanted: Numeric = 0
        unmet: Numeric = 0
        for issuing, name in self.streams.items():
            units = self.draw_demand(xp, name, period, draw)
            shelf, short = stock.issue(xp, shelf, units, issuing)
            wanted, unmet = wanted + units, unmet + short
        flows = self.flows(xp, period, wanted, unmet, sum(shelf), shelf[-1])
        reward, info = self.account(xp, flows | {"order": order, "received": received})
        return self.tick(state, (*pipeline, *shelf[:-1])), reward, info

    def mean_demand(self, xp: Namespace) -> Array:
        means = [demand.mean(xp, self.chances[name]) for name in self.streams.values()]
        return sum(means[1:], means[0])[:, None]

    def selling_reward(
        self, xp: Namespace, period: Index, total: Numeric, left: Numeric, waste: Numeric
    ) -> Numeric:
        """The mean reward, before ordering costs, from the mean units left and expired."""
        wanted = self.mean_demand(xp)[period, 0]
        flows = self.flows(xp, period, wanted, wanted - total + left, left, waste)
        return self.account(xp, flows | {"order": 0})[0] + self.ordering_cost(xp, 0)

    def ordering_cost(self, xp: Namespace, order: Numeric) -> Numeric:
        return sum(self.ordering_costs(xp, order).values())

    @property
    def max_stock(self) -> int:
        most = self.shelf_life * self.max_cohort
        return most if self.max_position is None else min(most, self.max_position)

    def selling_rewards(self, xp: Namespace) -> Array:
        """`[period, total, oldest]`: the mean reward of selling from a stock of `total` units,
        `oldest` of them in their last period. No more about the stock matters."""
        laws = {rule: self.chances[name] for rule, name in self.streams.items()}
        total, oldest = xp.arange(self.max_stock + 1), xp.arange(self.max_cohort + 1)
        left = demand.left_over(xp, laws.get("fifo", xp.ones((self.periods, 1))), self.max_stock)
        left, waste = left[..., None], left[:, xp.minimum(total[:, None], oldest[None])]
        if "lifo" in laws:  # the two streams commute, so let these customers go first
            moves = demand.leftover_matrix(xp, laws["lifo"], self.max_stock)
            left, waste = matmul(moves, left), matmul(moves, waste)
        period = xp.arange(self.periods)[:, None, None]
        return xp.asarray(self.selling_reward(xp, period, total[None, :, None], left, waste))

    @property
    def quick_expectation(self) -> bool:
        return self.lead_time > 0 or "yield" not in self.chances

    def expected_reward(self, xp: Namespace) -> RewardFunction:
        if not self.quick_expectation:
            return super().expected_reward(xp)
        table = self.selling_rewards(xp)

        def expected(state: State, action: Numeric) -> Numeric:
            order, shelf = self.order(xp, state, action), self.products(state)[0].stock
            shelf = shelf if self.lead_time else (order, *shelf)
            total = xp.minimum(as_index(xp, sum(shelf)), self.max_stock)
            selling = table[self.period(xp, state), total, as_index(xp, shelf[-1])]
            return selling - self.ordering_cost(xp, order)

        return expected
