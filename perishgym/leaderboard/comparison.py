"""The main job: fit agents on one environment and rank them against the optimum."""

import time
from dataclasses import dataclass
from typing import Any, NotRequired, TypedDict

from perishgym.agents.registry import AGENTS, OPTIMAL, check_agent, default_agents
from perishgym.agents.task import trainable
from perishgym.agents.training import train
from perishgym.errors import NotSolvableError
from perishgym.evaluation import evaluate
from perishgym.evaluation.reference.optima import optimal_value
from perishgym.evaluation.reference.stored import gap_percent
from perishgym.models.base import Model
from perishgym.solvers.memory import check_fits


class ComparisonLine(TypedDict):
    """One agent of a `Comparison`. `seconds` is the time that it took to fit."""

    name: str
    value: float
    method: str
    interval: tuple[float, float] | None
    kpis: dict[str, float]
    seconds: float
    parameters: dict[str, Any]
    gap_percent: NotRequired[float | None]


@dataclass(frozen=True)
class Comparison:
    """`agents` is ranked. Without an optimum, gaps are to the best agent, and `note` says why."""

    optimal: float | None
    agents: list[ComparisonLine]
    gaps_to: str
    note: str | None


def compare(env: Model, agents: list[str] | None = None, seed: int = 0) -> Comparison:
    """Fit `agents` on `env` with `seed`, and rank them. By default they are the optimum, every
    heuristic that applies, and PPO."""
    model, note = trainable(env).read_model(), None
    names = agents or default_agents(model)
    names = [check_agent(name, model) for name in dict.fromkeys(names)]
    try:
        check_fits(model)
    except NotSolvableError as error:
        names, note = [name for name in names if name != OPTIMAL], str(error)
    lines: list[ComparisonLine] = []
    for name in sorted(names, key=list(AGENTS).index):  # the optimum first, so it is solved once
        began = time.perf_counter()
        policy = train(model, name, seed=seed)
        seconds, report = time.perf_counter() - began, evaluate(model, policy, seed=seed)
        lines.append(
            {
                "name": name,
                "value": report.value,
                "method": report.method,
                "interval": report.interval,
                "kpis": report.kpis,
                "seconds": seconds,
                "parameters": policy.parameters,
            }
        )
    lines.sort(key=lambda line: (line["name"] != OPTIMAL, -line["value"]))
    optimal = optimal_value(model)
    if optimal is None and note is None:
        note = "An exact solution would take long at this size. `solve` computes it on request."
    for line in lines:
        line["gap_percent"] = gap_percent(
            line["value"], lines[0]["value"] if optimal is None else optimal
        )
    return Comparison(optimal, lines, "best agent" if optimal is None else "optimum", note)
