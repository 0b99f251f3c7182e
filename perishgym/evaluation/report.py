"""What `evaluate` returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from perishgym.evaluation.reference import stored
from perishgym.evaluation.simulation import Simulation


@dataclass(frozen=True)
class Report:
    """The result of `evaluate`.

    Attributes:
        value: the policy's value from the start.
        gap_percent: how far that is below `optimal`, or None.
        method: "exact" or "simulated".
        kpis: those of `simulation`.
        interval: the 95% interval of a simulated value, or None.
        optimal: the optimal value, or None where it is not known.
        simulation: runs under Farrington's protocol. Beside an exact value they are made when
            they are first read, with the answers that the policy gave at the call.
        bound: a proven upper bound on the optimal value, or None. It is `optimal` where that is
            known.
        best_known: the best value that a policy is known to reach, or None.
        reason: why a simulated value is not exact, in a sentence; or None.
    """

    value: float
    gap_percent: float | None
    method: str
    kpis: dict[str, float]
    interval: tuple[float, float] | None
    optimal: float | None
    simulation: Simulation = field(repr=False)
    bound: float | None = None
    best_known: float | None = None
    reason: str | None = None

    @property
    def gap_range_percent(self) -> tuple[float, float] | None:
        """The gap to `best_known`, and to `bound`."""
        return stored.gap_range(self.value, self.best_known, self.bound)

    def _defer(self, run: Callable[[], Simulation]) -> None:
        del vars(self)["kpis"], vars(self)["simulation"]
        vars(self)["_run"] = run

    def __getattr__(self, name: str) -> Any:
        if name not in ("kpis", "simulation") or "_run" not in vars(self):
            raise AttributeError(f"'Report' object has no attribute {name!r}")
        runs = vars(self)["_run"]()
        vars(self).update(kpis=runs.kpis, simulation=runs)
        del vars(self)["_run"]
        return vars(self)[name]

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}
