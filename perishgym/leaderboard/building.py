"""Computes the entries that a results file lacks, saving after each instance."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from perishgym.agents.catalogue import AGENTS, heuristics_for
from perishgym.agents.training import train
from perishgym.evaluation import simulate
from perishgym.evaluation.exact import listable
from perishgym.evaluation.optima import remember_optimum
from perishgym.evaluation.stored import Entry, read_entries
from perishgym.leaderboard.entries import (
    new_entry,
    release_compiled_code,
    reported,
    rounded,
    score,
    write_entries,
)
from perishgym.leaderboard.suites import SUITES, Instance
from perishgym.models.base import Model
from perishgym.models.registry import build as build_model
from perishgym.solvers import memory, solve

Job = tuple[str, int]

_MEMORY_GB = 18  # what a machine of 24 GB can solve


def _learner_outside_core(model: Model) -> list[str]:
    """Where solving is slow or impossible, or a learner has a published figure to meet."""
    if model.continuous_time:
        return ["dcl"] if model.whole_units else ["dcl", "ppo"]
    return ["dcl"] * (not model.perishable and not listable(model))


def jobs(model: Model, instance: str) -> list[Job]:
    """The agents and seeds that belong on an instance's board."""
    agents = ["optimal"] * memory.fits(model, _MEMORY_GB) + heuristics_for(model)
    if (model.name, instance) not in SUITES["core"]:
        return [(agent, 0) for agent in agents + _learner_outside_core(model)]
    agents += ["dcl"] + ["adp"] * AGENTS["adp"].scope.covers(model) + ["ppo-pil"] * model.terminates
    return [(agent, 0) for agent in agents] + [("ppo", seed) for seed in range(3)]


def compute(model: Model, instance: str, agent: str, seed: int, **options: Any) -> Entry:
    release_compiled_code(model)
    if agent == "optimal":
        solution = solve(model)
        remember_optimum(model, solution.value)
        figures: dict[str, Any] = {
            name: rounded(getattr(solution, name), 12) for name in ("value", "lower", "upper")
        }
        runs = simulate(model, solution, progress=False)
        sizes = {"states": solution.states, "seconds": round(solution.seconds, 2)}
        return new_entry(model, instance, agent, seed, runs, **figures, method="exact", **sizes)
    began = time.process_time()
    policy = train(model, agent, seed=seed, progress=False, **options)
    seconds, report = time.process_time() - began, score(model, policy)
    # A learner's settings are the defaults of the recorded version.
    tuned = AGENTS[agent].kind == "heuristic"
    figures = reported(report)
    figures |= {"parameters": policy.parameters} if tuned else {"cpu_seconds": round(seconds, 1)}
    return new_entry(model, instance, agent, seed, report.simulation, **figures)


def _key(entry: Entry) -> tuple[str, str, str, int]:
    return entry["env"], entry["instance"], entry["agent"], entry["seed"]


def _save(path: Path, new: list[Entry]) -> None:
    merged = {_key(entry): entry for entry in (read_entries(path) if path.exists() else []) + new}
    place = {name: i for i, name in enumerate([*SUITES["all"], *AGENTS])}
    keys = sorted(merged, key=lambda key: (place.get(key[:2], -1), place.get(key[2], -1), key[3]))
    write_entries(path, [merged[key] for key in keys])


def build(
    path: Path, instances: list[Instance], agents: list[str] | None = None, again: bool = False
) -> Iterator[Entry]:
    """Compute what is missing or was made for other parameters; with `again`, everything."""
    for number, (env, instance) in enumerate(instances, 1):
        model, began = build_model(env, instance), time.perf_counter()
        stored = read_entries(path) if path.exists() and not again else []
        have = {_key(entry) for entry in stored if entry["hash"] == model.fingerprint}
        new: list[Entry] = []
        try:
            for agent, seed in jobs(model, instance):
                wanted = agents is None or {agent, AGENTS[agent].kind} & set(agents)
                if not wanted or (env, instance, agent, seed) in have:
                    continue
                if agent == "optimal" and not memory.fits(model):
                    print(f"{env} {instance}: too little memory for the optimum", file=sys.stderr)
                else:
                    new.append(compute(model, instance, agent, seed))
        finally:
            if new:
                # Builds of different families may share the file, so merge under a lock.
                with FileLock(path.with_name(f".{path.name}.lock")):
                    _save(path, new)
        if new:
            took = f"{len(new)} results in {time.perf_counter() - began:.0f} s"
            print(f"[{number}/{len(instances)}] {env} {instance}: {took}", file=sys.stderr)
        yield from new
