"""`evaluate` and `simulate`: a policy's value, its gap to the optimum, and its KPIs."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from dataclasses import fields as fields_of
from functools import partial
from itertools import count
from typing import Any

import numpy as np

from perishgym.errors import ConvergenceError, NotSolvableError
from perishgym.evaluation import simulation
from perishgym.evaluation.actors import Actor
from perishgym.evaluation.checking import refuse_irregular
from perishgym.evaluation.exact import MOST_STATES
from perishgym.evaluation.reference import stored
from perishgym.evaluation.reference.optima import optimal_value
from perishgym.evaluation.reference.stored import gap_percent
from perishgym.evaluation.simulation import RUNS_PER_DEVICE, Simulation
from perishgym.evaluation.subjects import RUNS, Subject, subject_of
from perishgym.models import fields
from perishgym.models.base import Model

_RUNS = fields.optional(fields.whole(2, 10**8))
_MOST_STEPS = 400_000_000


@dataclass(frozen=True)
class Report:
    """The result of `evaluate`.

    Attributes:
        value: the policy's value from the start.
        gap_percent: how far that is below `optimal`, or None.
        method: "exact" or "simulated".
        kpis: those of `simulation`.
        interval: the 95% interval of a simulated value, or None.
        optimal: the optimal value, or None where it is not known.
        simulation: runs under Farrington's protocol. Beside an exact value they are made when
            they are first read, with the answers that the policy gave at the call.
        bound: a proven upper bound on the optimal value, or None. It is `optimal` where that is
            known.
        best_known: the best value that a policy is known to reach, or None.
    """

    value: float
    gap_percent: float | None
    method: str
    kpis: dict[str, float]
    interval: tuple[float, float] | None
    optimal: float | None
    simulation: Simulation = field(repr=False)
    bound: float | None = None
    best_known: float | None = None

    @property
    def gap_range_percent(self) -> tuple[float, float] | None:
        """The gap to `best_known`, and to `bound`."""
        return stored.gap_range(self.value, self.best_known, self.bound)

    def _defer(self, run: Callable[[], Simulation]) -> None:
        del vars(self)["kpis"], vars(self)["simulation"]
        vars(self)["_run"] = run

    def __getattr__(self, name: str) -> Any:
        if name not in ("kpis", "simulation") or "_run" not in vars(self):
            raise AttributeError(f"'Report' object has no attribute {name!r}")
        runs = vars(self)["_run"]()
        vars(self).update(kpis=runs.kpis, simulation=runs)
        del vars(self)["_run"]
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields_of(self)}


def simulated_value(
    model: Model, run: Callable[[int, int], Simulation]
) -> tuple[float, tuple[float, float]]:
    """`run` takes the warm-up and the periods."""
    warmup, periods, factor = simulation.value_window(model, 1e-6, 1000)
    result = run(warmup, periods)
    return factor * result.mean, (factor * result.interval[0], factor * result.interval[1])


def _precise_value(
    subject: Subject, runs: int, precision: float, seed: int, progress: bool
) -> tuple[float, tuple[float, float]]:
    """With expected rewards, and as many runs as `precision` asks for, within a limit on work."""
    model = subject.model
    warmup, periods, factor = simulation.value_window(model, 1e-6, 4000)
    most, returns = max(_MOST_STEPS // (warmup + periods), runs), np.empty(0)
    runs = batch = min(runs, RUNS_PER_DEVICE)
    for part in count():
        own_seed = int(np.random.default_rng([seed, 6, part]).integers(2**32))
        made = subject.simulate(runs, warmup, periods, own_seed, progress, flows=False)
        returns = np.append(returns, factor * made.returns)
        low, high = interval = simulation.confidence_interval(returns)
        excess = (high - low) / max(precision * abs(low + high), 1e-300)
        if excess <= 1 or len(returns) >= most:
            break
        wanted = min(1.05 * excess**2 * len(returns), most) - len(returns)
        runs = math.ceil(wanted / batch) * batch
        runs = runs if subject.own else min(runs, 4 * RUNS_PER_DEVICE)  # these step together
    return float(returns.mean()), interval


def _report(model: Model, value: float, method: str, optimal: float | None, **more: Any) -> Report:
    best_known, bound = stored.limits(model) if optimal is None else (optimal, optimal)
    known = {"optimal": optimal, "bound": bound, "best_known": best_known}
    return Report(value, gap_percent(value, optimal), method, **known, **more)  # type: ignore[arg-type]


def assess(
    subject: Subject,
    method: str,
    runs: int | None,
    seed: int,
    progress: bool,
    precision: float | None = None,
) -> tuple[Report, Actor | None]:
    """The report; and, beside an exact value, the policy as it answered."""
    model, found, most = subject.model, None, 2**31 if method == "exact" else MOST_STATES
    try:
        found = None if method == "simulated" else subject.exact(most, progress)
    except (NotSolvableError, ConvergenceError):
        if method == "exact":
            raise
    if method == "exact" and found is None:
        raise refuse_irregular()
    optimum = partial(optimal_value, model, progress, most)
    if found is None:
        runs = runs or subject.usual_runs
        run = partial(subject.simulate, runs, seed=seed, progress=progress)
        made = run(*simulation.protocol(model))
        if precision is None:
            value, interval = simulated_value(
                model, lambda *w: made if model.terminates else run(*w)
            )
        else:
            value, interval = _precise_value(subject, runs, precision, seed, progress)
        figures = {"kpis": made.kpis, "interval": interval, "simulation": made}
        return _report(model, value, "simulated", optimum(), **figures), None
    actor, window = subject.own or found.frozen, simulation.protocol(model)
    later = partial(
        simulation.run, copy.deepcopy(model), actor, runs or RUNS, *window, seed, progress
    )
    report = _report(
        model, found.value, "exact", optimum(), kpis={}, interval=None, simulation=None
    )
    report._defer(later)
    if found.may_be_invalid:  # only a simulation tells whether such a state is reached
        _ = report.simulation
    return report, found.frozen


def evaluate(
    env: Any,
    policy: Any,
    *,
    method: str = "auto",
    runs: int | None = None,
    precision: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Report:
    """Score a policy on the unwrapped reward.

    Args:
        env: an environment of any interface, with any wrappers around it.
        policy: a NumPy or JAX callable from a batch of observations to a batch of actions, a
            `Stochastic`, a `Stateful`, or an object with Stable-Baselines3's `predict`. For a
            PettingZoo environment, a dictionary of them.
        method: "exact", "simulated", or "auto", which is exact wherever that can be established.
        runs: the number of simulated runs, for the KPIs and for a simulated value. The default is
            10,000, or 200 where another library's wrappers have to be stepped.
        precision: for a simulated value, add runs until its interval is within this share of it,
            such as 0.001, or until 400 million periods have been simulated.
        seed: the seed of those runs.
        progress: show progress on standard error.
    """
    method = fields.choice("auto", "exact", "simulated")("method", method)
    runs, seed = _RUNS("runs", runs), fields.SEED("seed", seed)
    precision = fields.optional(fields.real(0, 1, above=True))("precision", precision)
    return assess(subject_of(env, policy), method, runs, seed, progress, precision)[0]


def simulate(
    env: Any,
    policy: Any,
    *,
    runs: int | None = None,
    warmup: int | None = None,
    periods: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Simulation:
    """Simulate a policy. It takes the environments and policies that `evaluate` does.

    The defaults are the protocol of Farrington et al. (2023): 10,000 runs, 100 periods of warm-up,
    then 365 periods, discounted from the end of the warm-up. An environment whose episodes end
    runs one whole episode.
    """
    subject = subject_of(env, policy)
    model = subject.model
    usual, longest = simulation.protocol(model), model.periods if model.terminates else 10**8
    warmup = fields.whole(0, longest - 1)("warmup", usual[0] if warmup is None else warmup)
    periods = min(usual[1], longest - warmup) if periods is None else periods
    periods = fields.whole(1, longest - warmup)("periods", periods)
    runs, seed = _RUNS("runs", runs) or subject.usual_runs, fields.SEED("seed", seed)
    return subject.simulate(runs, warmup, periods, seed, progress)
