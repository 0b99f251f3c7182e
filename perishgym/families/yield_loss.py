"""YieldLoss-v0: LeadTime, where each delivered unit may be lost."""

from itertools import product
from typing import Any, ClassVar

from perishgym.families.lead_time import ISSUING, SHELF_LIFE, LeadTime, shop_instances
from perishgym.models.demand import binomial_table
from perishgym.models.fields import real, setting, source, whole
from perishgym.models.registry import register


@register("YieldLoss-v0")
class YieldLoss(LeadTime):
    """LeadTime, where each unit survives delivery with probability `yield_rate`.

    An order must allow for its own losses, which show only when it arrives.

    ## Order of events

    1. The order joins those in transit. All its units are paid for.
    2. Demand takes from the stock, and what is left of the oldest entry expires.
    3. The oldest order moves into stock, and each of its units survives independently. The next
       observation shows how many did.

    ## Observation

    Orders in transit, newest first, then stock from freshest to oldest, as in LeadTime.

    ## Action

    The units to order, from 0 to `max_order`.

    ## Reward

    The revenue, less the costs of ordering, holding, shortage and waste.

    ## Parameters

    | keyword | default |
    |---|---|
    | `yield_rate` | 0.9; with 1, this is LeadTime |
    | `shelf_life` | 3 |
    | `lead_time` | 2, and at least 1 |
    | `issuing` | `"fifo"` |
    | `max_order`, `max_position`, `demand`, `weekday_demand`, `start_weekday` | as in LeadTime |
    | `order_cost`, `fixed_cost`, `holding_cost`, `shortage_cost`, `waste_cost` | as in LeadTime |
    | `price`, `discount` | as in LeadTime |

    ## Instances

    `m{2,3,4}-l{1,2}-y{70,90}`: shelf life, lead time, and yield in percent.
    `shop-m3-{k2-b5,k2-b15,k5-b5}` are those of LeadTime, with a yield of 90%.

    ## Source

    The yield loss of Stranieri et al. (2025), who have it only inside Pharma. This is the small
    version that can be solved exactly.
    """

    shelf_life: int = setting(3, SHELF_LIFE)
    lead_time: int = setting(2, whole(1, 100))
    issuing: str = setting("fifo", ISSUING)
    yield_rate: float = source(0.9, real(0, 1))

    varying: ClassVar[dict[str, Any]] = {}
    instances: ClassVar[dict[str, dict[str, Any]]] = {
        f"m{m}-l{lead}-y{y}": {"shelf_life": m, "lead_time": lead, "yield_rate": y / 100}
        for m, lead, y in product((2, 3, 4), (1, 2), (70, 90))
    } | shop_instances(("m3-k2-b5", "m3-k2-b15", "m3-k5-b5"))

    def prepare(self) -> None:
        super().prepare()
        self.chances["yield"] = binomial_table(self.max_cohort, self.yield_rate)
