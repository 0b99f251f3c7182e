"""Substitution-v0: two products, where A can stand in for B (Hendrix et al. 2019)."""

from typing import Any, ClassVar

import numpy as np

from perishgym.families.lead_time import SHELF_LIFE
from perishgym.models import demand, stock
from perishgym.models.arrays import Array, Info, Namespace, Numeric, State, as_index, matmul
from perishgym.models.base import Model, Product
from perishgym.models.chance import Draw
from perishgym.models.fields import COST, DISCOUNT, cost, listed, real, setting, source, whole
from perishgym.models.outlook import RewardFunction
from perishgym.models.registry import register

ByProduct = dict[str, tuple[Numeric, ...]]

_INSTANCES = {  # shelf life, mean demands, largest orders
    "m2-exp1": (2, (5, 5), (10, 10)),
    "m2-exp2": (2, (7, 3), (14, 6)),
    "m3-exp1": (3, (5, 5), (15, 15)),
    "m3-exp2": (3, (7, 3), (21, 9)),
    "m3-exp3": (3, (5, 5), (13, 13)),
    "m3-exp4": (3, (7, 3), (20, 4)),
    "p1": (2, (5, 5), (10, 10)),
    "p2": (2, (5, 6), (10, 12)),
    "p3": (2, (6, 6), (12, 12)),
    "p4": (2, (7, 7), (13, 13)),
}


@register("Substitution-v0")
class Substitution(Model):
    """Two perishable products; a customer who finds no B may accept A.

    Stock of A also covers B, so the two orders are best chosen together.

    - Observation: A's stock from freshest to oldest, and then B's.
    - Action: the two orders, which arrive in the next period.
    - Reward: the revenue, less the cost of the units ordered.

    `perishgym list Substitution-v0` prints the keywords and the instances. The manual has the
    equations, in `docs/reference/families/substitution.md`.
    """

    shelf_life: int = setting(2, SHELF_LIFE)
    demand_mean: tuple[float, float] = source((5, 5), listed(real(0, 100), 2))
    max_order: tuple[int, int] = setting((10, 10), listed(whole(1, 300), 2))
    substitution_rate: float = source(0.5, real(0, 1))
    price: tuple[float, float] = cost((1, 1), listed(COST, 2))  # type: ignore[assignment]
    order_cost: tuple[float, float] = cost((0.5, 0.5), listed(COST, 2))  # type: ignore[assignment]
    discount: float = setting(1, DISCOUNT)

    lead_time = 1
    instances: ClassVar[dict[str, dict[str, Any]]] = {
        name: {"shelf_life": m, "demand_mean": means, "max_order": orders}
        for name, (m, means, orders) in _INSTANCES.items()
    }

    def prepare(self) -> None:
        a, b = map(demand.poisson, self.demand_mean)
        switching = demand.binomial_table(len(b) - 1, self.substitution_rate)
        self.chances = {"demand_a": a, "demand_b": b, "substitution": switching}

    @property
    def highs(self) -> tuple[float, ...]:
        return tuple(most for most in self.max_order for _ in range(self.shelf_life))

    @property
    def action_sizes(self) -> tuple[int, ...]:
        return tuple(most + 1 for most in self.max_order)

    def products(self, state: State) -> list[Product]:
        return [Product((), state[: self.shelf_life]), Product((), state[self.shelf_life :])]

    def mean_demand(self, xp: Namespace) -> Array:
        return xp.stack([demand.mean(xp, self.chances[f"demand_{p}"]) for p in "ab"])[None]

    def step(
        self, xp: Namespace, state: State, action: Numeric, draw: Draw
    ) -> tuple[State, Numeric, Info]:
        orders, (a, b) = self.split_action(action), self.products(state)
        wanted = draw("demand_a"), draw("demand_b")
        left_a, unmet_a = stock.issue(xp, a.stock, wanted[0], "fifo")
        left_b, unmet_b = stock.issue(xp, b.stock, wanted[1], "fifo")
        switching = draw("substitution", unmet_b)
        left_a, unserved = stock.issue(xp, left_a, switching, "fifo")
        switched = switching - unserved
        sales = wanted[0] - unmet_a + switched, wanted[1] - unmet_b
        reward, accounts = self.account(xp, {"order": orders, "sales": sales})
        info: Info = accounts | {
            "demand": wanted,
            "shortage": (unmet_a, unmet_b - switched),
            "waste": (left_a[-1], left_b[-1]),
            "holding": (sum(left_a[:-1]), sum(left_b[:-1])),
            "received": orders,
            "substituted": switched,
        }
        return (orders[0], *left_a[:-1], orders[1], *left_b[:-1]), reward, info

    def account(self, xp: Namespace, flows: ByProduct) -> tuple[Numeric, ByProduct]:  # type: ignore[override]
        revenue = tuple(self.price[i] * flows["sales"][i] for i in (0, 1))
        paid = tuple(self.order_cost[i] * flows["order"][i] for i in (0, 1))
        free = dict.fromkeys(("fixed_cost", "holding_cost", "shortage_cost", "waste_cost"), (0, 0))
        return sum(revenue) - sum(paid), flows | free | {"revenue": revenue, "order_cost": paid}

    def demand_for_a(self, xp: Namespace) -> Array:
        """`[unmet customers of B, units]`: the distribution of A's own and substituted demand."""
        a, switching = self.chances["demand_a"], self.chances["substitution"]
        most = len(switching) - 1
        return matmul(switching, xp.stack([xp.pad(a, (s, most - s)) for s in range(most + 1)]))

    @property
    def quick_expectation(self) -> bool:
        return True

    def expected_reward(self, xp: Namespace) -> RewardFunction:
        most_a, most_b = (self.shelf_life * most for most in self.max_order)
        law_b = self.chances["demand_b"]
        unmet_b = np.maximum(np.arange(len(law_b))[None] - np.arange(most_b + 1)[:, None], 0)
        left_a = matmul(law_b, demand.left_over(xp, self.demand_for_a(xp), most_a)[unmet_b])
        left_b = demand.left_over(xp, law_b, most_b)

        def expected(state: State, action: Numeric) -> Numeric:
            a, b = (as_index(xp, product.position) for product in self.products(state))
            sales = a - left_a[b, a], b - left_b[b]
            return self.account(xp, {"order": self.split_action(action), "sales": sales})[0]

        return expected
