"""Exact and simulated values of policies, and the stored ones."""

from typing import TYPE_CHECKING

from perishgym.system.lazy import lazy_names

if TYPE_CHECKING:
    from perishgym.evaluation.report import Report, evaluate, simulate
    from perishgym.evaluation.simulation import Simulation

__all__ = ["Report", "Simulation", "evaluate", "simulate"]

__getattr__ = lazy_names(
    Report="evaluation.report",
    Simulation="evaluation.simulation",
    evaluate="evaluation.report",
    simulate="evaluation.report",
)
