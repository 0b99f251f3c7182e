"""What agents and wrappers may know of the future. A family overrides these with formulas."""

# Only `Model` mixes this in, so `self` is declared as one.
# mypy: disable-error-code="misc"
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from perishgym.models import demand
from perishgym.models.arrays import Array, Namespace, Numeric, State
from perishgym.models.chance import Draw, Enumerated
from perishgym.models.identity import is_bundled

if TYPE_CHECKING:
    from perishgym.models.base import Model

RewardFunction = Callable[[State, Numeric], Numeric]


class Outlook:
    has_leftover_matrix: ClassVar[bool] = False
    """Whether it offers `leftover_matrix` and `selling_rewards`, as LostSales does."""
    has_random_ages: ClassVar[bool] = False
    """Whether it offers `life` and `add_delivery` for a weekly clock, as Platelet does."""

    def __init_subclass__(cls) -> None:
        """A bundled formula does not hold for a class that changes a method."""
        own = {name for name, member in vars(cls).items() if hasattr(member, "__get__")}
        own |= {
            name
            for mixin in cls.__mro__[1:]
            if not mixin.__module__.startswith(("perishgym.", "builtins"))
            for name in vars(mixin)
        }
        changed = {name for name in own if not name.startswith("_")} - {"prepare"}
        bundled = [parent for parent in cls.__mro__ if is_bundled(parent)]
        if not is_bundled(cls) and any(hasattr(b, name) for b in bundled for name in changed):
            formulas = {"expected_reward", "quick_expectation", "total_at_arrival"}
            for name in (formulas | {"has_leftover_matrix"}) - own:
                setattr(cls, name, vars(Outlook)[name])

    @property
    def quick_expectation(self) -> bool:
        """Whether `expected_reward` costs about as little as a step, so that agents may use it."""
        return False

    @property
    def has_myopic_formula(self: "Model") -> bool:
        """Whether the best order for the period of its arrival needs no list of the states."""
        return bool(self.has_leftover_matrix or (self.lead_time == 0 and self.quick_expectation))

    def expected_reward(self: "Model", xp: Namespace) -> RewardFunction:
        """The mean reward of a step. By default it is a sum over all outcomes.

        Args:
            xp: as in `step`.

        Returns:
            A function from a state and an action, as `step` takes them, to `[*batch]` rewards.
        """

        def expected(state: State, action: Numeric) -> Numeric:
            batch = np.broadcast_shapes(*map(np.shape, (*state, *self.split_action(action))))
            draw = Enumerated(xp, self.chances, batch)
            reward = self.step(xp, state, action, draw)[1]
            return (draw.weight * reward).reshape(-1, *batch).sum(0)

        return expected

    @property
    def knows_demand(self: "Model") -> bool:
        """Whether `mean_demand` has an answer, as the heuristics that forecast need."""
        if type(self).mean_demand is not Outlook.mean_demand:
            return True
        law = self.chances.get("demand")
        # With several decisions, the rows may as well be prices.
        rows = (), (1,), (self.periods if len(self.action_sizes) == 1 else 1,)
        return law is not None and np.shape(law)[:-1] in rows and len(self.products(self.lows)) == 1

    def mean_demand(self: "Model", xp: Namespace) -> Array:
        """`[period, product]`: the mean demand, as an array of `xp`."""
        means = demand.mean(xp, self.chances["demand"]).reshape(-1, 1)
        return xp.broadcast_to(means, (self.periods, 1))

    def demand_deviation(self: "Model", xp: Namespace) -> Array:
        """`[period]`: the standard deviation of a single product's demand, as an array of `xp`."""
        tables = [table for name, table in self.chances.items() if name.endswith("demand")]
        variance = sum(demand.variance(xp, xp.atleast_2d(table)) for table in tables)
        return xp.broadcast_to(variance**0.5, (self.periods,))

    def condensed(self: "Model", xp: Namespace, state: State) -> State:
        """What a network reads of a state.

        Args:
            xp: as in `step`.
            state: as in `step`.

        Returns:
            The inventory, or a tuple of a few numbers that a network learns from more easily.
        """
        return tuple(self.inventory(state))

    def until_arrival(
        self: "Model", xp: Namespace, state: State, draw: Draw
    ) -> tuple[State, Numeric]:
        """Look ahead to the arrival of today's order, with nothing more ordered.

        Args:
            xp: as in `step`.
            state: as in `step`.
            draw: the source of the demands until then.

        Returns:
            The stock that the order will join, with an entry for each age; and the waste until
            then.
        """
        waste: Numeric = 0
        nothing = self.packed_action((0,) * len(self.action_sizes))
        for _ in range(self.lead_time):
            state, _, info = self.step(xp, state, nothing, draw)
            expired = info["waste"]
            waste = waste + (sum(expired) if isinstance(expired, tuple) else expired)
        return tuple(cohort for product in self.products(state) for cohort in product.stock), waste

    def total_at_arrival(self: "Model", xp: Namespace, state: State, draw: Draw) -> Numeric:
        """The sum of the stock that `until_arrival` gives for `xp`, `state` and `draw`."""
        return sum(self.until_arrival(xp, state, draw)[0])
