"""Backups for the families where nothing perishes. Each is a dense matrix product."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.families.lost_sales import LostSales
from perishgym.families.random_lead_time import RandomLeadTime
from perishgym.models.state_space import StateSpace
from perishgym.solvers.backups.arrays import Array
from perishgym.solvers.backups.base import Backup, Mode, maximise, pytree, undominated
from perishgym.solvers.backups.operators import look_up
from perishgym.solvers.devices import divide

_BLOCK = 2**15  # cells


def _staying(model: LostSales) -> StateSpace:
    """The orders, but for today's, that are still in transit tomorrow."""
    return StateSpace(model.listing().caps[1:-1], model.max_position)


@pytree
class LostSalesBackup(Backup):
    """For a lead time of two or more. Demand does not touch the staying orders, so they are taken
    in blocks that fit the cache, on a table `[arriving order, it and the stock, staying orders]`.

    Only a demand beyond the stock tells the arriving order from the stock. So one product with
    the leftover matrix serves every arriving order, and a thin one corrects it.
    """

    source: Array  # [block, order, stock, staying]
    room: Array  # [block, stock, staying]
    moves: Array
    corrections: Array
    owner: Array  # the state of each cell
    cell: Array  # of each state
    rewards: Array

    in_blocks = True

    @classmethod
    def build(cls, model: LostSales) -> Self:
        listing, staying, most = model.listing(), _staying(model), model.max_position
        orders, stock = np.arange(listing.caps[0] + 1), np.arange(most + 1)[:, None]
        cells = len(orders) * len(stock)
        width = min(max(_BLOCK // cells, 32) * jax.device_count(), staying.size)
        ranks = np.arange(staying.size + -staying.size % width).clip(max=staying.size - 1)
        waiting = tuple(entry[ranks.reshape(-1, 1, width)] for entry in staying.vectors())
        room = most - stock.astype("int16") - sum(waiting, np.zeros((1, 1, 1), "int16"))
        source = [listing.rank(np, (room.clip(0, a), *waiting, stock)) for a in orders]
        left = model.leftover_matrix(np)
        shifted = np.array(
            [np.pad(left, (a, 0))[: most + 1, : len(orders)] for a in orders.tolist()]
        )
        *rest, arriving, on_hand = listing.vectors()
        block, place = np.divmod(staying.rank(np, tuple(rest)), width)
        row = arriving.astype("int32") * (most + 1) + arriving + on_hand
        cell = (block * cells + row) * width + place
        owner = np.zeros(len(ranks) * cells, "int32")
        owner[cell] = np.arange(listing.size, dtype="int32")
        return cls(
            np.stack(source, 1),
            room,
            left,
            (shifted - left[:, : len(orders)]).reshape(cells, -1),
            owner.reshape(-1, len(orders), most + 1, width),
            cell,
            model.selling_rewards(np)[on_hand],
        )

    @classmethod
    def working_numbers(cls, model: LostSales) -> int:
        box = (model.max_order + 1) * (model.max_position + 1)
        return 8 * model.listing().size + 3 * box * (_staying(model).size + model.max_position)

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        def solve_block(block: Any) -> Any:
            source, room, owner = block
            later = divide(look_up(future, source))

            def action_value(order: Array) -> Array:
                means = jnp.where(order <= room, self.moves @ later[order], -jnp.inf)
                return divide(
                    means + (self.corrections @ later[order, : len(later)]).reshape(owner.shape)
                )

            useful = undominated(later)
            own = jax.lax.cond(mode == Mode.ALL, lambda: owner, lambda: look_up(policy, owner))
            return maximise(action_value, useful, own, mode)

        solved = jax.lax.map(solve_block, (self.source, self.room, self.owner))
        values, policy = (look_up(divide(table).ravel(), self.cell) for table in solved)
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
        rewards = np.where(orders[:, None] <= np.asarray(model.room(np, states)), rewards, -np.inf)
        return cls(model.leftover_matrix(np), rewards, orders * (model.lead_time == 0))

    @classmethod
    def working_numbers(cls, model: LostSales) -> int:
        return 4 * (model.max_position + 1) * (model.max_position + model.num_actions)

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        def action_value(order: Array) -> Array:
            means = self.moves @ jnp.roll(future, self.early[order] - order)
            return self.rewards[order] + jnp.roll(means, -self.early[order])

        return maximise(action_value, len(self.early), policy, mode)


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
        rewards = np.where(orders <= np.asarray(model.room(np, states)), rewards, -np.inf)
        return cls(source, moves, targets.astype("int32"), rewards)

    @classmethod
    def working_numbers(cls, model: RandomLeadTime) -> int:
        return 6 * model.num_actions * model.listing().size + 9 * model.max_in_transit**2

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        means = divide(self.moves @ look_up(future, self.source)).ravel()
        return maximise(
            lambda order: self.rewards[order] + look_up(means, self.targets[order]),
            len(self.rewards),
            policy,
            mode,
        )
