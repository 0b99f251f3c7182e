"""The exact optimum."""

from perishgym.solvers.solving import Solution, solve

__all__ = ["Solution", "solve"]
