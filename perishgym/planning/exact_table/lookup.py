"""Orders in true units from a policy that may count in packs."""

from typing import Any

import numpy as np
import pandas as pd

from perishgym.envs.rendering import entry_names
from perishgym.errors import InputError
from perishgym.models.ages import product_places
from perishgym.models.arrays import State
from perishgym.models.layout import WEEKDAYS
from perishgym.planning.arrays import Floats
from perishgym.planning.policies.ordering import StockRule
from perishgym.policy import Policy


def pack_size(policy: Policy) -> Any:
    """The true units in one of the policy's: a whole number, unless demand is fractional."""
    return policy.notes.get("pack_size", 1)


def order_units(policy: Policy, state: State) -> Any:
    """Running totals from the oldest cohort are rounded to packs, so that no stock is lost to
    rounding each cohort."""
    model, pack = policy.model, pack_size(policy)
    inventory = np.array(model.inventory(state), float)
    if pack != 1:
        inventory = np.diff(np.floor(np.cumsum(inventory[::-1]) / pack + 0.5), prepend=0)[::-1]
    observation = np.array([*state[: model.has_clock], *inventory])
    return np.round(policy(observation) * pack * model.batch_size, 9)


def stock_rule(policy: Policy) -> StockRule:
    """The policy of a plan's fitted model, as the backtest and `order` call it."""

    def order(weekday: int, state: Floats) -> float:
        units = state.round() if pack_size(policy) == 1 else state
        return float(order_units(policy, (weekday,) * policy.model.has_clock + (*units,)))

    return order


def closure_warnings(policy: Policy, weekday: int | None) -> list[str]:
    """The table has an order for every day, also for one on which nobody is there to place it."""
    if weekday is None or (weekday + 1) % 7 not in policy.notes.get("closed_weekdays", ()):
        return []
    closed = WEEKDAYS[(weekday + 1) % 7]
    return [
        f"The shop is closed on {closed}, but this table expects another order then, and this one "
        "does not cover it. Run `order` on the plan's folder, with --history, for all that is due."
    ]


def todays_state(
    policy: Policy, period: int | None, stock: list[float], in_transit: list[float]
) -> State:
    model = policy.model
    names = entry_names(model)
    due = [name for name in names if "arrives" in name or "transit" in name]
    held = [name for name in names if name not in due]
    for option, given, wanted in (("--stock", stock, held), ("--in-transit", in_transit, due)):
        if len(given) != len(wanted):
            needs = f"{len(wanted)} numbers ({', '.join(wanted)})" if wanted else "no numbers"
            hint = " This morning's delivery counts as stock." if model.lead_time else ""
            raise InputError(f"For this policy {option} takes {needs}, not {len(given)}.{hint}")
    if model.has_clock and not (period is not None and 0 <= period < model.periods):
        option = f"--period, from 0 to {model.periods - 1}" if model.terminates else "--weekday"
        raise InputError(f"This policy needs {option}.")
    state = [0.0] * len(model.highs)
    places, queues = product_places(model), (iter(in_transit), iter(stock))
    for product in places:
        for indices, queue in zip(product, queues, strict=True):
            for index in indices:
                state[index] = next(queue)
    if model.has_clock:
        state[0] = period or 0
    whole = model.whole_units and not policy.notes.get("fractional")
    for value, low in zip(state, model.lows, strict=True):
        if not low <= value <= 1e12 or (whole and value != int(value)):
            kind = "whole numbers" if whole else "numbers"
            raise InputError(f"--stock and --in-transit take {kind} from {low}, not {value:g}.")
    return tuple(state)


def order_table(policy: Policy) -> str:
    """The order for every weekday and stock, in true units, as CSV."""
    model, pack = policy.model, pack_size(policy)
    stocks, names = model.listing().vectors(), entry_names(model)
    columns = {
        name.replace(" ", "_"): x.astype(int) * pack for name, x in zip(names, stocks, strict=True)
    }
    days = [
        pd.DataFrame({"weekday": day, **columns, "order": actions.astype(int) * pack}).sort_values(
            list(columns)
        )
        for day, actions in zip(WEEKDAYS, policy.weights["actions"], strict=False)
    ]
    table = pd.concat(days).round(9).iloc[:, 0 if model.has_clock else 1 :]
    return str(table.to_csv(index=False, lineterminator="\n"))
