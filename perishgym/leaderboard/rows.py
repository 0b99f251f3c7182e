"""The leaderboard as one row for each instance, with its agents ranked."""

from collections import defaultdict
from typing import Any

from perishgym.evaluation.stored import RESULTS, Entry, gap_percent, read_entries
from perishgym.leaderboard import published
from perishgym.leaderboard.suites import Instance, select

Row = dict[str, Any]


def _agent(entries: list[Entry]) -> Row:
    """An agent with several seeds stands with its median one."""
    median = sorted(entries, key=lambda entry: entry["value"])[(len(entries) - 1) // 2]
    agent = {"name": median["agent"]} | {
        key: value for key, value in median.items() if key not in ("env", "instance", "agent")
    }
    if len(entries) > 1:
        agent["values_by_seed"] = [entry["value"] for entry in entries]
    return agent


def _row(env: str, instance: str, by_agent: dict[str, list[Entry]]) -> Row:
    agents = [_agent(entries) for name, entries in by_agent.items() if name != "optimal"]
    agents.sort(key=lambda agent: -agent["value"])
    solution = _agent(by_agent["optimal"]) if "optimal" in by_agent else None
    optimal = solution["value"] if solution else None
    best = optimal if solution else agents[0]["value"] if agents else None
    where = f"{env} --instance {instance}"
    for agent in agents:
        agent["gap_percent"] = gap_percent(agent["value"], best)
        how = f"--method {agent['method']} --runs {agent.get('runs', 10_000)}"
        who = f"--agent {agent['name']} --seed {agent.get('seed', 0)}"
        command = f"perishgym evaluate {where} {who} {how}"
        agent["command"] = (
            "perishgym leaderboard verify FILE" if agent.get("submitted") else command
        )
    return {
        "env": env,
        "instance": instance,
        "optimal": optimal,
        "best_known": best,
        "gaps_to": "optimum" if solution else "best known",
        "solution": solution and solution | {"command": f"perishgym solve {where}"},
        "agents": agents,
        "published": published.figures().get((env, instance), []),
    }


def rows_for(instances: list[Instance], extra: list[Entry] | None = None) -> list[Row]:
    grouped: dict[Instance, dict[str, list[Entry]]] = defaultdict(lambda: defaultdict(list))
    for entry in read_entries(RESULTS) + (extra or []):
        grouped[entry["env"], entry["instance"]][entry["agent"]].append(entry)
    return [_row(*instance, grouped[instance]) for instance in instances]


def lookup(env: str | None = None, instance: str | None = None, *, suite: str = "all") -> list[Row]:
    """The stored results, as `perishgym leaderboard --json` prints them."""
    return rows_for(select(env, instance, suite))
