"""The results that ship with the package: one JSON line for each optimum and each agent."""

import json
import math
from collections import defaultdict
from functools import cache
from pathlib import Path
from typing import Any

from perishgym.errors import InputError
from perishgym.models.base import Model
from perishgym.models.fields import real, whole
from perishgym.system.storage import PathLike, check_version
from perishgym.system.text import read_text

RESULTS = Path(__file__).with_name("results.jsonl")
RESULTS_VERSION = 2
"""Version 2 added bounds, and the entries of contests."""

FINITE = real(-1e300, 1e300)

Entry = dict[str, Any]


def read_entries(path: PathLike) -> list[Entry]:
    """The lines after the first, which holds the format version."""
    try:
        header, *entries = (json.loads(x) for x in read_text(path).split("\n") if x.strip())
        check_version(path, header["format_version"], RESULTS_VERSION)
        for entry in entries:
            for key in ("env", "instance", "agent", "hash", "method"):
                entry[key] = str(entry[key])
            entry["value"] = FINITE(f"value in {path}", entry["value"])
            if "states" in entry:
                entry["states"] = whole(1, 10**15)(f"states in {path}", entry["states"])
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a perishgym results file ({error!r}).") from None
    return entries


def contest_of(entry: Entry) -> tuple[str | None, int | None]:
    """What an agent saw, if not the whole of one instance; and its budget of steps."""
    return entry.get("view"), entry.get("steps")


def best_known(entries: list[Entry]) -> float | None:
    """Of one instance. A simulated value counts only if it beats every exact one beyond doubt."""
    reached = [e for e in entries if e["agent"] != "bound" and not e.get("submitted")]
    exact = max((e["value"] for e in reached if e["method"] == "exact"), default=-math.inf)
    better = [e["value"] for e in reached if e.get("interval", [-math.inf])[0] > exact]
    return float(max([exact, *better])) if reached else None


@cache
def bundled() -> list[Entry]:
    """The package's own. All callers share them, so none may change them."""
    return read_entries(RESULTS)


@cache
def _by_hash() -> dict[str, list[Entry]]:
    grouped = defaultdict(list)
    for entry in bundled():
        grouped[entry["hash"]].append(entry)
    return dict(grouped)


def _entries(model: Model) -> list[Entry]:
    return _by_hash().get(model.fingerprint, []) if model.built_in else []


def entry_of(model: Model, agent: str) -> Entry | None:
    return next((entry for entry in _entries(model) if entry["agent"] == agent), None)


def _value_of(model: Model, agent: str) -> float | None:
    return (entry_of(model, agent) or {}).get("value")


def optimum(model: Model) -> float | None:
    return _value_of(model, "optimal")


def limits(model: Model) -> tuple[float | None, float | None]:
    """The best known value and the bound of a named instance without an optimum."""
    return best_known(_entries(model)), _value_of(model, "bound")


def gap_percent(value: float, optimal: float | None) -> float | None:
    if optimal is None or abs(optimal) < 1e-9:
        return 0.0 if optimal is not None and abs(value) < 1e-9 else None
    gap = 100 * (optimal - value) / abs(optimal)
    return 0.0 if -5e-4 < gap < 0 else gap  # within the solver's bounds


def gap_range(value: float, best: float | None, bound: float | None) -> tuple[float, float] | None:
    """The true gap lies between these."""
    least, most = gap_percent(value, best), gap_percent(value, bound)
    return None if least is None or most is None else (least, most)
