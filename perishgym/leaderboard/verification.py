"""Computes stored and submitted numbers again, and reports those that differ."""

import random
from collections.abc import Iterator
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from perishgym.agents.catalogue import AGENTS, check_agent
from perishgym.agents.training import check_options, train
from perishgym.errors import InputError
from perishgym.evaluation import Simulation, simulate
from perishgym.evaluation.report import MOST_STATES, listable, remember_optimum
from perishgym.evaluation.stored import Entry, gap_percent
from perishgym.leaderboard.entries import release_compiled_code, score
from perishgym.leaderboard.rows import rows_for
from perishgym.leaderboard.submissions import SuiteResult, unpack
from perishgym.models.base import Model
from perishgym.models.registry import build
from perishgym.solvers import solve

# Relative tolerances. Another processor rounds float32 differently, which now and then moves a
# simulated demand by one unit, and sends training down another path.
_TOLERANCE = {"exact": 1e-6, "simulated": 1e-4, "retrained": 1e-2}


class Check(NamedTuple):
    subject: str
    problems: list[str]


def _compare(name: str, stored: Any, found: Any, relative: float, absolute: float = 0) -> list[str]:
    try:
        same = np.allclose(stored, found, rtol=relative, atol=absolute + 1e-9)
    except (TypeError, ValueError):
        same = False
    return [] if same else [f"{name} is stored as {stored}, but is {found}"]


def _compare_kpis(entry: Entry, kpis: dict[str, float]) -> list[str]:
    stored = entry["kpis"] if isinstance(entry.get("kpis"), dict) else {}
    return [p for name in kpis for p in _compare(name, stored.get(name), kpis[name], 1e-3, 1e-3)]


def _compare_runs(entry: Entry, runs: Simulation) -> list[str]:
    found = [runs.mean, runs.standard_deviation]
    problems = _compare("protocol_return", entry.get("protocol_return"), found, 1e-3)
    return problems + _compare_kpis(entry, runs.kpis)


def _problems(model: Model, entry: Entry) -> list[str]:
    if entry["hash"] != model.fingerprint:
        return ["it was computed for other parameters"]
    release_compiled_code(model)
    agent, runs = check_agent(entry["agent"], model), entry.get("runs", 10_000)
    if agent == "optimal":
        solution = solve(model)
        remember_optimum(model, solution.value)
        width = solution.upper - solution.lower
        problems = _compare("states", entry.get("states"), solution.states, 0)
        for name in ("value", "lower", "upper"):
            problems += _compare(name, entry.get(name), getattr(solution, name), 1e-7, width)
        return problems + _compare_runs(entry, simulate(model, solution, runs=runs, progress=False))
    options = check_options(entry.get("parameters", {}))
    policy = train(model, agent, seed=entry.get("seed", 0), **options)
    report = score(model, policy, method=entry["method"], runs=runs)
    if AGENTS[agent].kind == "learner":
        return _compare("value", entry["value"], report.value, _TOLERANCE["retrained"])
    problems = _compare("value", entry["value"], report.value, _TOLERANCE[report.method])
    if report.interval:
        problems += _compare(
            "interval", entry.get("interval"), report.interval, _TOLERANCE["simulated"]
        )
    return problems + _compare_runs(entry, report.simulation)


def verify_entries(
    entries: list[Entry],
    sample: int,
    seed: int,
    learners: bool = False,
    max_states: int | None = None,
) -> Iterator[Check]:
    """Check every entry of `sample` instances, drawn at random. Those that take minutes and many
    gigabytes to solve are drawn only within `max_states`, or if there are no others."""
    states = {
        (e["env"], e["instance"]): e.get("states", 0) for e in entries if e["agent"] == "optimal"
    }
    instances = sorted({(entry["env"], entry["instance"]) for entry in entries})
    if max_states is not None:
        instances = [each for each in instances if states.get(each, np.inf) <= max_states]
    else:
        large = [each for each, count in states.items() if count > MOST_STATES]
        slow = {each for each in large if not listable(build(*each))}
        instances = [each for each in instances if each not in slow] or instances
    if not instances:
        raise InputError("No stored instance matches, so there is nothing to verify.")
    for env, instance in random.Random(seed).sample(instances, min(sample, len(instances))):
        model = build(env, instance)
        for entry in entries:
            trained = entry["agent"] in AGENTS and AGENTS[entry["agent"]].kind == "learner"
            if (entry["env"], entry["instance"]) == (env, instance) and (learners or not trained):
                yield Check(f"{env} {instance} {entry['agent']}", _problems(model, entry))


def verify_result(result: SuiteResult) -> Iterator[Check]:
    rows = rows_for([(row["env"], row["instance"]) for row in result.results])
    for claimed, row in zip(result.results, rows, strict=True):
        model = build(row["env"], row["instance"])
        if claimed["hash"] != model.fingerprint:
            problems = ["it was computed for other parameters"]
        elif claimed["policy"] is None:
            problems = ["the file has no table of this policy: it acts at random, or is too large"]
        else:
            report = score(model, unpack(model, claimed["policy"]))
            problems = _compare("value", claimed["value"], report.value, _TOLERANCE[report.method])
            problems += _compare_kpis(claimed, report.kpis)
            gap = gap_percent(claimed["value"], row["best_known"])
            problems += _compare("gap_percent", claimed["gap_percent"], gap, 1e-5, 1e-3)
        yield Check(f"{row['env']} {row['instance']}", problems)
    gaps = [row["gap_percent"] for row in result.results]
    stored = [result.mean_gap_percent, result.worst_gap_percent]
    yield Check(
        "summary", _compare("the mean and worst gap", stored, [fmean(gaps), max(gaps)], 1e-9)
    )
