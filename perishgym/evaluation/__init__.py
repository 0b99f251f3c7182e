"""Exact and simulated values of policies."""

from perishgym.evaluation.report import Report, evaluate
from perishgym.evaluation.simulation import Simulation, simulate

__all__ = ["Report", "Simulation", "evaluate", "simulate"]
