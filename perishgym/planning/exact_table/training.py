"""The exact order table of the fitted model, beside simple rules that are tuned on that model."""

import copy
from typing import cast

import numpy as np
import pandas as pd

from perishgym.agents.training import train
from perishgym.models import kpis
from perishgym.models.arrays import Arrays, scalars
from perishgym.models.chance import Replayed, SampledOnce
from perishgym.planning.exact_table.lookup import order_units, pack_size
from perishgym.planning.fitting.api import Fit
from perishgym.planning.fitting.model import UNIT_COSTS, make_model, smallest_pack
from perishgym.planning.policies.routine import MODEL_POLICIES
from perishgym.planning.terms import Terms
from perishgym.policy import Policy

_WARMUP_DAYS = 14
_TUNING_RUNS = 256  # each is about as long as a whole backtest


def replay(policy: Policy, demand: pd.Series, seed: int) -> pd.DataFrame:
    """Each day's cost and flows, from an empty shelf."""
    model, pack, generator = copy.copy(policy.model), pack_size(policy), np.random.default_rng(seed)
    if pack != 1:
        model.batch_size, model.max_position = pack, None
        for name in UNIT_COSTS:
            setattr(model, name, getattr(model, name) / pack)
    rest, days = SampledOnce(model.chances, lambda: generator), []
    state = (demand.index[0].day_of_week,) * model.has_clock + (
        *model.inventory(model.starts()[0]),
    )
    for wanted in (demand if pack != 1 else demand.round().astype(int)).tolist():
        action = round(order_units(policy, state) / pack)
        state, reward, info = model.step(scalars, state, action, Replayed(wanted, rest))
        flows = kpis.tally(np, cast(Arrays, info))
        days.append(flows | {"cost": -reward, "order": info["order"], "periods": 1})
    return pd.DataFrame(days, demand.index, dtype=float)


def table_policies(fitted: Fit, terms: Terms, packs_of: int | None, seed: int) -> dict[str, Policy]:
    """The optimal one first."""
    unit = fitted.demand.unit
    pack = (
        round(packs_of / unit)
        if packs_of
        else 1
        if fitted.life
        else smallest_pack(fitted.demand, terms)
    )
    model = make_model(fitted.demand, fitted.life, terms, pack)
    policies = {"optimal": train(model, "optimal")}
    policies |= {
        name: train(model, name, seed=seed, runs=_TUNING_RUNS) for name in MODEL_POLICIES[1:]
    }
    for policy in policies.values():
        policy.notes["pack_size"] = pack if unit == 1 else round(pack * unit, 9)
        policy.notes |= {"fractional": True} if (fitted.history.demand % 1 > 0).any() else {}
    return policies


def table_replays(
    policies: dict[str, Policy], fitted: Fit, demand: pd.Series, seed: int
) -> dict[str, pd.DataFrame]:
    """The days of `demand` after the fitted ones.

    The shelf fills during the last fitted days. A day without data gets its weekday's mean demand,
    so that stock ages as usual, and is not scored.
    """
    fit, earlier = fitted.demand, len(fitted.history.demand)
    days = demand.iloc[
        max(earlier - max(_WARMUP_DAYS, 2 * len(policies["optimal"].model.highs)), 0) :
    ]
    means = np.resize(np.round(np.array(fit.weekday_mean, float) / fit.unit) * fit.unit, 7)
    filled = days.where(days.notna(), means[days.index.day_of_week])
    scored = days.notna() & (days.index >= demand.index[earlier])
    return {name: replay(policy, filled, seed)[scored] for name, policy in policies.items()}
