"""RandomLeadTime-v0: continuous time, backorders, and orders that cross (Stolyar and Wang 2022).

A step runs from just after one demand to just after the next. The state is the net inventory,
the units in transit and, under the uniform law, the time that each has been under way.
"""

import copy
import math
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from perishgym.errors import NotSolvableError
from perishgym.models.arrays import (
    Array,
    Columns,
    Flows,
    Info,
    Namespace,
    Numeric,
    State,
    as_index,
    matmul,
    sort_times,
)
from perishgym.models.base import Model, Product
from perishgym.models.chance import Draw
from perishgym.models.fields import choice, cost, optional, real, setting, whole
from perishgym.models.outlook import RewardFunction
from perishgym.models.registry import register
from perishgym.models.state_space import StateSpace

_MOST_IN_TRANSIT = whole(1, 1000)
_UNBOUNDED = 2**24  # float32 counts exactly up to here

N = TypeVar("N", Array, Numeric)


def _held_and_owed(net: N) -> tuple[N, N]:
    return net * (net > 0), -net * (net < 0)


@register("RandomLeadTime-v0")
class RandomLeadTime(Model):
    """One durable product in continuous time; each ordered unit has its own lead time.

    Orders cross, and demand that finds no stock waits for it.

    - Observation: the net inventory and the units in transit. With uniform lead times, the time
      that each unit has been under way follows.
    - Action: the units to order, from 0 to `max_order`, just after each demand.
    - Reward: minus the holding and backorder costs until the next demand. A policy's value is per
      unit of time, not per step.

    `perishgym list RandomLeadTime-v0` prints the keywords and the instances. The manual has the
    equations, in `docs/reference/families/random-lead-time.md`.
    """

    demand_rate: float = setting(1, real(0, 1e6, above=True))
    mean_lead_time: float = setting(2, real(0, 1e6, above=True))
    lead_time_law: str = setting("exponential", choice("exponential", "uniform"))
    holding_cost: float = cost(1)
    backorder_cost: float = cost(1)
    max_order: int = setting(6, whole(1, 100))
    max_in_transit: int = setting(None, optional(_MOST_IN_TRANSIT))

    perishable = False
    continuous_time = True
    widening = 1
    instances: ClassVar[dict[str, dict[str, Any]]] = {
        f"{law}-r{rate}-h{h}-b{b}": {
            "lead_time_law": law,
            "demand_rate": rate,
            "holding_cost": h,
            "backorder_cost": b,
        }
        for law, rate, h, b in [
            *((law, rate, 1, 1) for law in ("exponential", "uniform") for rate in (1, 5, 10)),
            *(("exponential", 10, h, 1) for h in (3, 6, 9)),
            *(("exponential", 10, 1, b) for b in (3, 6, 9)),
        ]
    }

    def prepare(self) -> None:
        self.whole_units = self.lead_time_law == "exponential"
        self.steps_per_time = self.demand_rate
        # Only under the exponential law does a longer pipeline deliver sooner, and so pay.
        spread = (16 if self.whole_units else 5) * self.offered_load**0.5
        self.max_in_transit = self.max_in_transit or _MOST_IN_TRANSIT(
            "max_in_transit, whose default grows with demand_rate × mean_lead_time,",
            math.ceil(self.offered_load + spread) + self.max_order,
        )
        if self.whole_units:
            waiting, arrived = np.ogrid[: self.max_in_transit + 1, : self.max_in_transit + 1]
            left = np.maximum(waiting - arrived, 0)
            at_least = np.cumprod(left / (left + self.offered_load), axis=1)
            self.chances["arrivals"] = -np.diff(at_least, prepend=1.0)

    @property
    def offered_load(self) -> float:  # type: ignore[override]
        """The mean demand over a mean lead time."""
        return self.demand_rate * self.mean_lead_time

    @property
    def solver_range(self) -> int:
        return self.widening * math.ceil(12 + 6 * math.sqrt(self.offered_load))

    @property
    def highs(self) -> tuple[float, ...]:
        ages = () if self.whole_units else (2 * self.mean_lead_time,) * self.max_in_transit
        return (_UNBOUNDED, self.max_in_transit, *ages)

    @property
    def observation_names(self) -> tuple[str, ...]:  # type: ignore[override]
        ages = (f"under_way_{slot}" for slot in range(1, len(self.highs) - 1))
        return ("net_inventory", "in_transit", *ages)

    @property
    def lows(self) -> tuple[float, ...]:
        return (-_UNBOUNDED, *super().lows[1:])

    @property
    def usual_range(self) -> tuple[np.ndarray, np.ndarray]:
        low, high = super().usual_range
        low[0], high[0] = -self.solver_range / 2, self.solver_range / 2
        return low, high

    @property
    def action_sizes(self) -> tuple[int, ...]:
        return (self.max_order + 1,)

    def products(self, state: State) -> list[Product]:
        return [Product(state[1:2], state[:1])]

    def listing(self) -> StateSpace:
        if not self.whole_units:
            raise NotSolvableError(
                "Under uniform lead times the state holds the age of every order, which is "
                "continuous, so there is no exact solution. `benchmark` ranks by simulation."
            )
        reach = self.solver_range
        return StateSpace((2 * reach, self.max_in_transit), lows=(-reach, 0))

    def widened(self) -> Self:
        wider = copy.copy(self)
        wider.widening *= 2
        return wider

    def room(self, xp: Namespace, state: State) -> Numeric:
        return xp.minimum(self.max_in_transit - state[1], self.max_order)

    def mean_demand(self, xp: Namespace) -> Array:
        return xp.ones((1, 1))

    def step(
        self, xp: Namespace, state: State, action: Numeric, draw: Draw
    ) -> tuple[State, Numeric, Info]:
        order = xp.minimum(action, self.room(xp, state))
        net, waiting = state[0], state[1] + order
        ages: State
        if self.whole_units:
            received, ages = draw("arrivals", waiting), ()

            def rates(arrived: Array) -> State:
                spell = self._mean_spell(waiting, arrived)
                return tuple(spell * units for units in _held_and_owed(net + arrived))

            held, owed = draw.over_durations(self.max_in_transit + 1, received, rates)
        else:
            received, spells, ages = self._uniform_arrivals(xp, state, order, draw)
            held, owed = self._accrued(xp, net, spells)
        after = net + received - 1
        costs = {
            "holding_cost": self.holding_cost * held,
            "shortage_cost": self.backorder_cost * owed,
        }
        info: Flows = dict.fromkeys(
            ("waste", "order_cost", "fixed_cost", "waste_cost", "revenue"), 0
        )
        info |= costs | {
            "demand": 1,
            "sales": xp.maximum(net, 0) + received - xp.maximum(after, 0),
            "shortage": 1 * (after < 0),
            "holding": held * self.demand_rate,
            "order": order,
            "received": received,
        }
        return (after, waiting - received, *ages), -sum(costs.values()), info

    def _mean_spell(self, waiting: Numeric, arrived: Array) -> Array:
        """The mean time from that many arrivals to the next arrival or demand."""
        return self.mean_lead_time / ((waiting - arrived).clip(min=0) + self.offered_load)

    def _counts(self, xp: Namespace, like: Numeric) -> Array:
        """0, 1, …, `max_in_transit` on a new last axis."""
        return xp.arange(self.max_in_transit + 1).reshape(*[1] * np.ndim(like), -1)

    def _accrued(self, xp: Namespace, net: Numeric, spells: Array) -> State:
        """Unit-time held and owed, if `spells[..., k]` passes after the k-th arrival."""
        levels = xp.asarray(net)[..., None] + self._counts(xp, net)
        return tuple((spells * units).sum(-1) for units in _held_and_owed(levels))

    def _uniform_arrivals(
        self, xp: Namespace, state: State, order: Numeric, draw: Draw
    ) -> tuple[Array, Array, State]:
        gap = xp.asarray(-xp.log(draw.uniform()) / self.demand_rate)[..., None]
        _, waiting, *entries, order = xp.broadcast_arrays(*state, order)
        slots, ages = self._counts(xp, order)[..., :-1], xp.stack(entries, -1)
        source = as_index(xp, slots - order[..., None])  # today's orders go in front, at age 0
        ages = xp.take_along_axis(ages, source.clip(min=0), -1) * (source >= 0)
        live = slots < (ordered := (waiting + order)[..., None])
        due = draw.uniform(self.max_in_transit) * (2 * self.mean_lead_time - ages)
        # Arrival times lie below the gap and the next ages above it, so one sort orders both.
        times = sort_times(xp, xp.where(live, xp.where(due < gap, due, ages + gap), np.inf))
        received = (times < gap).sum(-1)
        gaps = xp.broadcast_to(gap, (*times.shape[:-1], 1))
        spells = xp.diff(xp.concatenate([0 * gaps, times.clip(max=gap), gaps], -1), axis=-1)
        source = slots + received[..., None]
        ages = xp.take_along_axis(times, source.clip(max=slots.size - 1), -1)
        ages = xp.where(source < ordered, ages.clip(max=2 * self.mean_lead_time), 0)
        return received, spells, tuple(xp.moveaxis(ages, -1, 0))

    @property
    def quick_expectation(self) -> bool:
        return self.whole_units

    def expected_reward(self, xp: Namespace) -> RewardFunction:
        if not self.whole_units:
            return self._expected_uniform_reward(xp)
        reached = xp.cumsum(self.chances["arrivals"][:, ::-1], 1)[:, ::-1]
        counts = xp.arange(self.max_in_transit + 1)[None]
        spells = reached * self._mean_spell(counts.T, counts)
        # Beyond these levels the sign of net inventory cannot change, so cost is linear in it.
        lowest = -self.max_in_transit
        held, owed = _held_and_owed(xp.arange(lowest, 1)[:, None] + counts)
        table = matmul(self.holding_cost * held + self.backorder_cost * owed, spells.T)

        def expected(state: State, action: Numeric) -> Numeric:
            net = as_index(xp, state[0])
            waiting = as_index(xp, state[1] + xp.minimum(action, self.room(xp, state)))
            beyond = self.holding_cost * xp.maximum(net, 0)
            beyond = beyond + self.backorder_cost * xp.maximum(lowest - net, 0)
            return -table[xp.clip(net, lowest, 0) - lowest, waiting] - beyond / self.demand_rate

        return expected

    def _arrival_chances(
        self, xp: Namespace, state: State, order: Numeric, time: Numeric
    ) -> Columns:
        """For each slot of the pipeline and of the order: the chance of arrival within `time`."""
        longest = 2 * self.mean_lead_time
        old = [
            (slot < state[1]) * xp.minimum(time / xp.maximum(longest - age, 1e-9), 1)
            for slot, age in enumerate(state[2:])
        ]
        return (*old, *((k < order) * xp.minimum(time / longest, 1) for k in range(self.max_order)))

    def _expected_uniform_reward(self, xp: Namespace) -> RewardFunction:
        """The mean cost rate at the next demand, which sees time averages; by quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        times = -np.log((nodes + 1) / 2) / self.demand_rate

        def expected(state: State, action: Numeric) -> Numeric:
            order = xp.minimum(action, self.room(xp, state))
            wide = tuple(xp.asarray(entry)[..., None] for entry in (*state, order))
            arrived = self._counts(xp, wide[0]) == 0
            for chance in self._arrival_chances(xp, wide[:-1], wide[-1], times):
                one_more = xp.roll(arrived, 1, -1)
                arrived = (1 - chance[..., None]) * arrived + chance[..., None] * one_more
            spells = matmul(weights / 2, arrived) / self.demand_rate
            held, owed = self._accrued(xp, state[0], spells)
            return -self.holding_cost * held - self.backorder_cost * owed

        return expected

    def condensed(self, xp: Namespace, state: State) -> State:
        """In place of the ages: the net inventory plus the mean arrivals within several times."""
        if self.whole_units:
            return state
        ages, longest = xp.stack(state[2:]), 2 * self.mean_lead_time
        live = xp.arange(len(ages)).reshape(-1, *[1] * (ages.ndim - 1)) < state[1]
        pace = live * longest / xp.maximum(longest - ages, 1e-6)
        within = (xp.minimum(pace * share, 1).sum(0) for share in (1 / 16, 1 / 8, 1 / 4, 1 / 2))
        return (*state[:2], *(state[0] + arrivals for arrivals in within))

    def until_arrival(self, xp: Namespace, state: State, draw: Draw) -> tuple[State, Numeric]:
        """The mean net inventory one mean lead time from now, if nothing more is ordered."""
        if self.whole_units:
            arrivals = state[1] * (1 - math.exp(-1))
        else:
            arrivals = sum(self._arrival_chances(xp, state, 0, self.mean_lead_time))
        return (state[0] + arrivals - self.offered_load,), 0
