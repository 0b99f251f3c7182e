"""Bounds on the best safety stock (Stranieri et al. 2025, equations 9, 11 and 38).

Each is the minimiser of a bound on cost, when forecast errors are independent and normal.
"""

import math
from typing import NamedTuple

import numpy as np

from perishgym.models.arrays import Array
from perishgym.models.base import Model
from perishgym.models.demand import normal_excess

_FOR_EVER = 10**6  # periods; the formulas need a finite life


class SafetyBounds(NamedTuple):
    lower: int
    order_up_to: int
    projected_inventory: int


def safety_bounds(model: Model) -> SafetyBounds:
    lead, life = model.lead_time, model.periods_on_sale or _FOR_EVER
    sigma = max(float(model.demand_deviation(np).max()), 1e-3)
    # The paper's Lemma 1 folds the unit cost into shortage and waste.
    h, w = model.holding_cost, model.waste_cost + model.order_cost
    b = max(model.shortage_cost + model.price - model.order_cost, 0)
    stock = np.linspace(-3, 5, 8001) * sigma * math.sqrt(lead + 1)

    def over(periods: int) -> Array:
        return normal_excess(np, stock, 0.0, sigma * math.sqrt(periods))

    left, short = over(lead + 1), over(lead + 1) - stock
    expiry = (w - h * lead) / (life + lead) * over(life + lead)
    costs = (
        h * left + b / (lead + 1) * short + expiry,
        h * left + (b + h * lead) * short,
        (h + w / life) * left + b * short,
    )
    lower, *uppers = (float(stock[cost.argmin()]) for cost in costs)
    return SafetyBounds(round(lower), *map(math.ceil, uppers))
