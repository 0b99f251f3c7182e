"""What a model is: validated parameters, probability tables and one pure transition function."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from perishgym.errors import NotSolvableError
from perishgym.models import demand
from perishgym.models.arrays import Array, Info, Namespace, State, as_index
from perishgym.models.chance import Draw, Enumerated
from perishgym.models.fields import check_fields
from perishgym.models.listing import Listing

RewardFunction = Callable[[State, Array], Array]


class Product(NamedTuple):
    """One product's part of a state, newest first."""

    in_transit: State
    stock: State

    @property
    def position(self) -> Array:
        return sum(self.in_transit) + sum(self.stock)


class Model:
    """Subclass this, declare parameters, and define `prepare`, `highs`, `action_sizes` and `step`.

    Methods that take `xp` are pure and work elementwise on a batch of runs. An action is one
    whole number; with several products it is the row-major index into `action_sizes`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    name: ClassVar[str]
    instances: ClassVar[dict[str, dict[str, Any]]] = {}
    perishable: ClassVar[bool] = True
    terminates: ClassVar[bool] = False
    """Whether the episode ends when the clock reaches `periods`."""

    chances: dict[str, Array]
    """Probability tables by name, with the outcome on the last axis; see `Draw`."""
    periods: int = 1
    """The length of the clock. If there is one, it is the first entry of the state."""
    start_period: int | None = 0
    whole_units: bool = True
    batch_size: int = 1
    lead_time: int = 0
    max_position: int | None = None
    discount: float = 1.0
    steps_per_time: float = 1.0

    price: Array = 0.0
    order_cost: Array = 0.0
    fixed_cost: Array = 0.0
    holding_cost: Array = 0.0
    shortage_cost: Array = 0.0
    waste_cost: Array = 0.0

    def __post_init__(self) -> None:
        check_fields(self)
        self.chances = {}
        self.prepare()

    def prepare(self) -> None:
        """Check parameters against each other, and fill `chances`."""
        raise NotImplementedError

    @property
    def highs(self) -> tuple[float, ...]:
        """The largest value of each entry of the state."""
        raise NotImplementedError

    @property
    def action_sizes(self) -> tuple[int, ...]:
        """The number of possible orders for each product."""
        raise NotImplementedError

    def step(
        self, xp: Namespace, state: State, action: Array, draw: Draw
    ) -> tuple[State, Array, Info]:
        """One period: the next state, the reward, and the flows and costs."""
        raise NotImplementedError

    # The state

    @property
    def lows(self) -> tuple[float, ...]:
        return (0,) * len(self.highs)

    @property
    def usual_range(self) -> tuple[Array, Array]:
        """The bounds that observations are scaled by."""
        return np.array(self.lows, "float32"), np.array(self.highs, "float32")

    @property
    def has_clock(self) -> bool:
        return self.periods > 1 or self.terminates

    @property
    def state_dtype(self) -> str:
        return "int32" if self.whole_units else "float32"

    def starts(self) -> list[State]:
        """The equally likely first states."""
        empty = (0,) * len(self.highs)
        if not self.has_clock:
            return [empty]
        first = range(self.periods) if self.start_period is None else [self.start_period]
        return [(period, *empty[1:]) for period in first]

    def period(self, xp: Namespace, state: State, ahead: int = 0) -> Array:
        """The row of the demand tables that applies `ahead` periods from now."""
        if not self.has_clock:
            return 0
        period = (state[0] if type(state[0]) is int else as_index(xp, state[0])) + ahead
        return xp.minimum(period, self.periods - 1) if self.terminates else period % self.periods

    def inventory(self, state: State) -> State:
        """The state without its clock."""
        return state[1:] if self.has_clock else state

    def tick(self, state: State, inventory: State) -> State:
        """The state that holds `inventory` one period after `state`."""
        if not self.has_clock:
            return inventory
        return (state[0] + 1 if self.terminates else (state[0] + 1) % self.periods, *inventory)

    def ended(self, state: State) -> Array:
        return self.terminates and state[0] >= self.periods

    def products(self, state: State) -> list[Product]:
        inventory, in_transit = self.inventory(state), max(self.lead_time - 1, 0)
        return [Product(inventory[:in_transit], inventory[in_transit:])]

    def listing(self) -> Listing:
        """The numbering of the inventories of one period, or an error that says why none exists."""
        if not self.whole_units:
            raise NotSolvableError(f"{self.name} has continuous states, so no exact solution.")
        lows, highs = (tuple(map(int, self.inventory(ends))) for ends in (self.lows, self.highs))
        caps = tuple(high - low for low, high in zip(lows, highs, strict=True))
        return Listing(caps, self.max_position, lows if any(lows) else None)

    def widened(self) -> Self | None:
        """If `listing` cuts off an unbounded state: the same model with twice the range."""
        return None

    # Orders and rewards

    @property
    def num_actions(self) -> int:
        return math.prod(self.action_sizes)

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

    def room(self, xp: Namespace, state: State) -> Array:
        """The largest action that is not cut."""
        if self.max_position is None:
            return self.num_actions - 1
        free = xp.maximum(self.max_position - sum(self.inventory(state)), 0)
        return xp.minimum(free, self.num_actions - 1)

    def ordering_costs(self, xp: Namespace, order: Array) -> Info:
        return {"order_cost": self.order_cost * order, "fixed_cost": self.fixed_cost * (order > 0)}

    def account(self, xp: Namespace, flows: Info) -> tuple[Array, Info]:
        """The reward, and `flows` with its parts. `flows` has the order, sales, shortage, waste
        and holding; the reward is linear in all but the order."""
        costs = self.ordering_costs(xp, flows["order"]) | {
            "holding_cost": self.holding_cost * flows["holding"],
            "shortage_cost": self.shortage_cost * flows["shortage"],
            "waste_cost": self.waste_cost * flows["waste"],
        }
        revenue = self.price * flows["sales"]
        return revenue - sum(costs.values()), flows | costs | {"revenue": revenue}

    @property
    def quick_expectation(self) -> bool:
        """Whether `expected_reward` costs about as little as a step, so that agents may use it."""
        return False

    def expected_reward(self, xp: Namespace) -> RewardFunction:
        """A function for the mean reward of a state and action. This one sums over all outcomes."""

        def expected(state: State, action: Array) -> Array:
            batch = np.broadcast_shapes(*(np.shape(entry) for entry in (*state, action)))
            draw = Enumerated(xp, self.chances, batch)
            reward = self.step(xp, state, action, draw)[1]
            return (draw.weight * reward).reshape(-1, *batch).sum(0)

        return expected

    # Looking ahead

    def mean_demand(self, xp: Namespace) -> Array:
        """`[period, product]`: the mean demand."""
        return demand.mean(xp, self.chances["demand"]).reshape(self.periods, 1)

    def demand_deviation(self, xp: Namespace) -> Array:
        """`[period]`: the standard deviation of a single product's demand."""
        tables = [table for name, table in self.chances.items() if name.endswith("demand")]
        return sum(demand.variance(xp, table) for table in tables) ** 0.5

    def until_arrival(self, xp: Namespace, state: State, draw: Draw) -> tuple[State, Array]:
        """The stock that today's order will join, by age, and the waste until then."""
        waste = 0
        for _ in range(self.lead_time):
            state, _, info = self.step(xp, state, 0, draw)
            waste = waste + (info["waste"] if len(self.action_sizes) == 1 else sum(info["waste"]))
        return tuple(cohort for product in self.products(state) for cohort in product.stock), waste

    # Identity

    @property
    def built_in(self) -> bool:
        """False for a user's class, which may have changed what the fast paths assume."""
        return type(self).__module__.startswith("perishgym.families.")

    @property
    def parameters(self) -> dict[str, Any]:
        """Every keyword with its value, as JSON would hold it."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return dict(json.loads(json.dumps(values)))

    @property
    def fingerprint(self) -> str:
        """A hash of the family and its parameters, to ten significant digits."""
        text = json.dumps(self.parameters)
        rounded = json.loads(text, parse_float=lambda number: f"{float(number):.10g}")
        canonical = json.dumps([self.name, rounded], sort_keys=True)
        return hashlib.sha256(canonical.encode()).hexdigest()[:16]
