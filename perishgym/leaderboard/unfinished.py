"""The file in which `benchmark` keeps its finished instances, so that it can be resumed."""

import json
import sys
from pathlib import Path
from typing import NamedTuple

from perishgym.errors import InputError
from perishgym.evaluation.reference.stored import RESULTS_VERSION
from perishgym.leaderboard.records import InstanceResult, InstanceRow
from perishgym.leaderboard.submissions import read_document
from perishgym.models.registry import build
from perishgym.system.storage import write_text

_ADVICE = "Delete it to start again, or save under another name."


class Call(NamedTuple):
    """The arguments of `benchmark` that must be the same when it is resumed."""

    agent: str
    suite: str
    seeds: int
    steps: int | None
    seed: int


def write_unfinished(file: Path, call: Call, results: list[InstanceResult]) -> None:
    """Save the `results` that `call` has so far."""
    header = {"agent": call.agent, "suite": call.suite, "seeds": call.seeds, "steps": call.steps}
    body = {"format_version": RESULTS_VERSION, "seed": call.seed, "results": results}
    write_text(file, json.dumps(header | body))


def read_unfinished(file: Path, call: Call, rows: list[InstanceRow]) -> list[InstanceResult]:
    """The results in `file`, which must come from the same `call` and cover the first of `rows`."""
    try:
        document, results = read_document(file)
        done = [(r["env"], r["instance"], r["hash"]) for r in results]
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{file} is not an unfinished benchmark ({error}). {_ADVICE}") from None
    for key, value in call._asdict().items():
        if document.get(key) != value:
            raise InputError(
                f"{file} is of a run with {key} {document.get(key)!r}, not {value!r}. {_ADVICE}"
            )
    first = [(row["env"], row["instance"]) for row in rows[: len(done)]]
    if done != [(*instance, build(*instance).fingerprint) for instance in first]:
        raise InputError(f"{file} holds other instances than {call.suite} has. {_ADVICE}")
    print(f"Resuming from {file}, with {len(done)} of {len(rows)} done.", file=sys.stderr)
    return list(results)
