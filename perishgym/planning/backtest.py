"""Replays held-out days under a policy, in true units, and says how sure the result is."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from perishgym.models import kpis
from perishgym.models.arrays import Array, scalars
from perishgym.models.chance import Replayed, SampledOnce
from perishgym.planning.modelling import UNIT_COSTS
from perishgym.planning.orders import order_units, pack_size
from perishgym.policy import Policy

_RESAMPLES = 2000


def replay(policy: Policy, demand: pd.Series, seed: int) -> pd.DataFrame:
    """Each day's cost and flows, from an empty shelf."""
    model, pack, generator = copy.copy(policy.model), pack_size(policy), np.random.default_rng(seed)
    if pack > 1:
        model.batch_size, model.max_position = pack, None
        for name in UNIT_COSTS:
            setattr(model, name, getattr(model, name) / pack)
    rest, days = SampledOnce(model.chances, lambda: generator), []
    state = (demand.index[0].day_of_week, *model.inventory(model.starts()[0]))
    for wanted in demand.astype(int).tolist():
        action = int(order_units(policy, state)) // pack
        state, reward, info = model.step(scalars, state, action, Replayed(wanted, rest))
        days.append(kpis.tally(np, info) | {"cost": -reward, "order": info["order"], "periods": 1})
    return pd.DataFrame(days, demand.index, dtype=float)


def summarise(replays: dict[str, pd.DataFrame], seed: int) -> list[dict[str, Any]]:
    """Each policy's figures with 95% intervals, from resampling whole weeks. All policies share
    the resamples, so `extra_cost`, over the first policy, is a paired difference."""
    index = next(iter(replays.values())).index
    weeks = np.asarray((index - index[0]).days // 7)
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
        for key, values in (figures | kpis.indicators(np, totals, totals["periods"])).items():
            interval = np.percentile(values[1:], [2.5, 97.5]).tolist()
            row |= {key: float(values[0]), f"{key}_interval": interval}
        rows.append(row)
    return rows
