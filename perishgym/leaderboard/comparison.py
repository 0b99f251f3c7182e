"""The main job: fit agents on one environment and rank them against the optimum."""

import time
from dataclasses import dataclass
from typing import Any

from perishgym.agents.catalogue import AGENTS, check_agent, heuristics_for
from perishgym.agents.training import train, trainable_model
from perishgym.errors import NotSolvableError
from perishgym.evaluation import evaluate
from perishgym.evaluation.exact import listable
from perishgym.evaluation.reference.optima import optimal_value
from perishgym.evaluation.reference.stored import gap_percent
from perishgym.solvers.memory import check_fits


@dataclass(frozen=True)
class Comparison:
    """`agents` is ranked. Without an optimum, gaps are to the best agent, and `note` says why."""

    optimal: float | None
    agents: list[dict[str, Any]]
    gaps_to: str
    note: str | None


def compare(env: Any, agents: list[str] | None = None, seed: int = 0) -> Comparison:
    model, note = trainable_model(env), None
    names = agents or ["optimal"] * listable(model) + [*heuristics_for(model), "ppo"]
    names = [check_agent(name, model) for name in dict.fromkeys(names)]
    try:
        check_fits(model)
    except NotSolvableError as error:
        names, note = [name for name in names if name != "optimal"], str(error)
    rows = []
    for name in sorted(names, key=list(AGENTS).index):  # the optimum first, so it is solved once
        began = time.perf_counter()
        policy = train(model, name, seed=seed)
        seconds, report = time.perf_counter() - began, evaluate(model, policy, seed=seed)
        figures = {key: getattr(report, key) for key in ("value", "method", "interval", "kpis")}
        rows.append({"name": name, **figures, "seconds": seconds, "parameters": policy.parameters})
    rows.sort(key=lambda row: (row["name"] != "optimal", -row["value"]))
    optimal = optimal_value(model)
    if optimal is None and note is None:
        note = "An exact solution would take long at this size. `solve` computes it on request."
    for row in rows:
        row["gap_percent"] = gap_percent(
            row["value"], rows[0]["value"] if optimal is None else optimal
        )
    return Comparison(optimal, rows, "best agent" if optimal is None else "optimum", note)
