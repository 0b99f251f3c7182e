"""Value iteration that stops on bounds.

A sweep runs backwards through the clock (one period, a week, or the whole horizon), and is one
operator T with discount β = γ^periods. With Δ = TV − V, the optimum lies between
TV + min Δ·β/(1−β) and TV + max Δ·β/(1−β); the best average reward between min Δ and max Δ.
The bounds hold for any V, so V may come from damped or cheaper sweeps, or from a smaller model.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from perishgym.envs.dispatch import UNSPLIT
from perishgym.errors import ConvergenceError
from perishgym.models.arrays import Array, Columns, Index
from perishgym.models.base import Model
from perishgym.models.contract import check_starts
from perishgym.models.decisions import has_limit
from perishgym.solvers import devices
from perishgym.solvers.backups import backup_for
from perishgym.solvers.backups.base import Mode
from perishgym.solvers.backups.brute_force import BruteForceBackup
from perishgym.system.progress import Advance

DAMPING = 0.75
_FULL_SWEEP_EVERY = 25
_WORTH_RESTRICTING = 1_000_000  # states × actions
_SMALL = 2_000_000  # states × actions
_STALLED_SWEEPS = 60
_STALLED_SHARE = 0.99  # bounds that keep this much of their width for so long seem not to close
_ROUNDING = 1e-11  # all that is left of the width where the value is zero
_PERIODS_A_CALL = 6  # of a finite horizon


def _back_up(
    tables: Any,
    values: jax.Array,
    policies: jax.Array,
    schedule: Array,
    *,
    size: int,
    starts: tuple[int, ...],
) -> tuple[Array, Array, Array]:
    """Several periods in one call, since the system takes long to hand out fresh buffers."""
    (first, end, mode), discount = schedule[:3].astype(int), schedule[3]
    backup = devices.unpad_tables(tables)

    def step(
        done: Index, carry: tuple[jax.Array, jax.Array, jax.Array]
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        (values, policies, firsts), row = carry, end - 1 - done - first
        policy = policies[row, :size].astype("int32")
        results = backup(discount * values[:size], first + row, policy, mode)
        values, policy = (
            devices.divide(jnp.pad(table, (0, devices.padding(size)), mode="edge"))
            for table in results
        )
        own = jnp.stack([values[start] for start in starts])
        policies = devices.divide(policies.at[row].set(policy.astype(policies.dtype)))
        return values, policies, firsts.at[row].set(own)

    carry = values, policies, jnp.zeros((len(policies), len(starts)))
    done = step(0, carry) if len(policies) == 1 else jax.lax.fori_loop(0, end - first, step, carry)
    return done[0], done[1], done[2]


def _compare(old: Array, new: Array, weight: Array, offset: Array) -> tuple[Array, Array]:
    change = new - old
    return old + weight * change - offset, jnp.stack([change.min(), change.max()])


@cache
def _compiled(small: bool, unsplit: bool) -> tuple[Any, Any]:
    """`_back_up` and `_compare`. A small solve is mostly compilation, so it gets XLA's older CPU
    code generator and fewer optimisations. Work on a block is too short for two cores."""
    options: dict[str, object] = {}
    if unsplit and jax.default_backend() == "cpu" and devices.cores() == 2:
        options |= UNSPLIT | {"xla_cpu_multi_thread_eigen": False}
    if small and jax.default_backend() == "cpu" and jax.__version_info__ < (0, 11):
        options |= {
            "xla_cpu_use_fusion_emitters": False,
            "xla_cpu_parallel_codegen_split_count": 2,
            "xla_backend_optimization_level": 1,
        }
    compile_ = partial(jax.jit, compiler_options=options)
    return compile_(_back_up, static_argnames=("size", "starts")), compile_(_compare)


class Bellman:
    """A model's backup, on the devices. Use it inside `jax.enable_x64(True)`."""

    def __init__(self, model: Model, brute_force: bool = False, brief: bool = False):
        """A `brief` use is worth less compilation."""
        listing = model.listing()
        check_starts(model)
        self.model, self.size = model, listing.size
        self.starts = tuple(int(listing.rank(np, model.inventory(s))) for s in model.starts())
        with jax.enable_x64(True):
            self.tables = devices.place_tables(backup_for(model, brute_force).build(model))
        pairs = self.size * model.periods * model.num_actions
        self._back_up, self.compare = _compiled(
            pairs <= _SMALL * (3 if brief else 1), self.tables.in_blocks
        )
        self.action_type = np.min_scalar_type(model.num_actions - 1)
        self.rows = min(model.periods, _PERIODS_A_CALL) if model.terminates else model.periods

    def zeros(self) -> Array:
        return devices.place(np.zeros(self.size))

    def place_policies(self, actions: Array | Sequence[Array] | Sequence[list[int]]) -> Array:
        """From `[period, rank]` actions, or anything that broadcasts over the ranks."""
        shape = len(actions), self.size
        return devices.place(np.broadcast_to(actions, shape).astype(self.action_type))

    def fetch_policies(self, policies: Array) -> np.ndarray:
        return devices.fetch(policies)[:, : self.size]

    @cached_property
    def no_policies(self) -> Array:
        return self.place_policies(np.zeros((self.rows, 1)))

    def start(self, values: Array | None = None) -> "Iterate":
        policies = list[Array]() if self.model.terminates else self.no_policies
        return Iterate(self.zeros() if values is None else devices.place(values), policies)

    def back_up(self, values: Array, periods: range, policies: Array, mode: Mode = Mode.ALL) -> Any:
        """Backwards through `periods`, each with its row of `policies`. Returns the values in the
        first, and for each the actions and the value of every first state's inventory."""
        schedule = np.array([periods.start, periods.stop, mode, self.model.discount], float)
        return self._back_up(
            self.tables, values, policies, schedule, size=self.size, starts=self.starts
        )

    def greedy(self, values: Array, period: int) -> tuple[Array, Array]:
        """One period's values, and its actions on the host."""
        values, policies, _ = self.back_up(values, range(period, period + 1), self.no_policies)
        return values, self.fetch_policies(policies)[0]

    def with_fixed(self, values: Array, period: int, actions: Index) -> tuple[Array, Array]:
        """One period's values, and those of the starts, under an action for each or all states."""
        policies = self.place_policies(np.reshape(actions, (1, -1)))
        values, _, firsts = self.back_up(values, range(period, period + 1), policies, Mode.FIXED)
        return values, firsts

    def uncut(self, period: int) -> Index:
        """`[rank]`: the largest action that a family's own backup may be held to."""
        model = self.model
        if isinstance(self.tables, BruteForceBackup) or not has_limit(model):
            return model.num_actions - 1
        return cast(Index, model.room(np, (period,) * model.has_clock + self._stocks))

    @cached_property
    def _stocks(self) -> Columns:
        return self.model.listing().vectors()

    def compile(self) -> Any:
        with jax.enable_x64(True):
            arguments = self.tables, self.zeros(), self.no_policies, np.zeros(4)
            return self._back_up.lower(*arguments, size=self.size, starts=self.starts).compile()

    def bytes_per_device(self) -> int:
        """What one device holds during a backup, as the compiler has planned it."""
        plan = self.compile().memory_analysis()
        return int(
            plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes
        )


