"""`plan --by`: a plan for every product or store, on all cores."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import joblib
import pandas as pd

from perishgym.display.tables import Table
from perishgym.errors import InputError
from perishgym.planning import plans
from perishgym.planning.advice import advice_for
from perishgym.planning.reports.summary import summary_page
from perishgym.spreadsheets.histories import History
from perishgym.system.progress import show_progress
from perishgym.system.storage import write_text

FILES = ("orders.csv", "summary.html")
_COLUMNS = (
    *("series", "date", "arrival", "forecast", "order", "assumed_stock", "order_without_stock"),
    *("policy", "cost", "smoothing_cost", "service_level", "waste", "folder", "problem"),
    *("rival_cost", "further_orders", "alerts", "warnings"),
)


def folder_name(series: str) -> str:
    """Safe on any system, different for different names, and the same from day to day."""
    slug = re.sub(r"[\W_]+", "-", series.lower()).strip("-")[:40]
    return f"{slug or 'series'}-{hashlib.sha256(series.encode(errors='replace')).hexdigest()[:6]}"


def _notes(made: plans.Plan, history: History, latest: pd.Timestamp) -> Iterator[str]:
    """`latest` is the last day with demand in any series."""
    if (last := history.demand.last_valid_index()) < latest and made.advice.date <= str(latest):
        yield (
            f"The history is stale: it ends on {last.date()} and others on {latest.date()}, so "
            f"this is the order of {made.advice.date}. Add rows for the time since, with 0 if "
            "nothing was sold, or give `order` today's --date."
        )
    for more in made.advice.further_orders:
        yield f"Closed days follow, so also order {more['order']:,} for {more['arrival']}."
    yield from made.warnings + made.advice.warnings


def _plan_one(
    name: str, history: History | str, folder: Path, latest: pd.Timestamp, options: dict[str, Any]
) -> dict[str, Any]:
    row = dict.fromkeys(_COLUMNS) | {"series": name}
    row |= {key: [] for key in ("further_orders", "alerts", "warnings")}
    try:
        if isinstance(history, str):
            raise InputError(history)
        made = plans.plan(history, tables=False, **options)
    except InputError as error:
        return row | {"problem": str(error)}
    made.save(folder / folder_name(name))
    state, costs = made.choice.last_state, {each["name"]: each for each in made.comparison}
    return row | {
        **{key: getattr(made.advice, key) for key in ("date", "arrival", "order")},
        **{key: round(made.comparison[0][key], 4) for key in ("cost", "service_level", "waste")},
        "forecast": round(made.advice.forecast, 4),
        "assumed_stock": round(float(state.sum()), 6),
        "order_without_stock": advice_for(made.choice.orderer, 0 * state).order,
        "policy": made.recommended,
        "smoothing_cost": round(costs["smoothing"]["cost"], 4),
        "folder": folder_name(name),
        "rival_cost": round(min(each["cost"] for each in made.comparison[1:]), 4),
        "further_orders": made.advice.further_orders,
        "alerts": made.alerts,
        "warnings": list(_notes(made, history, latest)),
    }


def plan_each(
    histories: dict[str, History | str], folder: Path, **options: Any
) -> list[dict[str, Any]]:
    """Write each series' plan into a folder of its own, and `FILES` beside them."""
    read = [each for each in histories.values() if isinstance(each, History)]
    latest = max((each.demand.last_valid_index() for each in read), default=None)
    jobs = (joblib.delayed(_plan_one)(*each, folder, latest, options) for each in histories.items())
    workers, rows = min(joblib.cpu_count(), len(histories) // 2 + 1), []
    with show_progress("Planning") as advance:
        for row in joblib.Parallel(workers, return_as="generator")(jobs):
            rows.append(row)
            advance(len(rows) / len(histories), f"{len(rows)} of {len(histories)} series")
    planned = [row for row in rows if not row["problem"]]
    if not planned:
        raise InputError(f"No series could be planned. {rows[0]['series']}: {rows[0]['problem']}")
    # The warnings hold the further orders and the alerts too.
    columns = [name for name in _COLUMNS if name not in ("further_orders", "alerts")]
    lines = [row | {"warnings": " ".join(row["warnings"])} for row in rows]
    table = Table(columns, [[line[name] for name in columns] for line in lines])
    write_text(folder / FILES[0], table.csv())
    write_text(folder / FILES[1], summary_page(rows, read[0].period))
    return rows
