"""The leaderboard as one row for each instance, with its agents ranked."""

import copy
from collections import defaultdict
from typing import Any

from perishgym.agents.catalogue import AGENTS
from perishgym.envs.budget import STEPS
from perishgym.evaluation.reference import stored
from perishgym.evaluation.reference.stored import Entry, contest_of, gap_percent
from perishgym.leaderboard import published
from perishgym.leaderboard.suites import SUITES, Instance, select, view_of
from perishgym.models import fields

Row = dict[str, Any]

LIMITED = "position-limited"
"""The name of the optimal policy under a `max_position`, in a model that has none."""


def is_heuristic(name: str) -> bool:
    return name in AGENTS and AGENTS[name].kind == "heuristic"


def _agent(entries: list[Entry]) -> Row:
    """An agent with several seeds stands with its median one."""
    median = sorted(entries, key=lambda entry: entry["value"])[(len(entries) - 1) // 2]
    agent = {"name": median["agent"], "model_use": "full"} | {
        key: value for key, value in median.items() if key not in ("env", "instance", "agent")
    }
    if len(entries) > 1:
        agent["values_by_seed"] = [entry["value"] for entry in entries]
    return agent


def _command(env: str, instance: str, agent: Row) -> str:
    where, (view, steps) = f"{env} --instance {instance}", contest_of(agent)
    if agent.get("submitted"):
        return "perishgym leaderboard verify FILE"
    if agent["name"] == LIMITED:
        return f"perishgym solve {where} --set max_position={agent['parameters']['max_position']}"
    who = f"--agent {agent['name']} --seed {agent.get('seed', 0)}"
    if view or steps:
        suite = view or ("core" if (env, instance) in SUITES["core"] else "hard")
        return f"perishgym benchmark {env} --suite {suite} {who}" + f" --steps {steps}" * bool(
            steps
        )
    if not is_heuristic(agent["name"]):
        who += "".join(f" --option {k}={v}" for k, v in agent.get("parameters", {}).items())
    how = f"--method {agent['method']} --runs {agent.get('runs', 10_000)}"
    how += f" --precision {agent['precision']}" if "precision" in agent else ""
    return f"perishgym evaluate {where} {who} {how}"


def _competes(entry: Entry, view: str | None, steps: int | None) -> bool:
    if (view, steps) == ("hidden-ages", None) and is_heuristic(entry["agent"]):
        return not AGENTS[entry["agent"]].needs_ages  # it is the same policy
    return contest_of(entry) == (view, steps) and entry["agent"] not in ("optimal", "bound")


def _row(env: str, instance: str, entries: list[Entry], view: str | None, steps: int | None) -> Row:
    by_agent: dict[str, list[Entry]] = defaultdict(list)
    for entry in entries:
        if _competes(entry, view, steps):
            by_agent[entry["agent"]].append(entry)
    agents = sorted(map(_agent, by_agent.values()), key=lambda agent: -agent["value"])
    solution, bound = (
        next((_agent([e]) for e in entries if e["agent"] == name), None)
        for name in ("optimal", "bound")
    )
    best = solution["value"] if solution else stored.best_known(entries)
    upper = solution["upper"] if solution else (bound or {}).get("value")
    for agent in agents:
        agent["gap_percent"] = gap_percent(agent["value"], best)
        agent["command"] = _command(env, instance, agent)
        if not solution:
            agent["gap_range_percent"] = stored.gap_range(agent["value"], best, upper)
    return {
        "env": env,
        "instance": instance,
        "optimal": solution and best,
        "best_known": best,
        "bound": upper,
        "bound_method": "the solver's own" if solution else bound and bound["relaxation"],
        "gaps_to": "optimum" if solution else "best known",
        "solution": solution
        and solution | {"command": f"perishgym solve {env} --instance {instance}"},
        "agents": agents,
        "published": published.figures().get((env, instance), []),
    }


def rows_for(
    instances: list[Instance],
    extra: list[Entry] | None = None,
    view: str | None = None,
    steps: int | None = None,
) -> list[Row]:
    grouped: dict[Instance, list[Entry]] = defaultdict(list)
    for entry in stored.bundled() + (extra or []):
        grouped[entry["env"], entry["instance"]].append(entry)
    return copy.deepcopy(
        [_row(*instance, grouped[instance], view, steps) for instance in instances]
    )


def lookup(
    env: str | None = None,
    instance: str | None = None,
    *,
    suite: str = "all",
    steps: int | None = None,
) -> list[Row]:
    """The stored results, as `perishgym leaderboard --json` prints them. With `steps`, those of
    the agents that had this budget."""
    steps = fields.optional(STEPS)("steps", steps)
    return rows_for(select(env, instance, suite), None, view_of(suite), steps)
