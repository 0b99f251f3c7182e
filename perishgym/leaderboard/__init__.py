"""The stored optima and baselines of the named instances."""

from perishgym.leaderboard.rows import lookup
from perishgym.leaderboard.suites import SUITES

__all__ = ["SUITES", "lookup"]
