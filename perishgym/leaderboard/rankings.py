"""Agents over a whole suite, summed up as Agarwal et al. (2021) advise.

Gaps are `[instance, seed]`. The intervals come from a stratified bootstrap, which draws each
instance's seeds anew, so they show the luck of training and nothing else.
"""

from typing import Any

import numpy as np

from perishgym.evaluation.reference.stored import gap_percent
from perishgym.leaderboard.rows import Row, is_heuristic
from perishgym.models.arrays import Array

BEST_HEURISTIC = "best heuristic"
THRESHOLDS = np.logspace(-2, 2, 81)
"""The gaps, in percent, at which a performance profile is given."""

_RESAMPLES = 2000


def _aggregates(gaps: Array) -> Array:
    """The mean and the interquartile mean over the last axis."""
    cut = gaps.shape[-1] // 4
    middle = np.sort(gaps)[..., cut : gaps.shape[-1] - cut]
    return np.array([gaps.mean(-1), middle.mean(-1)])


def summarise(by_instance: list[list[float]]) -> Row:
    """Where some instances have more seeds than others, each counts with its first ones."""
    seeds = min(map(len, by_instance))
    gaps = np.array([own[:seeds] for own in by_instance])
    mean, interquartile = _aggregates(gaps.ravel()).tolist()
    intervals: Any = [None, None]
    if seeds > 1:
        drawn = np.random.default_rng(0).integers(seeds, size=(_RESAMPLES, *gaps.shape))
        again = np.take_along_axis(gaps[None], drawn, -1).reshape(_RESAMPLES, -1)
        intervals = np.percentile(_aggregates(again), [2.5, 97.5], axis=1).T.tolist()
    return {
        "mean_gap_percent": mean,
        "mean_gap_interval": intervals[0],
        "iqm_gap_percent": interquartile,
        "iqm_gap_interval": intervals[1],
        "worst_gap_percent": float(gaps.max()),
    }


def profile(by_instance: list[list[float]]) -> list[float]:
    """The share of runs within each of `THRESHOLDS`."""
    shares = [(np.array(gaps)[:, None] <= THRESHOLDS).mean(0) for gaps in by_instance]
    return list(np.mean(shares, 0).round(4).tolist())


def ranking(rows: list[Row]) -> list[Row]:
    """By mean gap: the agents that stand on every row, and each row's best heuristic."""
    boards = [{agent["name"]: agent for agent in row["agents"]} for row in rows]
    for board in boards:
        if best := next((board[name] for name in board if is_heuristic(name)), None):
            board[BEST_HEURISTIC] = best
    ranked = []
    for name in (
        [name for name in boards[0] if all(name in board for board in boards)] if boards else []
    ):
        agents = [board[name] for board in boards]
        gaps: Any = [
            [
                gap_percent(value, row["best_known"])
                for value in agent.get("values_by_seed", [agent["value"]])
            ]
            for agent, row in zip(agents, rows, strict=True)
        ]
        about = {"name": name, "seeds": min(map(len, gaps)), "model_use": agents[0]["model_use"]}
        ranked.append(about | summarise(gaps) | {"profile": profile(gaps)})
    return sorted(ranked, key=lambda agent: agent["mean_gap_percent"])
