"""Chooses a policy on earlier days, tests it on later ones, and tunes it again on all."""

from dataclasses import dataclass, replace
from itertools import product
from typing import TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd

from perishgym.models import kpis
from perishgym.planning.arrays import Flags, Floats
from perishgym.planning.backtest import replay
from perishgym.planning.forecast import smoothing
from perishgym.planning.forecast.kalman import offset_for
from perishgym.planning.policies.ordering import Candidates, Orderer, StockRule
from perishgym.planning.policies.routine import Routine
from perishgym.planning.screening.screen import Screened

_JUDGED_DAYS, _JUDGED_SLOW_DAYS = 365, 730
_WARMUP_DAYS = 14
# Standard errors, by which a candidate must beat the default. Less stock wins a little in most
# weeks and loses much in a few, so the usual two would often pick it wrongly.
_CLEARLY = 3.0
_CAUTIONS = (1.0, 0.35, 0.6, 1.7, 3.0)
_LEVEL_SPACING = 1.02
# From this ratio of the shortage cost to that of a wasted unit, a slow seller's order rests on
# the few largest sales, and a forecast of those is a gamble.
_DEAR_SHORTAGE = 10
# Shortage costs that may meet a service level, as multiples of the cost of a surplus unit.
_SHORTAGE_RATIOS = 2 ** np.arange(-3, 11.1, 1 / 3)

Setting: TypeAlias = dict[str, float]


class CurvePoint(TypedDict):
    """What `forecast` reached on the test days, had a unit short cost this much."""

    shortage_cost: float
    service_level: float
    waste: float


@dataclass(frozen=True)
class Choice:
    """What `choose` returns.

    Attributes:
        orderer: its routine has the chosen policy, tuned on all days.
        replays: each policy's days from an empty shelf, the chosen one first.
        tested: the settings of those replays, which were tuned on earlier days.
        last_state: where the chosen policy's replay ended.
        curve: under a service level, waste against service.
    """

    orderer: Orderer
    replays: dict[str, pd.DataFrame]
    tested: dict[str, Setting]
    last_state: Floats
    curve: list[CurvePoint]

    def preferring(self, name: str, rule: StockRule, seed: int) -> "Choice":
        """The same test, with a policy of the fitted model as the chosen one."""
        self.orderer.stock_rule = rule
        self.orderer.routine = replace(self.orderer.routine, policy=name, parameters={})
        scored = self.replays["forecast"]["scored"].to_numpy()
        days, state = _test(self.orderer, name, {}, {}, scored, seed)
        return replace(self, replays={name: days} | self.replays, last_state=state)


def _test(
    orderer: Orderer, policy: str, warmup: Setting, setting: Setting, scored: Flags, seed: int
) -> tuple[pd.DataFrame, Floats]:
    """One policy on the history's last days, for which `scored` has entries; and its last state.
    It runs with `warmup` until the first scored day."""
    demand, first = orderer.history.demand, orderer.today - len(scored)
    opening = [Candidates(policy, [warmup])] * int(scored.argmax())
    tested = Candidates(policy, [setting])
    flows, state = replay(orderer, tested, first, demand.to_numpy(float), seed, opening)
    days = pd.DataFrame({name: flow[:, 0] for name, flow in flows.items()}, demand.index[first:])
    return days.assign(periods=1, scored=scored), state[0]


def _candidates(
    routine: Routine, demand: pd.Series, settled: int, anchor: bool
) -> list[Candidates]:
    """The settings to try, any default first. The first `settled` days give the scale of costs."""
    terms, step = routine.terms, routine.step
    forecast = [{"caution": caution} for caution in _CAUTIONS[: 1 if anchor else None]]
    if routine.service_level:
        surplus = terms.waste_cost + terms.order_cost + terms.holding_cost
        surplus += terms.fixed_cost / max(
            np.nan_to_num(demand.iloc[:settled].mean()) * terms.shelf_life, step
        )
        costs = terms.order_cost + (surplus or 1) * _SHORTAGE_RATIOS
        forecast = [{"caution": 1.0, "shortage_cost": float(f"{cost:.4g}")} for cost in costs]
    rates = product(smoothing.RATES, smoothing.SAFETY)
    # An order has to last until the next, which may be a week away.
    span = terms.lead_time + min(terms.shelf_life, 7)
    most = max(2 * demand.fillna(0).rolling(span, min_periods=1).sum().max() / step, 2)
    powers = np.arange(np.log(most) / np.log(_LEVEL_SPACING))
    levels = np.unique(np.append(0, np.round(_LEVEL_SPACING**powers))) * step
    return [
        Candidates("forecast", forecast),
        Candidates("smoothing", [{"rate": rate, "safety": k} for rate, k in rates]),
        Candidates("order-up-to", [{"level": level} for level in levels.round(9).tolist()]),
    ]


def _clearly_best(costs: Floats) -> int:
    """The column of `[day, candidate]` that costs least, unless the first is as good within chance.
    A year of days is too few to trust a narrow win."""
    if len(costs) < 28:
        return 0
    weeks = np.add.reduceat(costs - costs[:, :1], np.arange(0, len(costs), 7))
    clear = weeks.mean(0) < -_CLEARLY * weeks.std(0, ddof=1) / len(weeks) ** 0.5
    return int((weeks.mean(0) * clear).argmin())


def _indicators(flows: dict[str, Floats], days: Flags) -> dict[str, Floats]:
    totals = {name: flow[days].sum(0) for name, flow in flows.items()}
    return cast(dict[str, Floats], kpis.indicators(np, totals, days.sum()))


