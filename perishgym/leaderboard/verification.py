"""Computes stored and submitted numbers again, and reports those that differ."""

import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from perishgym.agents.catalogue import AGENTS, check_agent
from perishgym.agents.training import check_options, train
from perishgym.evaluation import Report, Simulation, simulate
from perishgym.evaluation.exact import MOST_STATES, listable
from perishgym.evaluation.optima import remember_optimum
from perishgym.evaluation.stored import Entry, optimum
from perishgym.leaderboard.entries import release_compiled_code, score
from perishgym.leaderboard.rows import Row, rows_for
from perishgym.leaderboard.submissions import SuiteResult, standing, summary, unpack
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
    names = stored | kpis
    return [p for n in names for p in _compare(n, stored.get(n), kpis.get(n), 1e-3, 1e-3)]


def _compare_method(entry: Entry, report: Report) -> list[str]:
    if entry["method"] != report.method:
        return [f"method is stored as {entry['method']}, but is {report.method}"]
    if report.interval is None and entry.get("interval") is None:
        return []
    return _compare("interval", entry.get("interval"), report.interval, _TOLERANCE["simulated"])


def _implausible(entries: list[Entry]) -> Iterator[Check]:
    """What is wrong with entries on their face. It is quick, so every entry gets it."""
    models = {each: build(*each) for each in {(e["env"], e["instance"]) for e in entries}}
    optima = {e["hash"]: e["value"] for e in entries if e["agent"] == "optimal"}
    known = {each: (model.fingerprint, optimum(model)) for each, model in models.items()}
    for entry in entries:
        fingerprint, optimal = known[entry["env"], entry["instance"]]
        optimal = optima.get(fingerprint) if optimal is None else optimal
        problems = _above_optimum(entry, optimal)
        if entry["hash"] != fingerprint:
            problems.append("it was computed for other parameters")
        simulated = "interval" in entry and entry["agent"] != "optimal"
        if entry["method"] != ("simulated" if simulated else "exact"):
            problems.append(f"method is stored as {entry['method']}, which its other keys deny")
        if problems:
            yield Check(f"{entry['env']} {entry['instance']} {entry['agent']}", problems)


def _compare_runs(entry: Entry, runs: Simulation) -> list[str]:
    found = [runs.mean, runs.standard_deviation]
    problems = _compare("protocol_return", entry.get("protocol_return"), found, 1e-3)
    return problems + _compare_kpis(entry, runs.kpis)


def _problems(model: Model, entry: Entry) -> list[str]:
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
    method = "simulated" if entry["method"] == "simulated" else "auto"
    report = score(model, policy, method=method, runs=runs)
    if AGENTS[agent].kind == "learner":
        return _compare("value", entry["value"], report.value, _TOLERANCE["retrained"])
    problems = _compare("value", entry["value"], report.value, _TOLERANCE[report.method])
    return problems + _compare_method(entry, report) + _compare_runs(entry, report.simulation)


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
    faults = dict(_implausible(entries))
    checked = bool(faults)
    for env, instance in random.Random(seed).sample(instances, min(sample, len(instances))):
        model = build(env, instance)
        for entry in entries:
            trained = entry["agent"] in AGENTS and AGENTS[entry["agent"]].kind == "learner"
            subject = f"{env} {instance} {entry['agent']}"
            if (entry["env"], entry["instance"]) == (env, instance) and (learners or not trained):
                checked = True
                yield Check(subject, _problems(model, entry) + faults.pop(subject, []))
    yield from map(Check._make, faults.items())
    if not checked:
        yield Check("nothing", ["no entry matches, or only a learner's, which needs --learners"])


def _above_optimum(entry: Entry, optimal: float | None) -> list[str]:
    slack = 1e-5 * abs(optimal or 0)  # the widest bounds that a solve leaves
    if optimal is None or entry["method"] != "exact" or entry["value"] <= optimal + slack:
        return []
    return [f"an exact value of {entry['value']} is above the optimum, {optimal}"]


def _compare_all(claimed: Entry, found: Entry) -> list[str]:
    slack = {"rank": 0.0, "ranked": 0.0}
    return [
        problem
        for name, value in found.items()
        for problem in _compare(name, claimed.get(name), value, 0, slack.get(name, 1e-4))
    ]


def _rescored(model: Model, claimed: Entry) -> list[str]:
    if claimed["hash"] != model.fingerprint:
        return ["it was computed for other parameters"]
    if claimed["policy"] is None:
        return [
            "not checked: the file has no table of this policy, which draws, has a memory, or is "
            "too large"
        ]
    release_compiled_code(model)
    report = score(model, unpack(model, claimed["policy"]))
    problems = _compare("value", claimed["value"], report.value, _TOLERANCE[report.method])
    return problems + _compare_method(claimed, report) + _compare_kpis(claimed, report.kpis)


def _board_of(result: SuiteResult) -> list[Row]:
    """Today's, unless every rank in the file counts as the board did before learners joined it."""
    today = rows_for([(row["env"], row["instance"]) for row in result.results])
    earlier = [
        row | {"agents": [a for a in row["agents"] if AGENTS[a["name"]].kind != "learner"]}
        for row in today
    ]
    sizes = [claimed.get("ranked") for claimed in result.results]
    return earlier if sizes == [len(row["agents"]) + 1 for row in earlier] else today


def verify_result(result: SuiteResult) -> Iterator[Check]:
    rows, gaps = _board_of(result), []
    for claimed, row in zip(result.results, rows, strict=True):
        problems = _rescored(build(row["env"], row["instance"]), claimed)
        found = standing(row, claimed["value"])
        gaps.append(found["gap_percent"])
        problems += _above_optimum(claimed, row["optimal"]) + _compare_all(claimed, found)
        yield Check(f"{row['env']} {row['instance']}", problems)
    yield Check("summary", _compare_all(vars(result), summary(rows, gaps)))
