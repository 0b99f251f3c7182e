"""Backups for one perishable product: with a lead time, without, and with deliveries of any age."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.families.platelet import Platelet
from perishgym.families.shelf import ShelfModel
from perishgym.models import demand
from perishgym.models.state_space import StateSpace
from perishgym.solvers.backups.arrays import Array
from perishgym.solvers.backups.base import Backup, maximise, pytree, static, undominated
from perishgym.solvers.backups.operators import (
    ByNewest,
    Selling,
    Stages,
    look_up,
    plan_stages,
)
from perishgym.solvers.devices import divide


@pytree
class Orders:
    """What each action costs, and where it is allowed."""

    costs: Array
    room_by_state: Array
    room_by_period: Array
    batch_size: int = static()

    @classmethod
    def build(cls, model: ShelfModel) -> Self:
        actions = np.arange(model.max_cohort // model.batch_size + 1)
        costs = model.ordering_cost(np, actions * model.batch_size)
        clock, empty = (np.arange(model.periods),) * model.has_clock, model.starts()[0]
        by_period = model.room(np, clock + model.inventory(empty))
        by_state: Array = model.num_actions
        if model.max_position is not None:
            by_state = model.room(np, empty[: len(clock)] + model.listing().vectors())
        return cls(costs, by_state, np.broadcast_to(by_period, model.periods), model.batch_size)

    def best(
        self, value_of_units: Any, useful: Array, period: Array, policy: Array, mode: Array
    ) -> Any:
        def action_value(action: Array) -> Array:
            allowed = action <= jnp.minimum(self.room_by_state, self.room_by_period[period])
            value = value_of_units(action * self.batch_size) - self.costs[action]
            return jnp.where(allowed, value, -jnp.inf)

        return maximise(action_value, useful, policy, mode)


@pytree
class Shrinkage:
    """The mean over the units that a delivery loses."""

    one_fewer: Array
    sent: Array
    losses: Array  # [lost, sent]

    @classmethod
    def build(cls, model: ShelfModel) -> Self:
        listing, entry = model.listing(), model.lead_time - 1
        vectors = list(listing.vectors())
        sent = vectors[entry].astype("int32")
        vectors[entry] = sent - 1
        lost, units = np.ogrid[: model.max_cohort + 1, : model.max_cohort + 1]
        losses = model.chances["yield"][units, units - lost] * (lost <= units)
        return cls(listing.rank(np, tuple(vectors)), sent, np.trim_zeros(losses, "b", axis=0))

    def __call__(self, values: Array) -> Array:
        def lose_one(carry: Any, chance: Array) -> Any:
            mean, shifted = carry
            mean = mean + look_up(chance, self.sent) * shifted
            return (mean, divide(look_up(shifted, self.one_fewer))), None

        return jax.lax.scan(lose_one, (jnp.zeros_like(values), values), self.losses)[0][0]


@pytree
class PipelineBackup(Backup):
    """With a lead time, demand does not touch the order, so each order is a small problem.

    Nor does it touch the last order. On a full grid, each size of that is a block of its own,
    which fits the cache and has fewer orders worth trying.
    """

    orders: Orders
    shrinkage: Shrinkage | None
    by_order: ByNewest
    fitting: Array  # [action]: how many rows leave room for it
    selling: Selling
    blocks: int = static()

    @property
    def in_blocks(self) -> bool:
        return self.blocks > 1

    @classmethod
    def build(cls, model: ShelfModel) -> Self:
        apart = model.lead_time > 1 and model.max_position is None
        rows = StateSpace(model.listing().caps[1 + apart :], model.max_position)
        units = range(0, model.max_cohort + 1, model.batch_size)
        return cls(
            Orders.build(model),
            Shrinkage.build(model) if "yield" in model.chances else None,
            ByNewest.build(model.max_cohort, rows),
            np.array([rows.size_within(n) for n in units]),
            Selling.build(model, rows, model.lead_time - 1 - apart),
            (model.max_cohort + 1) ** apart,
        )

    @classmethod
    def working_numbers(cls, model: ShelfModel) -> int:
        listing = model.listing()
        rows = StateSpace(listing.caps[1:], listing.limit)
        return 10 * listing.size + 2 * (model.max_cohort + 1) * rows.size

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        future, orders = self.shrinkage(future) if self.shrinkage else future, self.orders

        def solve_block(block: Any) -> Any:
            by_order = self.by_order(block[0].ravel())
            outlook = by_order[:: orders.batch_size] - orders.costs[:, None]
            useful = undominated(outlook, jnp.arange(outlook.shape[1]) < self.fitting[1:, None])
            values, actions = orders.best(
                lambda units: self.selling(by_order[units], period), useful, period, block[1], mode
            )
            return values + self.selling.reward(period), actions

        if self.blocks == 1:
            return solve_block((future, policy))
        future = future.reshape(-1, self.blocks, self.blocks).swapaxes(0, 1)
        blocks = divide(future, 1), divide(policy.reshape(-1, self.blocks).T)
        return tuple(divide(table).T.ravel() for table in jax.lax.map(solve_block, blocks))


@pytree
class Ageing:
    """Deliveries of random age. Let A add one unit to a cohort that is not the freshest, chosen
    at random. With f fresh units among z, the mean value is Σ_f P(f) A^(z−f) U_f: one Horner pass.
    """

    added: Array  # [cohort, state]: the state with one more unit there; or whether that is full
    shares: Array  # [order, cohort]: where a unit goes, if it is not fresh
    fresh: Array  # [order, f]
    stages: Stages = static()
    strides: tuple[int, ...] = static()  # on a full grid, where a shift does what a look-up would

    @classmethod
    def build(cls, model: Platelet) -> Self:
        listing, units = model.listing(), np.arange(model.max_cohort + 1)
        x = listing.vectors()
        ranks = [listing.rank(np, (*x[:k], x[k] + 1, *x[k + 1 :])) for k in range(len(x))]
        added = np.array(ranks, "int32").reshape(len(x), listing.size)
        strides = () if listing.limit else tuple(added[:, 0].tolist())
        added = added == np.arange(listing.size) if strides else added
        shares = model.life[:, 1:] / np.maximum(model.life[:, 1:].sum(1, keepdims=True), 1e-300)
        fresh = demand.binomial_table(model.max_cohort, model.life[:, 0])[units, units]
        stages = plan_stages([listing.size_within(f) for f in units[:-1]], first=1)
        return cls(added, shares, fresh, stages, strides)

    def __call__(self, by_fresh: Callable[..., Array]) -> Callable[[Array], Array]:
        """From parts of the values `[f, state]` after delivery to a function of the order."""
        none_fresh = by_fresh(slice(1))[0]
        blocks = [
            (by_fresh(slice(first, end), n), divide(self._within(n)))
            for first, end, n in self.stages
        ]

        def order_value(order: Array) -> Array:
            mean = self.fresh[order, 0] * none_fresh
            for (first, end, length), block in zip(self.stages, blocks, strict=True):
                step = partial(self._add_unit, order, first, *block)
                head = jax.lax.fori_loop(first, jnp.minimum(end, order + 1), step, mean[:length])
                mean = mean.at[:length].set(head)
            return mean

        return order_value

    def _within(self, length: int) -> Array:
        """Rows at the end of a prefix point past it; no allowed order reads their results."""
        return self.added if self.strides else jnp.minimum(self.added[:, :length], length - 1)

    def _add_unit(
        self, order: Array, first: int, rows: Array, added: Array, f: Array, mean: Array
    ) -> Array:
        if self.strides:
            padded, pairs = (
                jnp.pad(mean, (0, self.strides[-1])),
                zip(added, self.strides, strict=True),
            )
            more = [jnp.where(full, mean, padded[n : n + len(mean)]) for full, n in pairs]
        else:
            more = [look_up(mean, to) for to in added]
        older = sum(self.shares[order, k] * values for k, values in enumerate(more))
        return divide(older + self.fresh[order, f] * rows[f - first])


@pytree
class InstantBackup(Backup):
    """Without a lead time, take the mean over demand once, for every stock after delivery."""

    orders: Orders
    selling: Selling
    by_fresh: ByNewest
    survival: Array  # [sent, kept], if deliveries shrink
    ageing: Ageing | None

    @classmethod
    def build(cls, model: ShelfModel) -> Self:
        return cls(
            Orders.build(model),
            Selling.build(model, model.listing(), 0),
            ByNewest.build(model.max_cohort, model.listing()),
            model.chances.get("yield"),
            Ageing.build(model) if isinstance(model, Platelet) else None,
        )

    @classmethod
    def working_numbers(cls, model: ShelfModel) -> int:
        listing = model.listing()
        on_sale = StateSpace((*listing.caps, model.max_cohort), listing.limit).size
        return 6 * on_sale + (2 * model.max_cohort + 3 * model.shelf_life + 8) * listing.size

    def on_sale(self, future: Array, period: Array) -> Callable[..., Array]:
        """Gives `[fresh units, state]`, or a part of it: the value of the stock after delivery."""
        return partial(self.by_fresh, self.selling(future, period) + self.selling.reward(period))

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        by_fresh = self.on_sale(future, period)
        if self.ageing:
            value_of_units = self.ageing(by_fresh)
        else:
            table = by_fresh() if self.survival is None else self.survival @ by_fresh()
            value_of_units = table.__getitem__
        return self.orders.best(value_of_units, len(self.orders.costs), period, policy, mode)
