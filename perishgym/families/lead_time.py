"""LeadTime-v0: one product, a fixed shelf life and lead time (De Moor et al. 2022)."""

from itertools import product
from typing import Any, ClassVar

from perishgym.families.shelf import ShelfModel
from perishgym.models import demand as laws
from perishgym.models.fields import (
    DISCOUNT,
    choice,
    cost,
    listed,
    optional,
    setting,
    source,
    whole,
)
from perishgym.models.registry import register

SHELF_LIFE = whole(1, 100)
LEAD_TIME = whole(0, 100)
MAX_ORDER = whole(1, 1000)
MAX_POSITION = optional(whole(1, 10_000))
ISSUING = choice("fifo", "lifo")
WEEKDAY = optional(whole(0, 6))
WEEKDAY_DEMAND = optional(listed(laws.check, 7))

_EXPERIMENTS = list(product((1, 2), (7, 10), ("lifo", "fifo")))
_ORTEGA = {"issuing": "fifo", "demand": {"name": "poisson", "mean": 5}, "discount": 1}
_ORTEGA |= {"price": 1, "order_cost": 0.5, "holding_cost": 0, "shortage_cost": 0, "waste_cost": 0}


@register("LeadTime-v0")
class LeadTime(ShelfModel):
    """One perishable product with a lead time, issued oldest or freshest first."""

    shelf_life: int = setting(2, SHELF_LIFE)
    lead_time: int = setting(1, LEAD_TIME)
    issuing: str = setting("lifo", ISSUING)
    max_order: int = setting(10, MAX_ORDER)
    max_position: int | None = setting(None, MAX_POSITION)
    demand: Any = source(
        {"name": "gamma", "mean": 4, "cv": 0.5, "maximum": 100},
        laws.check,
        unless=("weekday_demand",),
    )
    weekday_demand: Any = source(None, WEEKDAY_DEMAND)
    start_weekday: int | None = setting(0, WEEKDAY, needs="weekday_demand")
    order_cost: float = cost(3)
    fixed_cost: float = cost(0)
    holding_cost: float = cost(1)
    shortage_cost: float = cost(5)
    waste_cost: float = cost(7)
    price: float = cost(0)
    discount: float = setting(0.99, DISCOUNT)

    instances: ClassVar[dict[str, dict[str, Any]]] = {
        f"m{m}-exp{number}": {"shelf_life": m, "lead_time": lead, "waste_cost": w, "issuing": rule}
        for m in (2, 3, 4, 5)
        for number, (lead, w, rule) in enumerate(_EXPERIMENTS, 1)
    } | {f"ortega-m{m}": _ORTEGA | {"shelf_life": m, "max_order": 5 * m} for m in (2, 3, 4)}

    def prepare(self) -> None:
        days = self.weekday_demand or [self.demand]
        self.periods, self.start_period = len(days), self.start_weekday
        self.chances["demand"] = laws.table([laws.pmf(day) for day in days])
