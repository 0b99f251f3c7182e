"""What replays of the held-out days show, and how sure that is."""

from typing import Any

import numpy as np
import pandas as pd

from perishgym.models import kpis
from perishgym.models.arrays import Array

_RESAMPLES = 2000


def summarise(replays: dict[str, pd.DataFrame], seed: int) -> list[dict[str, Any]]:
    """Each policy's figures with 95% intervals, from resampling whole weeks. All policies share
    the resamples, so `extra_cost`, over the first policy, is a paired difference."""
    index = next(iter(replays.values())).index
    weeks = np.asarray((index - index[0]).days // 7)  # longer periods each stand alone
    count = len(np.unique(weeks))
    resamples = np.random.default_rng(seed).multinomial(count, np.ones(count) / count, _RESAMPLES)
    weights = np.vstack([np.ones(count), resamples])
    rows: list[dict[str, Any]] = []
    costs: list[Array] = []
    for name, days in replays.items():
        totals = {
            key: weights @ column.to_numpy() for key, column in days.groupby(weeks).sum().items()
        }
        costs.append(totals["cost"] / totals["periods"])
        figures = {"cost": costs[-1], "extra_cost": costs[-1] - costs[0]}
        row: dict[str, Any] = {"name": name}
        figures |= kpis.indicators(np, totals, totals["periods"])
        # A week may waste what an earlier one received.
        figures["waste"] = figures["waste"].clip(max=1)
        for key, values in figures.items():
            interval = np.percentile(values[1:], [2.5, 97.5]).tolist()
            row |= {key: float(values[0]), f"{key}_interval": interval}
        rows.append(row)
    return rows
