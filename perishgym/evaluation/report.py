"""`evaluate` and `simulate`: a policy's value, its gap to the optimum, and its KPIs."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from dataclasses import fields as fields_of
from functools import partial
from typing import Any

from perishgym.errors import ConvergenceError, NotSolvableError
from perishgym.evaluation import simulation
from perishgym.evaluation.actors import Actor
from perishgym.evaluation.checking import refuse_irregular
from perishgym.evaluation.exact import MOST_STATES
from perishgym.evaluation.optima import optimal_value
from perishgym.evaluation.simulation import Simulation
from perishgym.evaluation.stored import gap_percent
from perishgym.evaluation.subjects import RUNS, Subject, subject_of
from perishgym.models import fields
from perishgym.models.base import Model

_RUNS = fields.optional(fields.whole(2, 10**8))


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
    """

    value: float
    gap_percent: float | None
    method: str
    kpis: dict[str, float]
    interval: tuple[float, float] | None
    optimal: float | None
    simulation: Simulation = field(repr=False)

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


def assess(
    subject: Subject, method: str, runs: int | None, seed: int, progress: bool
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
        run = partial(subject.simulate, runs or subject.usual_runs, seed=seed, progress=progress)
        made = run(*simulation.protocol(model))
        value, interval = simulated_value(model, lambda *w: made if model.terminates else run(*w))
        gap = gap_percent(value, optimal := optimum())
        return Report(value, gap, "simulated", made.kpis, interval, optimal, made), None
    actor, window = subject.own or found.frozen, simulation.protocol(model)
    later = partial(
        simulation.run, copy.deepcopy(model), actor, runs or RUNS, *window, seed, progress
    )
    gap = gap_percent(found.value, optimal := optimum())
    report = Report(found.value, gap, "exact", {}, None, optimal, None)  # type: ignore[arg-type]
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
        seed: the seed of those runs.
        progress: show progress on standard error.
    """
    method = fields.choice("auto", "exact", "simulated")("method", method)
    runs, seed = _RUNS("runs", runs), fields.SEED("seed", seed)
    return assess(subject_of(env, policy), method, runs, seed, progress)[0]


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
