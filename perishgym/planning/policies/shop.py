"""Today's order, from the stock by age and paths of future demand.

Let U_j be the demand that has reached today's order by the j-th day of its life, after the older
stock has gone. Its q-th unit saves a shortage if U ≥ q before the next delivery, is held on each
day with U_j < q, and expires if the last U is below q. So the best order is a weighted quantile of
the U's. With a fixed cost, an order covers as many days as make the cost a day least (Silver and
Meal 1973), and is placed once waiting would cost more than that.

Every array has one row for each candidate policy.
"""

from dataclasses import dataclass

import numpy as np

from perishgym.models import stock
from perishgym.models.arrays import Array, Info
from perishgym.planning.terms import Terms

_LEVELS = 4000  # the most order sizes that are told apart
# A unit that outlasts the next delivery makes that one smaller, and so spares some of its waste.
# This share is what remains, judged by exact optima.
_OWN_WASTE = 0.7


@dataclass(frozen=True)
class Shop:
    """A state is `[candidate, entry]`, newest first, as in the environments.

    `life` is `[order, days left − 1]`, where deliveries are of random age.
    """

    terms: Terms
    step: float = 1
    life: Array = None

    @property
    def horizon(self) -> int:
        return self.terms.lead_time + self.terms.shelf_life

    def empty(self, candidates: int) -> Array:
        return np.zeros((candidates, self.horizon - 1))

    def _shares(self, order: Array) -> Array:
        return self.life[np.minimum(order, len(self.life) - 1).astype(int)]

    def serve(
        self, state: Array, order: Array, demand: float, generator: np.random.Generator
    ) -> tuple[Array, Info]:
        """One day: the next state, and the flows with their cost."""
        terms, lead = self.terms, self.terms.lead_time
        units = np.column_stack([order, state])
        received = units[:, lead].copy()
        if self.life is not None:
            units[:, 0] = 0
            units += generator.multinomial(order.astype(int), self._shares(order))[:, ::-1]
        left, unmet = stock.issue(np, tuple(units[:, lead:].T), demand, terms.issuing)
        units[:, lead:] = np.transpose(left)
        kept = units[:, lead:].sum(1)
        flows = stock.flows(demand + 0 * unmet, unmet, kept, left[-1], self.life is not None)
        reward = terms.account(np, flows | {"order": order})[0]
        return units[:, :-1], flows | {"order": order, "received": received, "cost": -reward}

    def reaching(self, state: Array, paths: Array, cover: int) -> Array:
        """`[candidate, path, j]`: U_j."""
        terms, lead = self.terms, self.terms.lead_time
        cohorts = tuple(state.T[:, :, None] + 0 * paths[:, :, 0])
        for day in range(lead):
            coming, shelf = cohorts[: lead - 1 - day], cohorts[lead - 1 - day :]
            cohorts = coming + stock.issue(np, shelf, paths[:, :, day], terms.issuing)[0][:-1]
        later = np.repeat(paths[:, :, lead:], len(state) // len(paths), 0)
        if terms.issuing == "lifo":  # later deliveries go first, and leave only a busy day's excess
            later[..., cover:] = np.maximum(later - later.mean(1, keepdims=True), 0)[..., cover:]
        wanted = later.cumsum(2)
        if not cohorts:
            return wanted
        expiring = np.stack(cohorts[::-1], -1).cumsum(2)
        expired = np.maximum.accumulate(np.maximum(expiring - wanted[..., :-1], 0), 2)
        wanted[..., 1:] += expired
        return np.maximum(wanted - expiring[..., -1:], 0)

    def _surplus_costs(self, mean: float, outlasts: bool) -> Array:
        """`[j]`: what a unit costs if it is still there after its j-th day."""
        terms = self.terms
        expires = (
            np.eye(terms.shelf_life)[-1] if self.life is None else self._shares(np.array(mean))
        )
        held = 1 - expires.cumsum() + (self.life is not None) * expires
        wasted = (terms.waste_cost + terms.order_cost) * (_OWN_WASTE if outlasts else 1)
        return terms.holding_cost * held + wasted * expires

    def _quantile(self, values: Array, weights: Array, level: float) -> Array:
        """The least whole number of steps at which the weights of the `[candidate, path, j]` values
        up to it, averaged over paths, reach `level`."""
        grid = self.step * max(np.ceil(values.max() / self.step / _LEVELS), 1)
        bins = (values * (1 / grid) + 0.5).astype(int)
        count, size = len(values), bins.max() + 1
        bins += size * np.arange(count)[:, None, None]
        spread = np.broadcast_to(weights[:, None], values.shape).ravel()
        passed = np.bincount(bins.ravel(), spread, count * size).reshape(count, size).cumsum(1)
        return grid * (passed < level * values.shape[1] * (1 - 1e-9)).sum(1)

    def order(self, state: Array, paths: Array, covers: list[int], caution: Array) -> Array:
        """`paths` is `[candidate or 1, path, k]`. `covers` are the days from this order's arrival
        to each later delivery, and `caution` scales each candidate's cost of a surplus."""
        terms, days = self.terms, np.arange(self.terms.shelf_life)
        margin = max(terms.shortage_cost - terms.order_cost, 0)
        outlasts = covers[0] < terms.shelf_life and not terms.fixed_cost
        surplus = caution[:, None] * self._surplus_costs(paths[..., 0].mean(), outlasts)
        best, least, waiting = np.zeros(len(state)), np.full(len(state), np.inf), None
        for cover in covers:
            if waiting is None or terms.issuing == "lifo":
                reaching = self.reaching(state, paths, cover)
            last = min(cover, terms.shelf_life) - 1
            order = self._quantile(reaching, surplus + margin * (days == last), margin)
            if not terms.fixed_cost:
                return order
            short = np.maximum(reaching[..., last] - order[:, None], 0).mean(1)
            left = np.maximum(order[:, None, None] - reaching, 0).mean(1)
            # What is left for the next order's days is held in their account, but expires in this.
            kept = (surplus * left)[:, (days <= last) | (days == days[-1])].sum(1)
            rate = (terms.fixed_cost + margin * short + kept) / cover
            waiting = margin * reaching[..., last].mean(1) / cover if waiting is None else waiting
            if not (better := rate < least).any():
                break
            best, least = np.where(better, order, best), np.minimum(rate, least)
            if cover >= terms.shelf_life:
                break
        return np.where(waiting > least, best, 0)