@dataclass
class Iterate:
    """All that a checkpoint needs to go on."""

    values: Array
    policies: Any  # [period, rank]; over a finite horizon, a list of the last periods', on the host
    sweeps: int = 0
    damped: bool = False
    full_next: bool = False
    guessed: bool = False  # then only a few sweeps are left, and all must be full
    widths: list[float] = field(default_factory=list)
    bounds: tuple[float, float] | None = None  # set at the end
    start_values: float = 0.0  # over a finite horizon: the sum over the starts passed so far


class StalledError(ConvergenceError):
    """The bounds on an average reward have stopped closing, as when it depends on the state."""


def _bounds(model: Model, empty: Array, least: float, most: float) -> Array:
    """Bounds on the value, from the values of an empty inventory and the range of Δ."""
    if model.discount == 1:
        return np.array([least, most]) * model.steps_per_time / model.periods
    firsts = [model.period(np, start) for start in model.starts()]
    reach = np.mean([model.discount ** (model.periods - first) for first in firsts])
    rest = reach / (1 - model.discount**model.periods) * np.array([least, most])
    return np.mean([empty[first][i] for i, first in enumerate(firsts)]) + rest


def widest_bounds(lower: float, upper: float, tolerance: float) -> float:
    return max(tolerance * abs(lower + upper) / 2, _ROUNDING)