@dataclass(frozen=True)
class _Trial:
    """All settings of a policy, replayed under a routine."""

    routine: Routine
    candidates: Candidates
    flows: dict[str, Floats]

    def misses(self, days: Flags) -> Floats:
        """By how much each setting falls short of any service level."""
        reached = _indicators(self.flows, days)["service_level"]
        return np.maximum((self.routine.service_level or 0) - reached, 0)

    def best(self, days: Flags) -> int:
        costs = self.flows["cost"][days]
        if self.routine.service_level:
            short = self.flows["shortage"][days].sum(0)
            spent = costs.sum(0) - self.routine.terms.shortage_cost * short
            return int(np.lexsort((short, spent.round(6), self.misses(days)))[0])
        is_default = self.candidates.policy == "forecast"
        return _clearly_best(costs) if is_default else int(costs.sum(0).argmin())

    def setting(self, days: Flags) -> Setting:
        return self.candidates.settings[self.best(days)]


def _anchor_by_default(routine: Routine) -> bool:
    """Whether a slow seller should keep near a fixed level, which knows nothing of fixed costs or
    of promotions."""
    terms = routine.terms
    dear = terms.shortage_cost >= _DEAR_SHORTAGE * (terms.waste_cost + terms.order_cost)
    return dear and not (terms.fixed_cost or routine.service_level or routine.reading["known"])


def _try_all(
    orderer: Orderer, first: int, earlier: Flags, anchor: bool, seed: int
) -> dict[str, _Trial]:
    """The default policy first. Under a service level, this sets the orderer's shortage cost to the
    one that meets it."""

    def tried(candidates: Candidates) -> _Trial:
        flows, _ = replay(orderer, candidates, first, orderer.forecasts.demand, seed)
        return _Trial(orderer.routine, candidates, flows)

    trials, settled = {}, first + np.flatnonzero(earlier).max(initial=0) + 1
    for candidates in _candidates(orderer.routine, orderer.history.demand, settled, anchor):
        trial = trials[candidates.policy] = tried(candidates)
        if "shortage_cost" in candidates.columns:
            cost = trial.setting(earlier)["shortage_cost"]
            terms = replace(orderer.routine.terms, shortage_cost=cost)
            orderer.routine = replace(orderer.routine, terms=terms)
    if not anchor:
        return trials
    return {
        "anchored": tried(Candidates("anchored", [trials["order-up-to"].setting(earlier)]))
    } | trials


def _winner(trials: dict[str, _Trial], routine: Routine, days: Flags) -> str:
    """Among the policies that come nearest to any service level, the first, or a clear winner."""
    misses = {name: trial.misses(days).min() for name, trial in trials.items()}
    names = [name for name in trials if misses[name] == min(misses.values())]
    if names[0] == "anchored":  # less stock wins until a large sale comes, which proves nothing
        short = {x: trials[x].flows["shortage"][days, trials[x].best(days)].sum() for x in names}
        names = [x for x in names if x == "anchored" or short[x] < short["anchored"]]
    costs = [routine.shop.costs(trials[x].flows)[days, trials[x].best(days)] for x in names]
    return names[_clearly_best(np.transpose(costs))]


def _curve(
    orderer: Orderer, candidates: Candidates, first: int, scored: Flags, seed: int
) -> list[CurvePoint]:
    flows, _ = replay(orderer, candidates, first, orderer.history.demand.to_numpy(float), seed)
    reached = _indicators(flows, scored)
    columns = candidates.columns["shortage_cost"], reached["service_level"], reached["waste"]
    return [
        CurvePoint(shortage_cost=cost, service_level=met, waste=min(waste, 1))
        for cost, met, waste in np.transpose(columns).tolist()
    ]


def choose(
    routine: Routine, screened: Screened, test: slice, policy: str | None, seed: int
) -> Choice:
    """Tune and test every policy.

    Args:
        routine: the terms and the calendar.
        screened: the history.
        test: the days that are held out.
        policy: the user's choice, or None.
        seed: that of deliveries of random age.
    """
    history, horizon = screened.history, routine.shop.horizon
    demand, days = history.demand.to_numpy(float), np.arange(len(history.demand))
    # The policy is chosen before the backtest's warm-up, and tuned once more after it.
    first_row = test.start - min(max(_WARMUP_DAYS, 2 * horizon), test.start // 3)
    usual = np.nan_to_num(history.demand.iloc[:first_row].mean())
    orderer = Orderer(replace(routine, offset=offset_for(usual, history.unit)), screened, first_row)
    slow = bool(orderer.forecasts.is_slow[first_row])
    first = max(first_row - (_JUDGED_SLOW_DAYS if slow else _JUDGED_DAYS), 0)
    known = ~np.isnan(demand) & (days < test.stop)
    judged = (known & (days >= first + min(max(_WARMUP_DAYS, horizon), first_row // 2)))[first:]
    earlier, untested = (judged & (days[first:] < day) for day in (first_row, test.start))
    scored = (known & (days >= test.start))[first_row:]

    anchor = policy == "anchored" or (slow and _anchor_by_default(routine))
    trials = _try_all(orderer, first, earlier, anchor, seed)
    policy = policy or _winner(trials, orderer.routine, earlier)

    def tuned(name: str, on: Flags) -> Setting:
        return trials["order-up-to" if name == "anchored" else name].setting(on)

    tested = {name: tuned(name, untested) for name in (policy, *trials)}
    replays, states = {}, {}
    for name, setting in tested.items():
        warmup = tuned(name, earlier)
        replays[name], states[name] = _test(orderer, name, warmup, setting, scored, seed)
    curve = []
    if routine.service_level:
        curve = _curve(orderer, trials["forecast"].candidates, first_row, scored, seed)
    orderer.routine = replace(orderer.routine, policy=policy, parameters=tuned(policy, judged))
    return Choice(orderer, replays, tested, states[policy], curve)
