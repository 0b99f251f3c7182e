"""The tuned heuristics: which rule each is, where it applies, and where its parameters lie."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from perishgym.agents import rules
from perishgym.agents.safety_stock import safety_bounds
from perishgym.agents.tuning import Axis, Search
from perishgym.errors import InputError, check_keywords
from perishgym.families.pharma import Pharma
from perishgym.models import fields
from perishgym.models.arrays import Array
from perishgym.models.base import Model
from perishgym.policy import Policy, Rule
from perishgym.system.progress import show_progress


def _unit(model: Model) -> float:
    """The step between the levels tried."""
    return 1 if model.whole_units else max(model.batch_size / 4, 1)


def _levels(model: Model, name: str = "level") -> list[Axis]:
    """An order-up-to level for each product."""
    axes = []
    for size in model.action_sizes:
        high = (model.lead_time + 1) * (size - 1) * model.batch_size
        if model.continuous_time:
            load = getattr(model, "load", high)
            high = math.ceil(load + 4 * load**0.5)
        most = model.max_position or math.inf
        axes.append(Axis(name, 0, int(min(high, most) / _unit(model)), _unit(model), most=most))
    return axes


def _orders(model: Model, name: str = "order") -> list[Axis]:
    return [Axis(name, 0, size - 1, model.batch_size, most=size - 1) for size in model.action_sizes]


def _pairs(model: Model, days: int) -> list[Axis]:
    return _levels(model, "reorder_point") * days + _levels(model) * days


def _days(model: Model) -> int:
    return 1 if model.terminates else model.periods


def _timetables(model: Model) -> list[Array]:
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


def _safety(model: Model, upper: str) -> list[Axis]:
    bounds, unit = safety_bounds(model), _unit(model)
    low, high = sorted((bounds.lower, getattr(bounds, upper)))
    return [Axis("safety_stock", math.floor(low / unit), math.ceil(high / unit), unit, -math.inf)]


def _extra_safety(model: Model) -> list[Axis]:
    reach = math.ceil(
        model.demand_deviation(np).max() * (model.lead_time + 1) ** 0.5 / _unit(model)
    )
    return [Axis("extra_safety_stock", -3 * reach - 1, reach + 1, _unit(model), -math.inf)]


def _generalized(model: Model) -> list[Axis]:
    return [Axis("base", 0, 2 * _levels(model)[0].high, 0.5), Axis("gain", 1, 24, 0.25)]


@dataclass(frozen=True)
class Heuristic:
    rule: Rule
    axes: Callable[[Model], list[Axis]]
    published: Rule | None = None
    """The rule to the letter of its paper, which the option `as_published` selects."""

    def _start_points(self, model: Model, size: int, search: Callable[..., Search]) -> list[Array]:
        """The best special case of a rule with many parameters."""
        if self.rule is rules.reorder_point and size > 2:
            alike = np.repeat(search(self.rule, _pairs(model, 1)).best(list), _days(model))
            return [alike, *(_timetables(model) if model.fixed_cost and model.knows_demand else [])]
        if self.rule in (rules.bsp_low_ew, rules.reorder_point, rules.capped_base_stock):
            (level,) = search(rules.base_stock, _levels(model)).on_grid()
            if self.rule is rules.bsp_low_ew:
                return [np.array([level * k // 4, level, level * 2 // 3]) for k in (1, 2, 3, 4)]
            if self.rule is rules.capped_base_stock:
                return [np.array([level, cap]) for cap in range(model.num_actions)]
            return [np.array([level - 1, level]).clip(0)]
        return []

    def __call__(self, name: str, model: Model, seed: int, progress: bool, **given: Any) -> Policy:
        """Tune the rule; or, if all its parameters are `given`, just build it."""
        if self.published and fields.flag("as_published", given.pop("as_published", False)):
            if not isinstance(model, Pharma):
                raise InputError(f"as_published is only for Pharma-v0, not for {model.name}.")
            policy = Heuristic(self.published, self.axes)(name, model, seed, progress, **given)
            policy.parameters["as_published"] = True
            return policy
        axes, longest = self.axes(model), 0 if model.terminates else 100_000
        warmup = fields.whole(0, longest)("warmup", given.pop("warmup", 0))
        runs = fields.optional(fields.whole(64, 10**6))("runs", given.pop("runs", None))
        if self.rule is rules.reorder_point:
            one_pair_given = np.ndim(given.get("level", [])) == 0
            weekly = fields.flag("per_weekday", given.pop("per_weekday", not one_pair_given))
            axes = axes if weekly else _pairs(model, 1)
        names = [axis.name for axis in axes]
        if given:
            theta = _given_theta(name, names, given)
        else:
            with show_progress(f"Tuning {name}", progress) as advance:
                search = partial(Search, model, seed=seed, advance=advance, runs=runs)
                own = search(self.rule, axes, warmup=warmup)
                theta = own.theta(own.best(partial(self._start_points, model, len(axes), search)))
        plain = [int(x) if x.is_integer() else x for x in theta.tolist()]
        grouped = {n: [x for x, m in zip(plain, names, strict=True) if m == n] for n in names}
        parameters = {n: values if len(values) > 1 else values[0] for n, values in grouped.items()}
        return Policy(name, model, self.rule, {"theta": theta}, parameters)


def _given_theta(agent: str, names: list[str], given: dict[str, Any]) -> Array:
    check_keywords(agent, given, dict.fromkeys(names))
    theta: list[float] = []
    for name in dict.fromkeys(names):
        if name not in given:
            raise InputError(f"Give all of {agent}'s parameters, or none: {name} is missing.")
        values = given[name] if np.ndim(given[name]) else [given[name]]
        theta += fields.listed(fields.real(-1e9, 1e9), names.count(name))(name, values)
    return np.array(theta, "float32")


HEURISTICS = {
    "base-stock": Heuristic(rules.base_stock, _levels),
    "constant": Heuristic(rules.constant, _orders),
    "capped-base-stock": Heuristic(
        rules.capped_base_stock, lambda m: _levels(m) + _orders(m, "cap")
    ),
    "s-S": Heuristic(rules.reorder_point, lambda m: _pairs(m, _days(m))),
    "waste-aware": Heuristic(rules.waste_aware, _levels),
    "bsp-low-ew": Heuristic(
        rules.bsp_low_ew, lambda m: [_levels(m, n)[0] for n in ("low_level", "level", "breakpoint")]
    ),
    "generalized-base-stock": Heuristic(rules.generalized_base_stock, _generalized),
    "order-up-to": Heuristic(
        rules.order_up_to, lambda m: _safety(m, "order_up_to"), rules.published_order_up_to
    ),
    "planner": Heuristic(rules.planner, _extra_safety, rules.published_planner),
    "projected-inventory": Heuristic(
        rules.projected_inventory,
        lambda m: _safety(m, "projected_inventory"),
        rules.published_projected_inventory,
    ),
}
