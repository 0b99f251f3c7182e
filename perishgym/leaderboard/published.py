"""Figures from the papers, kept apart from our own results. See `published/README.md`."""

import csv
from collections import defaultdict
from functools import cache
from pathlib import Path

from perishgym.agents.registry import OPTIMAL
from perishgym.leaderboard.records import PublishedFigure

FARRINGTON = "Farrington et al. (2023)"


def read(name: str) -> list[dict[str, str]]:
    """The lines of `published/NAME.csv`, by column and as text."""
    with (Path(__file__).parent / "published" / f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


FARRINGTON_TABLES = {row["env"]: (row["table"], row["heuristic"]) for row in read("farrington")}


@cache
def figures() -> dict[tuple[str, str], list[PublishedFigure]]:
    """All published figures, by family and instance."""
    found: dict[tuple[str, str], list[PublishedFigure]] = defaultdict(list)

    def add(env: str, instance: str, agent: str, measure: str, value: str, source: str) -> None:
        decimals = len(value.partition(".")[2])
        found[env, instance].append(
            PublishedFigure(
                agent=agent, measure=measure, value=float(value), source=source, decimals=decimals
            )
        )

    for env, (name, heuristic) in FARRINGTON_TABLES.items():
        for row in read(name):
            for agent, column in ((OPTIMAL, "optimal_return"), (heuristic, "heuristic_return")):
                if row[column]:
                    add(env, row["instance"], agent, "protocol_return", row[column], FARRINGTON)
    for row in read("lost_sales_zipkin"):
        for lead in "1234":
            instance, value = f"{row['demand']}-p{row['p']}-l{lead}", "-" + row[f"L{lead}"]
            add("LostSales-v0", instance, row["agent"], "value", value, "Zipkin (2008)")
    for row in read("others"):
        add(row["env"], row["instance"], row["agent"], "value", row["value"], row["source"])
    return dict(found)
