"""`evaluate`: a policy's value, its gap to the optimum, and its KPIs."""

from dataclasses import dataclass, field
from typing import Any

from perishgym.errors import ConvergenceError, InputError
from perishgym.evaluation import simulation, stored
from perishgym.evaluation.actors import Actor, actor_for, tabulate
from perishgym.evaluation.exact import exact_value
from perishgym.evaluation.simulation import Simulation
from perishgym.evaluation.stored import gap_percent
from perishgym.models import fields
from perishgym.models.base import Model
from perishgym.policy import tabulated
from perishgym.solvers import memory, solve

MOST_STATES = 20_000_000
"""Above this many states a period, an exact value takes minutes, and must be asked for."""

_solved: dict[tuple[type[Model], str], float] = {}


@dataclass(frozen=True)
class Report:
    """`interval` is the 95% interval of a simulated value. `optimal` and `gap_percent` are None
    where no optimum is known. The KPIs come from `simulation`, under Farrington's protocol."""

    value: float
    gap_percent: float | None
    method: str
    kpis: dict[str, float]
    interval: tuple[float, float] | None
    optimal: float | None
    simulation: Simulation = field(repr=False)


def listable(model: Model, most: int = MOST_STATES) -> bool:
    return memory.fits(model) and model.listing().size <= most


def remember_optimum(model: Model, value: float) -> None:
    _solved[type(model), model.fingerprint] = value


def optimal_value(model: Model, progress: bool = True, most: int = MOST_STATES) -> float | None:
    """The stored optimum if the parameters match exactly; otherwise solved, if that is possible."""
    key = type(model), model.fingerprint
    if key not in _solved:
        if (known := stored.optimum(model)) is not None:
            return known
        if listable(model, most):
            remember_optimum(model, solve(model, progress=progress).value)
    return _solved.get(key)


def simulated_value(
    model: Model, actor: Actor, runs: int, seed: int, progress: bool
) -> tuple[float, tuple[float, float]]:
    warmup, periods, factor = simulation.value_window(model, 1e-6, 1000)
    result = simulation.run(model, actor, runs, warmup, periods, seed, progress)
    return factor * result.mean, (factor * result.interval[0], factor * result.interval[1])


def evaluate(
    env: Any,
    policy: Any,
    *,
    method: str = "auto",
    runs: int = 10_000,
    seed: int = 0,
    progress: bool = True,
) -> Report:
    """Score a policy on the unwrapped reward.

    Args:
        env: an environment of any interface, with any of `perishgym.wrappers` around it.
        policy: a NumPy or JAX callable from a batch of observations to a batch of actions; for a
            PettingZoo environment, a dictionary of them. It must have no memory.
        method: "exact", "simulated", or "auto", which is exact for a deterministic policy if the
            states can be listed.
        runs: the number of simulated runs, for the KPIs and for a simulated value.
        seed: the seed of those runs.
        progress: show progress on standard error.
    """
    method = fields.choice("auto", "exact", "simulated")("method", method)
    runs, seed = simulation.RUNS("runs", runs), fields.SEED("seed", seed)
    model, actor = actor_for(env, policy)
    if method == "exact":
        memory.check_fits(model)
        if not actor.deterministic:
            raise InputError("The policy acts at random, so only simulation can evaluate it.")
    exact = method == "exact" or (method == "auto" and actor.deterministic and listable(model))
    if exact and not model.terminates and not model.widened():
        # One call for each state is cheaper than one for each simulated step.
        lookup = tabulated("", model, tabulate(model, actor))
        actor = Actor(lookup.rule, lookup.operands)

    runs_made = simulation.run(model, actor, runs, *simulation.protocol(model), seed, progress)
    value, interval = None, None
    try:
        value = exact_value(model, actor, progress) if exact else None
    except ConvergenceError:
        if method == "exact":
            raise
    if value is None:
        value, interval = simulated_value(model, actor, runs, seed, progress)
    optimal = optimal_value(model, progress, 2**31 if method == "exact" else MOST_STATES)
    how = "exact" if interval is None else "simulated"
    return Report(
        value, gap_percent(value, optimal), how, runs_made.kpis, interval, optimal, runs_made
    )
