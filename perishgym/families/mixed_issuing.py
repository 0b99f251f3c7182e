"""MixedIssuing-v0: some customers take the oldest unit, the others the freshest.

Haijema and Minner (2019); the instances are those of Temizöz et al. (2023).
"""

from itertools import product
from typing import Any, ClassVar

from perishgym.errors import InputError
from perishgym.families.lead_time import LEAD_TIME, MAX_ORDER, MAX_POSITION, SHELF_LIFE
from perishgym.families.shelf import ShelfModel
from perishgym.families.unseen import unseen_instances
from perishgym.models import demand
from perishgym.models.fields import DISCOUNT, cost, optional, real, setting, source
from perishgym.models.registry import register


@register("MixedIssuing-v0")
class MixedIssuing(ShelfModel):
    """One perishable product with a FIFO and a LIFO stream of customers.

    As on a supermarket's shelf, those who take the freshest unit leave older ones to expire.

    ## Order of events

    1. The order joins those in transit. With lead time 0 it is on sale at once.
    2. The share `fifo_share` of demand takes the oldest units, and the rest the freshest. The two
       streams are independent. Unmet demand is lost.
    3. What is left of the oldest entry expires. Holding is charged on the rest.

    A stream with share s has mean s·μ and variance s·μ·cvr², and follows the two-moment fit of
    Adan, van Eenige and Resing (1995).

    ## Observation

    Orders in transit, newest first, then stock from freshest to oldest, as in LeadTime.

    ## Action

    The units to order, from 0 to `max_order`.

    ## Reward

    The revenue, less the costs. By default only shortage and waste cost anything.

    ## Parameters

    | keyword | default |
    |---|---|
    | `shelf_life`, `lead_time` | 3, 1 |
    | `fifo_share` | 0.5 |
    | `demand_mean`, `demand_cvr` | 4, 1.5 |
    | `max_position` | a fractile of demand over `shelf_life + lead_time + 1` periods |
    | `max_order` | `max_position` |
    | `shortage_cost`, `waste_cost` | 100, 100 |
    | `holding_cost`, `order_cost`, `fixed_cost`, `price` | 0 |
    | `discount` | 1 |

    That fractile is shortage / (shortage + waste). Its span follows the authors' program; their
    text says one period less.

    ## Instances

    `m{3,4,5}-l{0,1,2}-cvr{1,1.5,2}-f{1,0.5,0}`: shelf life, lead time, `demand_cvr` and
    `fifo_share`. `varying` and `unseen-*` belong to the suite `unseen`.

    ## Source

    Haijema and Minner (2019); the instances are those of Temizöz et al. (2023).
    """

    shelf_life: int = setting(3, SHELF_LIFE)
    lead_time: int = setting(1, LEAD_TIME)
    fifo_share: float = source(0.5, real(0, 1))
    demand_mean: float = source(4, real(0, 200))
    demand_cvr: float = source(1.5, real(0, 10))
    max_order: int = setting(None, optional(MAX_ORDER))
    max_position: int | None = setting(None, MAX_POSITION)
    shortage_cost: float = cost(100)
    waste_cost: float = cost(100)
    holding_cost: float = cost(0)
    order_cost: float = cost(0)
    fixed_cost: float = cost(0)
    price: float = cost(0)
    discount: float = setting(1, DISCOUNT)

    varying: ClassVar[dict[str, Any]] = {
        "demand_mean": 4,
        "max_order": 15,
        "max_position": 24,
        "vary": {"demand_mean": (3, 5), "shortage_cost": (50, 150), "waste_cost": (50, 150)},
    }
    instances: ClassVar[dict[str, dict[str, Any]]] = {
        f"m{m}-l{lead}-cvr{cvr}-f{share}": {
            "shelf_life": m,
            "lead_time": lead,
            "demand_cvr": cvr,
            "fifo_share": share,
        }
        for m, lead, cvr, share in product((3, 4, 5), (0, 1, 2), (1, 1.5, 2), (1, 0.5, 0))
    } | unseen_instances(varying)

    def prepare(self) -> None:
        for rule, share in (("fifo", self.fifo_share), ("lifo", 1 - self.fifo_share)):
            if share > 0:
                mean = share * self.demand_mean
                try:
                    law = demand.two_moment(mean, mean * self.demand_cvr**2)
                except InputError as error:
                    raise InputError(f"demand_cvr does not suit demand_mean. {error}") from None
                self.chances[f"{rule}_demand"] = law[None]
        if self.max_position is None:
            stakes = self.shortage_cost + self.waste_cost
            one_period = [table[0] for table in self.chances.values()]
            span = self.shelf_life + self.lead_time + 1
            level = demand.fractile(self.shortage_cost / (stakes or 1), *one_period * span)
            self.max_position = max(level, 1)
        self.max_order = self.max_order or MAX_ORDER("the default max_order", self.max_position)

    @property
    def streams(self) -> dict[str, str]:
        return {name.removesuffix("_demand"): name for name in sorted(self.chances)}
