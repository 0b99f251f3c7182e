"""The shelf and the orders on their way, for many candidate policies at once."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from perishgym.models import stock
from perishgym.planning.arrays import Floats
from perishgym.planning.terms import Terms


@dataclass(frozen=True)
class Shop:
    """A state is `[candidate, entry]`, newest first, as in the environments: the orders in transit,
    then the stock by age.

    Attributes:
        terms: the shelf life, lead time and costs.
        step: orders are multiples of this.
        life: `[order, days left − 1]`, the shares in which a delivery comes; None if all is fresh.
    """

    terms: Terms
    step: float = 1
    life: Floats | None = None

    @property
    def horizon(self) -> int:
        return self.terms.lead_time + self.terms.shelf_life

    def empty(self, candidates: int) -> Floats:
        return np.zeros((candidates, self.horizon - 1))

    def lead_time(self, state: Floats) -> int:
        """That of the next order. It is longer for an order that is placed ahead of its day."""
        return int(state.shape[1]) + 1 - self.terms.shelf_life

    def life_shares(self, order: Floats) -> Floats:
        """`[..., days left − 1]`."""
        if self.life is None:
            return np.asarray(np.eye(self.terms.shelf_life)[-1])
        return np.asarray(self.life[np.minimum(order, len(self.life) - 1).astype(int)])

    def unpack(self, units: Floats, generator: np.random.Generator | None = None) -> Floats:
        """`units`, with the delivery in the place of the freshest stock sorted by age: at random,
        or without a generator in its expected shares."""
        if self.life is None:
            return units
        units, fresh = units.copy(), -self.terms.shelf_life
        delivery = units[..., fresh].copy()
        shares = self.life_shares(delivery)[..., ::-1]
        units[..., fresh] = 0
        units[..., fresh:] += (
            generator.multinomial(delivery.astype(int), shares)
            if generator
            else delivery[..., None] * shares
        )
        return units

    def place(
        self, state: Floats, order: Floats, generator: np.random.Generator | None = None
    ) -> Floats:
        """The state with the order in front of it."""
        units = np.concatenate([order[:, None], state], 1)
        return units if self.lead_time(state) else self.unpack(units, generator)

    def age(self, units: Floats, demand: float) -> Floats:
        """The next morning's state, from one in which today's order has been placed."""
        life = self.terms.shelf_life
        left, _ = stock.issue(np, tuple(units[:, -life:].T), demand, self.terms.issuing)
        return np.column_stack([units[:, :-life], *left[:-1]])

    def serve(
        self, state: Floats, order: Floats, demand: float, generator: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        """One day: the next morning's state, and the flows."""
        units, lead = self.place(state, order, generator), self.terms.lead_time
        left, unmet = stock.issue(np, tuple(units[:, lead:].T), demand, self.terms.issuing)
        units[:, lead:] = np.array(left).T
        kept = units[:, lead:].sum(1)
        flows = stock.flows(demand + 0 * unmet, unmet, kept, left[-1], self.life is not None)
        state = self.unpack(units[:, :-1], generator) if lead else units[:, :-1]
        return state, cast(dict[str, Floats], flows | {"order": order})

    def costs(self, flows: dict[str, Floats]) -> Floats:
        return np.asarray(-self.terms.account(np, {**flows})[0])
