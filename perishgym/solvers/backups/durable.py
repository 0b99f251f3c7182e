"""Backups for the families where nothing perishes. Each is one dense matrix product."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from perishgym.families.lost_sales import LostSales
from perishgym.families.random_lead_time import RandomLeadTime
from perishgym.models.arrays import Array
from perishgym.models.listing import Listing
from perishgym.solvers.backups.base import Backup, every, maximise, pytree, undominated
from perishgym.solvers.backups.operators import look_up
from perishgym.solvers.devices import divide


def _staying(model: LostSales) -> Listing:
    """The orders, but for today's, that are still in transit tomorrow."""
    return Listing(model.listing().caps[1:-1], model.max_position)


@pytree
class LostSalesBackup(Backup):
    """For a lead time of two or more: `[staying orders, tomorrow's stock]` times the matrix
    `[tomorrow's stock, arriving order and today's stock]`."""

    source: Array  # [order, stock, staying]
    moves: Array
    target: Array
    rewards: Array
    room: Array

    @classmethod
    def build(cls, model: LostSales) -> Self:
        listing, staying, most = model.listing(), _staying(model), model.max_position
        orders, stock = np.arange(listing.caps[0] + 1), np.arange(most + 1)[:, None]
        waiting = staying.vectors()
        free = np.maximum(most - stock - sum(waiting), 0)
        source = np.array([listing.rank(np, (free.clip(max=a), *waiting, stock)) for a in orders])
        left = model.leftover_matrix(np)
        moves = np.concatenate(
            [np.pad(left, ((0, 0), (a, 0)))[:, : most + 1] for a in orders.tolist()]
        )
        *rest, arriving, on_hand = states = listing.vectors()
        column = arriving.astype("int32") * (most + 1) + on_hand
        target = column * staying.size + staying.rank(np, tuple(rest))
        return cls(
            source, moves, target, model.selling_rewards(np)[on_hand], model.room(np, states)
        )

    @classmethod
    def working_numbers(cls, model: LostSales) -> int:
        box = (model.max_order + 1) * (model.max_position + 1)
        return 8 * model.listing().size + 3 * box * (_staying(model).size + model.max_position)

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        def action_value(order: Array) -> Array:
            means = divide(self.moves @ look_up(future, self.source[order]))
            return jnp.where(order <= self.room, look_up(means.ravel(), self.target), -jnp.inf)

        useful = undominated(look_up(future, self.source).reshape(len(self.source), -1))
        values, policy = maximise(action_value, useful, policy, mode)
        return values + self.rewards, policy


@pytree
class OnHandBackup(Backup):
    """Lost sales with a lead time of 0 or 1, where the stock on hand is the whole state."""

    moves: Array
    rewards: Array  # [order, stock]
    early: Array  # [order]: the units that arrive before demand

    @classmethod
    def build(cls, model: LostSales) -> Self:
        orders, states = np.arange(model.num_actions), model.listing().vectors()
        rewards = model.expected_reward(np)(states, orders[:, None])
        rewards = np.where(orders[:, None] <= model.room(np, states), rewards, -np.inf)
        return cls(model.leftover_matrix(np), rewards, orders * (model.lead_time == 0))

    @classmethod
    def working_numbers(cls, model: LostSales) -> int:
        return 4 * (model.max_position + 1) * (model.max_position + model.num_actions)

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        def action_value(order: Array) -> Array:
            means = self.moves @ jnp.roll(future, self.early[order] - order)
            return self.rewards[order] + jnp.roll(means, -self.early[order])

        return maximise(action_value, every(len(self.early)), policy, mode)


@pytree
class RandomLeadTimeBackup(Backup):
    """Arrivals leave the inventory position as it is, so on a table `[in transit, position]`
    they act on the first axis alone."""

    source: Array
    moves: Array
    targets: Array  # [order, state]
    rewards: Array

    @classmethod
    def build(cls, model: RandomLeadTime) -> Self:
        listing, most, reach = model.listing(), model.max_in_transit, model.solver_range
        waiting, position = np.ogrid[: most + 1, -reach : reach + most + 1]
        source = listing.rank(np, (position - waiting - 1, waiting))
        moves = np.tril(model.chances["arrivals"][waiting, waiting - waiting.T])
        states, orders = listing.vectors(), np.arange(model.num_actions)[:, None]
        ordered = np.minimum(states[1] + orders, most)
        targets = ordered * position.size + states[0] + ordered + reach
        rewards = model.expected_reward(np)(states, orders)
        rewards = np.where(orders <= model.room(np, states), rewards, -np.inf)
        return cls(source, moves, targets.astype("int32"), rewards)

    @classmethod
    def working_numbers(cls, model: RandomLeadTime) -> int:
        return 6 * model.num_actions * model.listing().size + 9 * model.max_in_transit**2

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        means = divide(self.moves @ look_up(future, self.source)).ravel()
        return maximise(
            lambda order: self.rewards[order] + look_up(means, self.targets[order]),
            every(len(self.rewards)),
            policy,
            mode,
        )
