"""The leaderboard as tables, and as one HTML page."""

import json
from typing import Any

from perishgym.display.pages import render_page
from perishgym.display.tables import Table, percent_text, value_text
from perishgym.leaderboard.rows import Row


def parameter_text(parameters: dict[str, Any]) -> str:
    return " ".join(f"{k}={json.dumps(v, separators=(',', ':'))}" for k, v in parameters.items())


def _all_agents(row: Row) -> list[Row]:
    optimal = [row["solution"] | {"gap_percent": 0.0}] if row["solution"] else []
    return [*optimal, *row["agents"]]


def overview(rows: list[Row]) -> Table:
    """One line for each instance."""
    lines = []
    for row in rows:
        best, base = row["agents"][:1], [a for a in row["agents"] if a["name"] == "base-stock"]
        lines.append(
            [
                row["env"],
                row["instance"],
                f"{row['solution']['states']:,}" if row["solution"] else "",
                value_text(row["best_known"]),
                "optimal" if row["solution"] else "best known",
                best[0]["name"] if best else "",
                *(percent_text(agent[0]["gap_percent"]) if agent else "" for agent in (best, base)),
            ]
        )
    header = [
        "env",
        "instance",
        "states",
        "value",
        "status",
        "best agent",
        "its gap",
        "base-stock gap",
    ]
    return Table(header, lines)


def details(rows: list[Row], plain_numbers: bool = False) -> Table:
    """One line for each agent on each instance."""
    lines = []
    for row in rows:
        for agent in _all_agents(row):
            figures = [agent["value"], agent["gap_percent"]]
            if not plain_numbers:
                figures = [value_text(figures[0], agent.get("interval")), percent_text(figures[1])]
            names = [row["env"], row["instance"], agent["name"]]
            tuned = parameter_text(agent.get("parameters", {}))
            lines.append([*names, *figures, row["gaps_to"], agent["method"], tuned])
    header = ["env", "instance", "agent", "value", "gap_percent", "gap to", "method", "parameters"]
    return Table(header, lines)


def published(rows: list[Row]) -> Table:
    """One line for each figure that a paper gives."""
    lines = [
        [row["instance"], f["agent"], f"{f['value']:.{f['decimals']}f}", f["measure"], f["source"]]
        for row in rows
        for f in row["published"]
    ]
    return Table(["instance", "agent", "published", "measure", "source"], lines)


def page(rows: list[Row]) -> str:
    def cells(agent: Row) -> Row:
        kept = {key: agent[key] for key in ("name", "gap_percent", "method", "command")}
        shown = value_text(agent["value"], agent.get("interval"))
        return kept | {"value": shown, "parameters": parameter_text(agent.get("parameters", {}))}

    data = [
        {key: row[key] for key in ("env", "instance", "best_known", "published")}
        | {"states": row["solution"] and row["solution"]["states"]}
        | {"agents": [cells(agent) for agent in _all_agents(row)]}
        for row in rows
    ]
    return render_page("leaderboard.html", rows=data)
