"""From a period's flows to its reward. A cost that a model does not declare is zero."""

from perishgym.models.arrays import Flows, Namespace, Numeric


class Accounts:
    price: Numeric = 0.0
    order_cost: Numeric = 0.0
    fixed_cost: Numeric = 0.0
    holding_cost: Numeric = 0.0
    shortage_cost: Numeric = 0.0
    waste_cost: Numeric = 0.0

    def ordering_costs(self, xp: Namespace, order: Numeric) -> Flows:
        """The costs of placing an order.

        Args:
            xp: as in `step`.
            order: the `[*batch]` units ordered.

        Returns:
            Its "order_cost" and its "fixed_cost", by name.
        """
        return {"order_cost": self.order_cost * order, "fixed_cost": self.fixed_cost * (order > 0)}

    def account(self, xp: Namespace, flows: Flows) -> tuple[Numeric, Flows]:
        """Turn a period's flows into its reward, which is linear in all of them but the order.

        Args:
            xp: as in `step`.
            flows: the `[*batch]` units of "order", "sales", "shortage", "waste" and "holding".

        Returns:
            The reward, and `flows` with the revenue and each cost added.
        """
        costs = self.ordering_costs(xp, flows["order"]) | {
            "holding_cost": self.holding_cost * flows["holding"],
            "shortage_cost": self.shortage_cost * flows["shortage"],
            "waste_cost": self.waste_cost * flows["waste"],
        }
        revenue = self.price * flows["sales"]
        return revenue - sum(costs.values()), flows | costs | {"revenue": revenue}
