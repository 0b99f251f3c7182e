"""The backup for two products.

FIFO demand moves a stock along a path of at most a few dozen stocks, so the mean over demand
is a small matrix product: `[size of the oldest cohort, step]` times the values on the path.
Apply A's, then B's. Where B sells out, A's demand depends on B's total, and a correction with
B's aged stock empty accounts for that. Each aged stock of A is one block, which fits the cache.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.models.arrays import Array
from perishgym.models.listing import Listing
from perishgym.models.substitution import Substitution
from perishgym.solvers.backups.base import Backup, maximise, pytree
from perishgym.solvers.backups.operators import issue_one, look_up
from perishgym.solvers.devices import divide


def _paths(aged: Listing, longest: int) -> Array:
    """`[step, stock]`: the stock after that many units are issued."""
    issued, paths = issue_one(aged, 0, "fifo"), [np.arange(aged.size, dtype="int32")]
    for _ in range(min(sum(aged.caps), longest)):
        paths.append(issued[paths[-1]])
    return np.array(paths)


def _step_chances(law: Array, most: int, steps: int) -> Array:
    """`[..., oldest, step]`: the probability that demand ends at that step of the path."""
    ends = np.clip(np.arange(law.shape[-1]) - np.arange(most + 1)[:, None], 0, steps - 1)
    return np.einsum("...d,ods->...os", law, np.eye(steps)[ends], optimize=True)


@pytree
class SubstitutionBackup(Backup):
    paths_a: Array
    paths_b: Array
    chances_a: Array
    chances_b: Array
    correction: Array  # [total of B, oldest of A, step]
    total_a: Array  # [oldest, aged]
    total_b: Array
    revenue: Array  # [total of B, total of A]
    costs: Array

    @classmethod
    def build(cls, model: Substitution) -> Self:
        most, life = model.max_order, model.shelf_life
        aged = [Listing((cap,) * (life - 1)) for cap in most]
        laws = model.chances["demand_a"], model.chances["demand_b"], model.demand_for_a(np)
        paths_a, paths_b = _paths(aged[0], laws[2].shape[1]), _paths(aged[1], len(laws[1]))
        chances_a = _step_chances(laws[0], most[0], len(paths_a))
        total_a, total_b = (
            np.arange(cap + 1, dtype="int32")[:, None] + sum(stocks.vectors())
            for cap, stocks in zip(most, aged, strict=True)
        )
        reward, rest = model.expected_reward(np), (0,) * (life - 1)
        b, a = np.ogrid[: life * most[1] + 1, : life * most[0] + 1]
        return cls(
            paths_a,
            paths_b,
            chances_a,
            _step_chances(laws[1], most[1], len(paths_b)),
            _step_chances(laws[2], most[0], len(paths_a)) - chances_a,
            total_a,
            total_b,
            reward((a, *rest, b, *rest), 0),
            -reward((0, *rest) * 2, np.arange(model.num_actions)),
        )

    @classmethod
    def working_numbers(cls, model: Substitution) -> int:
        return 6 * model.listing().size

    def __call__(self, future: Array, period: Array, policy: Array, mode: Array) -> Any:
        (size_a, aged_a), (size_b, aged_b) = self.total_a.shape, self.total_b.shape
        # Next period's freshest cohorts are today's orders.
        future = future.reshape(aged_b, size_b, aged_a, size_a).transpose(3, 1, 2, 0)
        future = divide(future).reshape(size_a * size_b, aged_a, aged_b)
        blocks = policy.reshape(size_b, aged_b, size_a, aged_a).transpose(3, 0, 1, 2)

        def solve_block(block: Any) -> Any:
            path, total_a, policy = block

            def action_value(action: Array) -> Array:
                on_path = look_up(future, (action, path))
                after_a = (self.chances_a @ on_path).T
                both = jnp.tensordot(self.chances_b, divide(look_up(after_a, self.paths_b), 1), 1)
                sold_out = self.correction @ on_path[:, 0] - self.costs[action]
                return divide(both + look_up(sold_out, self.total_b), 1)

            values, policy = maximise(action_value, (size_a, size_b), policy, mode)
            return values + look_up(self.revenue[:, total_a], self.total_b), policy

        solved = jax.lax.map(solve_block, (self.paths_a.T, self.total_a.T, divide(blocks, 2)))
        return tuple(divide(table, 2).transpose(1, 2, 3, 0).ravel() for table in solved)
