"""How a result becomes an entry of a results file."""

import json
import platform
import re
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import jax
import numpy as np

import perishgym
from perishgym.evaluation import Report, Simulation, evaluate
from perishgym.evaluation.exact import listable
from perishgym.evaluation.reference.stored import RESULTS_VERSION, Entry
from perishgym.models.base import Model
from perishgym.solvers import devices
from perishgym.system.storage import PathLike, write_text

PRECISION = 0.001


@cache
def provenance() -> dict[str, str]:
    cpu, info = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if info.exists() and (named := re.search(r"model name\s*: (.*)", info.read_text())):
        cpu = named[1]
    cores = devices.cores()
    device = jax.devices()[0]
    accelerators = (
        "" if device.platform == "cpu" else f", {jax.device_count()} {device.device_kind}"
    )
    return {
        "versions": ", ".join(f"{m.__name__} {m.__version__}" for m in (perishgym, jax, np)),
        "hardware": f"{cpu}, {cores} core{'s' * (cores != 1)}{accelerators}",
    }


@lru_cache(maxsize=1)
def _release_on_change(shape: object) -> None:
    jax.clear_caches()


def release_compiled_code(model: Model) -> None:
    """Drop what was compiled for models of another shape. JAX never frees it, and after some
    dozens of instances the process would run out of memory maps."""
    _release_on_change((model.name, model.highs))


def scoring(model: Model) -> dict[str, Any]:
    """How the leaderboard evaluates a policy on this model."""
    return {"method": "auto", "runs": 10_000 if listable(model) else 2048, "precision": PRECISION}


def score(model: Model, policy: Any, **how: Any) -> Report:
    return evaluate(model, policy, progress=False, **scoring(model) | how)


def rounded(value: float, digits: int = 10) -> float:
    return float(f"{value:.{digits}g}")


def new_entry(
    model: Model, instance: str, agent: str, seed: int, runs: Simulation | None, **figures: Any
) -> Entry:
    identity = {"env": model.name, "instance": instance, "agent": agent}
    simulated = (
        {}
        if runs is None
        else {
            "kpis": {name: round(value, 4) for name, value in runs.kpis.items()},
            "protocol_return": [rounded(runs.mean, 6), rounded(runs.standard_deviation, 4)],
            "runs": len(runs.returns),
        }
    )
    return identity | figures | simulated | {"seed": seed, "hash": model.fingerprint} | provenance()


def reported(report: Report) -> dict[str, Any]:
    figures = {"value": rounded(report.value), "method": report.method}
    if report.interval is None:
        return figures
    return figures | {"interval": [rounded(end, 7) for end in report.interval]}


def write_entries(path: PathLike, entries: list[Entry]) -> None:
    lines = [{"format_version": RESULTS_VERSION}, *entries]
    write_text(path, "".join(json.dumps(line, separators=(",", ":")) + "\n" for line in lines))
