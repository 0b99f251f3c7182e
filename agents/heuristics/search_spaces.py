"""Where each rule's parameters are sought."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from perishgym.agents.heuristics.safety_stock import safety_bounds
from perishgym.models.base import Model


@dataclass(frozen=True)
class Axis:
    """A parameter: whole multiples of `step`, first sought from `low` to `high` of them."""

    name: str
    low: int
    high: int
    step: float = 1
    least: float = 0
    most: float = math.inf


def _unit(model: Model) -> float:
    """The step between the levels tried."""
    return 1 if model.whole_units else max(model.batch_size / 4, 1)


def levels(model: Model, name: str = "level") -> list[Axis]:
    """An order-up-to level for each product."""
    axes = []
    for size, emptiest in zip(model.action_sizes, model.products(model.lows), strict=True):
        high = (model.lead_time + 1) * (size - 1) * model.batch_size
        if model.continuous_time:
            load = model.offered_load or high
            high = math.ceil(load + 4 * load**0.5)
        most = model.max_position or math.inf
        # With backorders, it can pay to wait until some units are owed.
        least = 0 if model.continuous_time else min(float(emptiest.position) / _unit(model), 0)
        axes.append(Axis(name, 0, int(min(high, most) / _unit(model)), _unit(model), least, most))
    return axes


def orders(model: Model, name: str = "order") -> list[Axis]:
    return [Axis(name, 0, size - 1, model.batch_size, most=size - 1) for size in model.action_sizes]


def pairs(model: Model, days: int) -> list[Axis]:
    return levels(model, "reorder_point") * days + levels(model) * days


def clock_days(model: Model) -> int:
    return 1 if model.terminates else model.periods


def timetables(model: Model) -> list[np.ndarray]:
    """(s, S) pairs that order on fixed weekdays, each time enough to last until the next delivery.
    With a fixed cost, a local search seldom finds its way from one timetable to another."""
    days, means, points = model.periods, model.mean_demand(np)[:, 0], []
    for chosen, safety in product(range(1, 2**days if days <= 7 else 0), (0.5, 1.5)):
        orders = [bool(chosen >> day & 1) for day in range(days)]
        spans = [model.lead_time + 1 + (2 * orders)[day + 1 :].index(True) for day in range(days)]
        cover = np.array(
            [means[np.arange(day, day + n) % days].sum() for day, n in enumerate(spans)]
        )
        levels = np.minimum(cover + safety * cover**0.5, model.max_position or np.inf) / _unit(
            model
        )
        points.append(np.concatenate([levels * np.where(orders, 0.9, 0.1), levels]).astype(int))
    return points


def safety(model: Model, upper: str) -> list[Axis]:
    bounds, unit = safety_bounds(model), _unit(model)
    low, high = sorted((bounds.lower, getattr(bounds, upper)))
    return [Axis("safety_stock", math.floor(low / unit), math.ceil(high / unit), unit, -math.inf)]


def extra_safety(model: Model) -> list[Axis]:
    reach = math.ceil(
        model.demand_deviation(np).max() * (model.lead_time + 1) ** 0.5 / _unit(model)
    )
    return [Axis("extra_safety_stock", -3 * reach - 1, reach + 1, _unit(model), -math.inf)]


def generalized(model: Model) -> list[Axis]:
    return [Axis("base", 0, 2 * levels(model)[0].high, 0.5), Axis("gain", 1, 24, 0.25)]
