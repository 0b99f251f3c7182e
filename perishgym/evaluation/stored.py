"""The results that ship with the package: one JSON line for each optimum and each agent."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from perishgym.errors import InputError
from perishgym.models.base import Model
from perishgym.models.fields import real, whole
from perishgym.system.storage import PathLike, check_version
from perishgym.system.text import read_text

RESULTS = Path(__file__).with_name("results.jsonl")
FINITE = real(-1e300, 1e300)

Entry = dict[str, Any]


def read_entries(path: PathLike) -> list[Entry]:
    """The lines after the first, which holds the format version."""
    try:
        header, *entries = (json.loads(x) for x in read_text(path).split("\n") if x.strip())
        check_version(path, header["format_version"])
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


@cache
def _optima() -> dict[str, float]:
    entries = read_entries(RESULTS)
    return {entry["hash"]: entry["value"] for entry in entries if entry["agent"] == "optimal"}


def optimum(model: Model) -> float | None:
    return _optima().get(model.fingerprint) if model.built_in else None


def gap_percent(value: float, optimal: float | None) -> float | None:
    if optimal is None or abs(optimal) < 1e-9:
        return 0.0 if optimal is not None and abs(value) < 1e-9 else None
    gap = 100 * (optimal - value) / abs(optimal)
    return 0.0 if -5e-4 < gap < 0 else gap  # within the solver's bounds
