"""The leaderboard as tables, and as one HTML page."""

import json
from itertools import product
from typing import Any

from perishgym.display.pages import render_page
from perishgym.display.tables import (
    MODEL_USES,
    Table,
    gap_text,
    percent_text,
    range_text,
    value_text,
)
from perishgym.evaluation.reference.stored import Entry, contest_of
from perishgym.leaderboard import rankings
from perishgym.leaderboard.rows import Row, rows_for
from perishgym.leaderboard.suites import BUDGETS, SUITES, select, view_of


def _gap(agent: Row) -> str:
    """Without an optimum, the range from the best known value to the bound."""
    known = agent.get("gap_range_percent")
    return range_text(known) if known else percent_text(agent["gap_percent"])


def _bound(row: Row) -> list[str]:
    return ["", ""] if row["solution"] else [value_text(row["bound"]), row["bound_method"] or ""]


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
                *(_gap(agent[0]) if agent else "" for agent in (best, base)),
                *_bound(row),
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
    return Table([*header, "bound", "bound method"], lines).without_empty_columns()


def details(rows: list[Row], plain_numbers: bool = False) -> Table:
    """One line for each agent on each instance."""
    lines = []
    for row in rows:
        for agent in _all_agents(row):
            figures = [agent["value"], agent["gap_percent"]]
            if not plain_numbers:
                figures = [value_text(figures[0], agent.get("interval")), _gap(agent)]
            names = [row["env"], row["instance"], agent["name"]]
            tuned = parameter_text(agent.get("parameters", {}))
            bound: list[Any] = _bound(row)
            if plain_numbers:
                most = (agent.get("gap_range_percent") or [figures[1]])[-1]
                bound = [row["bound"], row["bound_method"], most]
            how = [row["gaps_to"], agent["method"], tuned, MODEL_USES[agent["model_use"]]]
            lines.append([*names, *figures, *how, *bound])
    header = ["env", "instance", "agent", "value", "gap_percent", "gap to", "method", "parameters"]
    header += ["used the model", "bound", "bound method"] + ["gap_to_bound_percent"] * plain_numbers
    return Table(header, lines) if plain_numbers else Table(header, lines).without_empty_columns()


def ranking(ranked: list[Row]) -> Table:
    """One line for each agent of `rankings.ranking`."""
    lines = [
        [
            place,
            agent["name"],
            *(
                gap_text(agent[f"{k}_gap_percent"], agent[f"{k}_gap_interval"])
                for k in ("mean", "iqm")
            ),
            percent_text(agent["worst_gap_percent"]),
            agent["seeds"],
            MODEL_USES[agent["model_use"]],
        ]
        for place, agent in enumerate(ranked, 1)
    ]
    header = ["rank", "agent", "mean gap", "interquartile mean", "worst", "seeds", "used the model"]
    return Table(header, lines)


def published(rows: list[Row]) -> Table:
    """One line for each figure that a paper gives."""
    lines = [
        [row["instance"], f["agent"], f"{f['value']:.{f['decimals']}f}", f["measure"], f["source"]]
        for row in rows
        for f in row["published"]
    ]
    return Table(["instance", "agent", "published", "measure", "source"], lines)


def _board(rows: list[Row]) -> Row:
    """What the page shows of one suite and track. It has a ranking for each family too."""

    def cells(agent: Row) -> Row:
        how = f"{agent['method']} {parameter_text(agent.get('parameters', {}))}"
        return {key: agent[key] for key in ("name", "gap_percent", "command")} | {
            "value": value_text(agent["value"], agent.get("interval")),
            "gap": _gap(agent),
            "how": f"{how.strip()}; used the model: {MODEL_USES[agent['model_use']]}",
        }

    def ranked(family: str) -> Row:
        agents = rankings.ranking([row for row in rows if family in ("", row["env"])])
        return {"lines": ranking(agents).rows, "profiles": [agent["profile"] for agent in agents]}

    data = [
        {key: row[key] for key in ("env", "instance", "best_known", "published")}
        | {"states": row["solution"] and row["solution"]["states"], "bound": _bound(row)}
        | {"agents": [cells(agent) for agent in _all_agents(row)]}
        for row in rows
    ]
    return {
        "rows": data,
        "rankings": {env: ranked(env) for env in dict.fromkeys(["", *(r["env"] for r in rows)])},
    }


def page(env: str | None, instance: str | None, suite: str, extra: list[Entry]) -> str:
    """The suite `all` brings the others with it."""
    budgets = sorted({*BUDGETS, *(contest_of(entry)[1] or 0 for entry in extra)} - {0})
    boards: dict[str, Row] = {}
    for name, steps in product(SUITES if suite == "all" else [suite], [None, *budgets]):
        rows = rows_for(select(env, instance, name), extra, view_of(name), steps)
        board = _board(rows)
        ranked = [family for family, each in board["rankings"].items() if each["lines"]]
        if rows and (steps is None or ("" in ranked if name == "all" else ranked)):
            boards.setdefault(name, {})[f"{steps:,} steps" if steps else "no budget"] = board
    ordered = [(name, list(tracks.items())) for name, tracks in boards.items()]
    thresholds = rankings.THRESHOLDS.tolist()
    data = {"suites": ordered, "thresholds": thresholds, "header": ranking([]).header}
    return render_page("leaderboard.html", data=data)
