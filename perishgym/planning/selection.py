"""Chooses a policy on earlier days, tests it on later ones, and tunes it again on all."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from perishgym.models.arrays import Array
from perishgym.planning.forecast import smoothing
from perishgym.planning.forecast.kalman import offset_for
from perishgym.planning.policies.routine import Routine
from perishgym.planning.policies.season import Candidates, Season
from perishgym.spreadsheets.histories import History

_JUDGED_DAYS = 365
_WARMUP_DAYS = 14
# Standard errors, by which a candidate must beat the default. Less stock wins a little in most
# weeks and loses much in a few, so the usual two would often pick it wrongly.
_CLEARLY = 3.0
_CANDIDATES = (
    Candidates("forecast", [{"caution": caution} for caution in (1.0, 0.35, 0.6, 1.7, 3.0)]),
    Candidates(
        "smoothing",
        [{"rate": rate, "safety": k} for rate, k in product(smoothing.RATES, smoothing.SAFETY)],
    ),
)


@dataclass(frozen=True)
class Choice:
    """`routine` is tuned on all days. `replays` holds each policy's days from an empty shelf, the
    recommended one first, with the settings `tested`. `last_state` is where that one ended."""

    routine: Routine
    season: Season
    replays: dict[str, pd.DataFrame]
    tested: dict[str, dict[str, float]]
    last_state: Array


def _clearly_best(costs: Array) -> int:
    """The column of `[day, candidate]` that costs least, unless the first is as good within chance.
    A year of days is too few to trust a narrow win."""
    if len(costs) < 28:
        return 0
    weeks = np.add.reduceat(costs - costs[:, :1], np.arange(0, len(costs), 7))
    clear = weeks.mean(0) < -_CLEARLY * weeks.std(0, ddof=1) / len(weeks) ** 0.5
    return int((weeks.mean(0) * clear).argmin())


def choose(routine: Routine, history: History, first_test: int, seed: int) -> Choice:
    demand, horizon = history.demand.to_numpy(float), routine.shop.horizon
    # The backtest's warm-up lies after the days that anything is chosen on.
    first_row = first_test - min(max(_WARMUP_DAYS, 2 * horizon), first_test // 3)
    usual = history.demand.iloc[:first_row].mean()
    routine = replace(routine, offset=offset_for(np.nan_to_num(usual), history.unit))
    season, first = Season(routine, history, first_row), max(first_row - _JUDGED_DAYS, 0)
    costs = [
        season.replay(each, first, season.forecasts.demand, seed)[0]["cost"] for each in _CANDIDATES
    ]
    days = np.arange(first, len(demand))
    judged = ~np.isnan(demand[first:]) & (
        days >= first + min(max(_WARMUP_DAYS, horizon), first_row // 2)
    )

    def tuned(on: Array) -> list[int]:
        return [_clearly_best(costs[0][on]), int(costs[1][on].sum(0).argmin())]

    earlier = judged & (days < first_row)
    picks = tuned(earlier)
    winner = _clearly_best(
        np.transpose([cost[earlier, pick] for cost, pick in zip(costs, picks, strict=True)])
    )
    replays, tested, states = {}, {}, []
    for i in (winner, 1 - winner):
        policy = _CANDIDATES[i].policy
        tested[policy] = _CANDIDATES[i].settings[picks[i]]
        flows, state = season.replay(Candidates(policy, [tested[policy]]), first_row, demand, seed)
        table = pd.DataFrame(
            {name: flow[:, 0] for name, flow in flows.items()}, history.demand.index[first_row:]
        )
        scored = ~np.isnan(demand[first_row:]) & (np.arange(first_row, len(demand)) >= first_test)
        replays[policy] = table.assign(periods=1, scored=scored)
        states.append(state[0])
    policy, settings = _CANDIDATES[winner]
    routine = replace(routine, policy=policy, parameters=settings[tuned(judged)[winner]])
    season.routine = routine
    return Choice(routine, season, replays, tested, states[0])
