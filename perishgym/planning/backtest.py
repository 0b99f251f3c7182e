"""Replays of a history under a policy: what they show, and how sure that is."""

from collections.abc import Mapping, Sequence
from typing import TypedDict, cast

import numpy as np
import pandas as pd

from perishgym.models import kpis
from perishgym.planning.arrays import Floats
from perishgym.planning.policies.ordering import Candidates, Orderer

_RESAMPLES = 2000


class Score(TypedDict):
    """A policy's figures over the test days. Costs are for one day, and intervals hold 95%."""

    name: str
    cost: float
    cost_interval: list[float]
    extra_cost: float
    extra_cost_interval: list[float]
    service_level: float
    service_level_interval: list[float]
    waste: float
    waste_interval: list[float]
    holding: float
    holding_interval: list[float]
    order_frequency: float
    order_frequency_interval: list[float]
    parameters: dict[str, float]


def replay(
    orderer: Orderer,
    candidates: Candidates,
    first: int,
    demand: Floats,
    seed: int,
    warmup: Sequence[Candidates] = (),
) -> tuple[dict[str, Floats], Floats]:
    """Run from an empty shelf on day `first` to the end of the history. The first days use the
    entries of `warmup`, one each, in place of `candidates`.

    Returns:
        The flows and the cost as `[day, candidate]`, and the last state. An `order` stands one
        lead time before its delivery; `placed` has it on the day on which somebody sent it.
    """
    shop, absent = orderer.routine.shop, orderer.absent
    state, generator = shop.empty(len(candidates.settings)), np.random.default_rng(seed)
    demand = np.where(orderer.screened.paused[: len(demand)], 0, orderer.forecasts.filled(demand))
    waiting: list[Floats] = []
    days, nothing = [], np.zeros(len(state))
    for day, wanted in enumerate(demand[first:].tolist(), first):
        if not absent[day]:
            used = warmup[day - first] if day - first < len(warmup) else candidates
            waiting = [order for order, _ in orderer.orders(day, state, used, absent)]
        placed = nothing if absent[day] else np.sum(waiting, 0)
        state, flows = shop.serve(state, waiting.pop(0) if waiting else nothing, wanted, generator)
        days.append(flows | {"placed": placed})
    flows = {name: np.array([each[name] for each in days]) for name in days[0]}
    flows["received"] = np.pad(flows["order"], ((shop.terms.lead_time, 0), (0, 0)))[: len(days)]
    tallied = cast(dict[str, Floats], kpis.tally(np, flows))
    return flows | {"cost": shop.costs(flows)} | tallied, state


def summarise(
    replays: Mapping[str, pd.DataFrame], parameters: Mapping[str, dict[str, float]], seed: int
) -> list[Score]:
    """Each policy's figures, with intervals from resampling whole weeks. All policies share the
    resamples, so `extra_cost`, over the first policy, is a paired difference."""
    if not replays:
        return []
    index = next(iter(replays.values())).index
    weeks = np.asarray((index - index[0]).days // 7)  # longer periods each stand alone
    count = len(np.unique(weeks))
    resamples = np.random.default_rng(seed).multinomial(count, np.ones(count) / count, _RESAMPLES)
    weights = np.vstack([np.ones(count), resamples])
    rows, costs = [], []
    for name, days in replays.items():
        totals = {
            key: weights @ column.to_numpy() for key, column in days.groupby(weeks).sum().items()
        }
        costs.append(totals["cost"] / totals["periods"])
        figures = {"cost": costs[-1], "extra_cost": costs[-1] - costs[0]}
        row: dict[str, object] = {"name": name}
        figures |= kpis.indicators(np, totals, totals["periods"])
        # A week may waste what an earlier one received.
        figures["waste"] = figures["waste"].clip(max=1)
        for key, values in figures.items():
            interval = np.percentile(values[1:], [2.5, 97.5]).tolist()
            row |= {key: float(values[0]), f"{key}_interval": interval}
        rows.append(cast(Score, row | {"parameters": parameters[name]}))
    return rows
