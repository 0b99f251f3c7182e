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

    - Observation: as in LeadTime. An order in transit counts at its full size.
    - Action: the units to order, from 0 to `max_order`.
    - Reward: as in LeadTime. All units are paid for, whether they arrive or not.

    `perishgym list YieldLoss-v0` prints the keywords and the instances. The manual has the
    equations, in `docs/reference/families/yield-loss.md`.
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
