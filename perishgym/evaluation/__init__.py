"""Exact and simulated values of policies, and the stored ones."""

from typing import TYPE_CHECKING

from perishgym.system.lazy import lazy_names

if TYPE_CHECKING:
    from perishgym.evaluation.api import evaluate, simulate
    from perishgym.evaluation.report import Report
    from perishgym.evaluation.simulation import Simulation

__all__ = ["Report", "Simulation", "evaluate", "simulate"]

__getattr__ = lazy_names(
    Report="evaluation.report",
    Simulation="evaluation.simulation",
    evaluate="evaluation.api",
    simulate="evaluation.api",
)
