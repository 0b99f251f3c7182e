"""The user's terms: shelf life, lead time and costs."""

from dataclasses import dataclass

from perishgym.errors import InputError
from perishgym.families.lead_time import ISSUING, LEAD_TIME, SHELF_LIFE
from perishgym.models.accounts import Accounts
from perishgym.models.fields import DISCOUNT, check_fields, cost, optional, setting


@dataclass(kw_only=True)
class Terms(Accounts):
    """Costs are for one unit, but `fixed_cost` for one order."""

    shelf_life: int = setting(None, optional(SHELF_LIFE))
    lead_time: int = setting(None, optional(LEAD_TIME))
    issuing: str = setting("fifo", ISSUING)
    shortage_cost: float = cost(5)
    waste_cost: float = cost(1)
    holding_cost: float = cost(0)
    order_cost: float = cost(0)
    fixed_cost: float = cost(0)
    discount: float = setting(1, DISCOUNT)

    def settle(self, longest: int | None) -> None:
        """Fill in the defaults. `longest` is the longest life among deliveries of random age."""
        check_fields(self)
        if longest is None:
            self.shelf_life = self.shelf_life or 3
            self.lead_time = 1 if self.lead_time is None else self.lead_time
            return
        if self.issuing != "fifo" or self.shelf_life not in (None, longest):
            raise InputError(
                f"These deliveries have up to {longest} days left, and the oldest unit goes first: "
                f"use --shelf-life {longest} and --issuing fifo."
            )
        self.shelf_life, self.lead_time = longest, self.lead_time or 0