def not_converged(sweeps: int, lower: float, upper: float) -> ConvergenceError:
    return ConvergenceError(
        f"Value iteration did not converge in {sweeps} sweeps: the value is between "
        f"{lower:.7g} and {upper:.7g}. Raise max_iterations or the tolerance."
    )


def iterate(
    bellman: Bellman,
    state: Iterate,
    *,
    fixed: bool = False,
    patient: bool = False,
    tolerance: float,
    max_sweeps: int,
    advance: Advance,
    save: Callable[[Iterate], None] = lambda state: None,
) -> tuple[float, float]:
    """Sweep until the bounds meet, and return them. With `fixed`, keep the policies as given.

    Unless it is `patient`, it raises `StalledError` where more sweeps seem of no use.
    """
    model = bellman.model
    large = bellman.size * model.num_actions > _WORTH_RESTRICTING
    restrict = large and model.periods == 1 and bellman.tables.nearby_pays and not state.guessed
    widths: list[float] = []
    while state.bounds is None:
        mode = (
            Mode.FIXED if fixed else Mode.NEARBY if restrict and not state.full_next else Mode.ALL
        )
        week = range(model.periods)
        values, state.policies, empty = bellman.back_up(state.values, week, state.policies, mode)
        empty, weight = np.asarray(empty), DAMPING if state.damped else 1.0
        # Values count only relative to each other; the offset keeps them small and precise.
        state.values, change = bellman.compare(state.values, values, weight, float(empty[0][0]))
        lower, upper = _bounds(model, empty, *np.asarray(change)).tolist()
        state.sweeps += 1
        state.widths = [*state.widths[-5:], upper - lower]
        target = widest_bounds(lower, upper, tolerance)
        closed = upper - lower <= target
        if closed and mode != Mode.NEARBY:
            state.bounds = lower, upper
        elif model.discount == 1 and not patient:
            widths.append(upper - lower)
            wait = _STALLED_SWEEPS + 2 * len(model.highs)
            if len(widths) > wait and widths[-1] >= _STALLED_SHARE * widths[-wait]:
                raise StalledError(f"The bounds stay at {lower:.7g} and {upper:.7g}.")
        # Orders start to pay once the sweeps span the lead time.
        state.full_next = closed or (state.sweeps - model.lead_time - 1) % _FULL_SWEEP_EVERY == 0
        # Slow progress is the sign of a cycle, which damping breaks.
        state.damped |= state.sweeps > model.lead_time + 8 and upper - lower > state.widths[0] / 2
        digits = math.log(max((upper - lower) / target, 1)) / -math.log(tolerance)
        advance(max(1 - digits, 0), f"sweep {state.sweeps}, value {lower:.7g} to {upper:.7g}")
        save(state)
        if state.bounds is None and not (
            state.sweeps < max_sweeps and math.isfinite(upper - lower)
        ):
            raise not_converged(state.sweeps, lower, upper)
    return state.bounds


def start_values(model: Model, periods: range, firsts: Array) -> float:
    """The summed values of the starts that lie in `periods`, from the last result of `back_up`."""
    starts = enumerate(model.period(np, start) for start in model.starts())
    return sum(float(firsts[t - periods.start][i]) for i, t in starts if t in periods)


def induct(
    bellman: Bellman, state: Iterate, *, advance: Advance, save: Callable[[Iterate], None]
) -> tuple[float, float]:
    """Backward induction over a finite horizon."""
    periods = bellman.model.periods
    while state.bounds is None:
        end = periods - state.sweeps
        span = range(max(end - bellman.rows, 0), end)
        state.values, policies, empty = bellman.back_up(state.values, span, bellman.no_policies)
        state.policies = [*bellman.fetch_policies(policies)[: len(span)], *state.policies]
        state.sweeps += len(span)
        state.start_values += start_values(bellman.model, span, np.asarray(empty))
        if span.start == 0:
            state.bounds = (state.start_values / len(bellman.starts),) * 2
        advance(state.sweeps / periods, f"period {span.start}")
        save(state)
    return state.bounds
