"""The exact optimum."""

from perishgym.solvers.solution import Solution
from perishgym.solvers.solving import solve

__all__ = ["Solution", "solve"]
