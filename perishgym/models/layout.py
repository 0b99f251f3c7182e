"""How a model's clock lies in its state, and its orders in its action."""

import math
from typing import Any

from perishgym.models.arrays import Array, Namespace, State, as_index

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Layout:
    action_sizes: Any
    periods: int

    @property
    def has_clock(self: Any) -> bool:
        return bool(self.periods > 1 or self.terminates)

    @property
    def state_dtype(self: Any) -> str:
        return "int32" if self.whole_units else "float32"

    def period(self: Any, xp: Namespace, state: State, ahead: int = 0) -> Array:
        """The row of the demand tables that applies `ahead` periods from now."""
        if not self.has_clock:
            return 0
        period = (state[0] if type(state[0]) is int else as_index(xp, state[0])) + ahead
        return xp.minimum(period, self.periods - 1) if self.terminates else period % self.periods

    def inventory(self, state: State) -> State:
        """The state without its clock."""
        return state[1:] if self.has_clock else state

    def tick(self: Any, state: State, inventory: State) -> State:
        """The state that holds `inventory` one period after `state`."""
        if not self.has_clock:
            return inventory
        return (state[0] + 1 if self.terminates else (state[0] + 1) % self.periods, *inventory)

    def ended(self: Any, state: State) -> Array:
        return self.terminates and state[0] >= self.periods

    @property
    def num_actions(self) -> int:
        return int(math.prod(self.action_sizes))

    def split_action(self, action: Array) -> tuple[Array, ...]:
        """The order for each product."""
        orders = []
        for size in self.action_sizes[:0:-1]:
            action, order = divmod(action, size)
            orders.append(order)
        return (action, *reversed(orders))

    def join_orders(self, orders: State) -> Array:
        action = orders[0]
        for order, size in zip(orders[1:], self.action_sizes[1:], strict=True):
            action = action * size + order
        return action
