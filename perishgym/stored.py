"""The results that ship with the package: one JSON line for each optimum and each agent."""

import json
from functools import cache
from pathlib import Path
from typing import Any

from perishgym.errors import InputError
from perishgym.models.base import Model
from perishgym.storage import PathLike, check_version
from perishgym.text import read_text

RESULTS = Path(__file__).with_name("results.jsonl")

Entry = dict[str, Any]


def read_entries(path: PathLike) -> list[Entry]:
    """The lines after the first, which holds the format version."""
    try:
        header, *entries = (json.loads(x) for x in read_text(path).split("\n") if x.strip())
        check_version(path, header["format_version"])
        for entry in entries:
            for key in ("env", "instance", "agent", "hash", "method"):
                entry[key] = str(entry[key])
            entry["value"] = float(entry["value"])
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
    return _optima().get(model.fingerprint)
