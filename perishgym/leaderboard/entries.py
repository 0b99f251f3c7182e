"""How a result becomes an entry of a results file."""

import platform
import re
from functools import cache, lru_cache
from pathlib import Path
from typing import TypedDict, Unpack

import jax
import numpy as np

import perishgym
from perishgym.evaluation import Report, Simulation, evaluate
from perishgym.evaluation.reference.stored import Details, Entry, Figures, Score
from perishgym.models.base import Model
from perishgym.policy import Policy
from perishgym.solvers import devices
from perishgym.solvers.memory import listable

PRECISION = 0.001
"""The share of a simulated value that its interval is brought within."""


class Scoring(TypedDict, total=False):
    """Options of `evaluate`."""

    method: str
    runs: int | None
    precision: float | None


@cache
def provenance() -> Details:
    """The `versions` and the `hardware` that this process computes with."""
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


def scoring(model: Model) -> Scoring:
    """How the leaderboard evaluates a policy on this model."""
    return {"method": "auto", "runs": 10_000 if listable(model) else 2048, "precision": PRECISION}


def score(model: Model, policy: Policy, **how: Unpack[Scoring]) -> Report:
    """Evaluate `policy` as the leaderboard does, but for the options in `how`."""
    return evaluate(model, policy, progress=False, **scoring(model) | how)


def rounded(value: float, digits: int = 10) -> float:
    """`value` to this many significant `digits`."""
    return float(f"{value:.{digits}g}")


def new_entry(
    model: Model, instance: str, agent: str, seed: int, runs: Simulation | None, figures: Figures
) -> Entry:
    """The entry of `agent` on the named `instance`, with the KPIs of any simulated `runs`."""
    simulated: Details = {}
    if runs is not None:
        simulated = {
            "kpis": {name: round(value, 4) for name, value in runs.kpis.items()},
            "protocol_return": [rounded(runs.mean, 6), rounded(runs.standard_deviation, 4)],
            "runs": len(runs.returns),
        }
    return {
        "env": model.name,
        "instance": instance,
        "agent": agent,
        **figures,
        **simulated,
        "seed": seed,
        "hash": model.fingerprint,
        **provenance(),
    }


def reported(report: Report) -> Score:
    """The score in `report`, rounded as it is stored."""
    found: Score = {"value": rounded(report.value), "method": report.method}
    if report.interval is not None:
        found["interval"] = [rounded(end, 7) for end in report.interval]
    return found
