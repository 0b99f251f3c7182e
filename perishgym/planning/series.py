"""`plan --by`: a plan for every product or store, on all cores."""

import hashlib
import re
from pathlib import Path
from typing import Any

import joblib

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
)


def folder_name(series: str) -> str:
    """Safe on any system, different for different names, and the same from day to day."""
    slug = re.sub(r"[\W_]+", "-", series.lower()).strip("-")[:40]
    return f"{slug or 'series'}-{hashlib.sha256(series.encode(errors='replace')).hexdigest()[:6]}"


def _plan_one(
    name: str, history: History | str, folder: Path, options: dict[str, Any]
) -> dict[str, Any]:
    row = dict.fromkeys(_COLUMNS) | {"series": name}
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
    }


def plan_each(
    histories: dict[str, History | str], folder: Path, **options: Any
) -> list[dict[str, Any]]:
    """Write each series' plan into a folder of its own, and `FILES` beside them."""
    jobs = (joblib.delayed(_plan_one)(*each, folder, options) for each in histories.items())
    workers, rows = min(joblib.cpu_count(), len(histories) // 2 + 1), []
    with show_progress("Planning") as advance:
        for row in joblib.Parallel(workers, return_as="generator")(jobs):
            rows.append(row)
            advance(len(rows) / len(histories), f"{len(rows)} of {len(histories)} series")
    planned = [row for row in rows if not row["problem"]]
    if not planned:
        raise InputError(f"No series could be planned. {rows[0]['series']}: {rows[0]['problem']}")
    period = next(each.period for each in histories.values() if isinstance(each, History))
    write_text(folder / FILES[0], Table(_COLUMNS, [list(row.values()) for row in rows]).csv())
    write_text(folder / FILES[1], summary_page(rows, period))
    return rows
