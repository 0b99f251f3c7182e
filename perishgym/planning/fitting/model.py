"""A model from fitted demand and the user's terms, in single units or in packs."""

import math
from typing import Any

import numpy as np

from perishgym.errors import InputError, NotSolvableError
from perishgym.models import demand
from perishgym.models.base import Model
from perishgym.models.registry import build
from perishgym.models.state_space import StateSpace
from perishgym.planning.arrays import Floats
from perishgym.planning.fitting.estimates import DemandFit, LifeFit, frozen
from perishgym.planning.terms import Terms

_COVERED = 0.999
_PLAN_STATES = 100_000  # a weekday, so that the order table opens in a spreadsheet
_PLAN_ORDER = 60
UNIT_COSTS = ("shortage_cost", "waste_cost", "holding_cost", "order_cost")


def _in_packs(law: dict[str, Any], pack: int) -> Floats:
    """Demand in packs. A part of a pack counts as one with that chance, which keeps the mean."""
    distribution = frozen(law)
    edges = np.arange(math.ceil(distribution.isf(1e-9) / pack) + 1) * pack
    within = np.unique(np.linspace(0, pack - 1, min(pack, 256)).round())
    above = distribution.sf(edges[:, None] + within).mean(1)
    return np.asarray(np.maximum(-np.diff([1.0, *above[:-1], 0.0]), 0))


def _limits(days: list[Floats], terms: Terms) -> tuple[int, int]:
    """The largest order and position: enough for the busiest days that one order should cover."""

    def busiest(span: int, share: float) -> int:
        spans = ([days[(first + k) % len(days)] for k in range(span)] for first in range(len(days)))
        return max(max(demand.fractile(share, *laws) for laws in spans), 1)

    stakes = terms.shortage_cost + terms.waste_cost
    share = min(terms.shortage_cost / (stakes or 1), 1 - 1e-6)
    order = busiest(1, max(share, _COVERED))
    position = busiest(terms.lead_time + min(terms.shelf_life, 2), max(share, _COVERED))
    if terms.fixed_cost:  # it may then pay to order for the whole shelf life
        order = max(order, busiest(terms.shelf_life, share))
        position = max(position, busiest(terms.shelf_life + terms.lead_time, share))
    # With a short life, orders that are about to expire must not crowd out new ones.
    return order, max(position, order * (terms.lead_time + 1) * (terms.shelf_life == 1))


def make_model(fit: DemandFit, life: LifeFit | None, terms: Terms, pack: int = 1) -> Model:
    """One unit of the model is `pack` times `fit.unit`."""
    if life and terms.lead_time:
        raise InputError(
            "The model for deliveries of random age, Platelet-v0, has no lead time. The policies "
            "of `plan` allow one."
        )
    days = [_in_packs(law, pack) for law in fit.laws()]
    order, position = _limits(days, terms)
    if order > (100 if life else 1000):
        raise InputError(
            f"Orders would reach {order:,} units, and a model allows {100 if life else 1000:,}. "
            "Count demand in larger units; without --deliveries, `plan` does that by itself."
        )
    keywords = {name: getattr(terms, name) * pack * fit.unit for name in UNIT_COSTS}
    keywords |= {"fixed_cost": terms.fixed_cost, "discount": terms.discount}
    keywords |= {"max_order": order, "max_position": position}
    laws = fit.laws() if pack == 1 else days
    keywords |= {"weekday_demand": laws} if len(laws) > 1 else {"demand": laws[0]}
    if life:
        return build("Platelet-v0", intercepts=life.intercepts, slopes=life.slopes, **keywords)
    keywords |= {
        "shelf_life": terms.shelf_life,
        "lead_time": terms.lead_time,
        "issuing": terms.issuing,
    }
    return build("LeadTime-v0", **keywords)


def smallest_pack(fit: DemandFit, terms: Terms) -> int:
    """The smallest pack, to about 10%, with which the exact solution stays small."""
    peak = max(frozen(law).isf(1 - _COVERED) for law in fit.laws())
    pack, entries = max(math.ceil(peak / _PLAN_ORDER), 1), terms.shelf_life + terms.lead_time - 1
    while True:
        order, position = _limits([_in_packs(law, pack) for law in fit.laws()], terms)
        if (
            StateSpace((order,) * entries, position).size <= _PLAN_STATES
            and order <= 4 * _PLAN_ORDER
        ):
            return pack
        if pack > peak / 2:
            raise NotSolvableError(
                f"A shelf life of {terms.shelf_life} with a lead time of {terms.lead_time} has too "
                "many states for an exact order table, even in large packs."
            )
        pack = max(pack + 1, round(1.1 * pack))
