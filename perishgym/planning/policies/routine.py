"""A way of ordering every morning: a policy, for one shop and calendar. It is saved as JSON."""

import inspect
import json
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.planning.fitting.estimates import LifeFit
from perishgym.planning.forecast import smoothing
from perishgym.planning.policies.shop import Shop
from perishgym.planning.screening.dates import Marks
from perishgym.planning.screening.screen import Screened, screen
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.histories import History, read_history
from perishgym.system.storage import PathLike, check_version, write_text
from perishgym.system.text import read_text

FILE = "plan.json"
_FORMAT_VERSION = 2  # the first had neither `marks` nor `service_level`
_LARGEST_DELIVERY = 1000  # the fitted life of a larger one is that of this size
# Each policy's parameters, with their checks.
POLICIES = {
    "forecast": {"caution": fields.real(0, 100)},
    "smoothing": {"rate": fields.real(0, 1), "safety": fields.real(-100, 100)},
    "order-up-to": {"level": fields.real(0, 1e15)},
    "anchored": {"level": fields.real(0, 1e15)},
}
# These are trained on the fitted model, and the chosen one is saved beside the plan.
MODEL_POLICIES = ("optimal", "base-stock", "s-S", "waste-aware", "planner")
MODEL_POLICY_FILE = "chosen.npz"


@dataclass(frozen=True)
class Routine:
    """All that `order` needs besides the history and the stock.

    Attributes:
        terms: the shelf life, lead time and costs.
        step: orders are multiples of this.
        reading: the keywords with which `read_history` reads the history.
        offset: that of the forecast's logarithm.
        holidays: a country or region.
        delivery_days: the weekdays, from 0, on which an order can arrive.
        life: the life left on arrival, where it is random.
        policy: one of `POLICIES` or `MODEL_POLICIES`.
        parameters: the policy's. Under a service level, `forecast` has its own `shortage_cost`.
        marks: what the user said about single days.
        service_level: the share of demand that the policy was tuned to meet.
    """

    terms: Terms
    step: float
    reading: dict[str, Any]
    offset: float = 1
    holidays: str | None = None
    delivery_days: tuple[int, ...] | None = None
    life: LifeFit | None = None
    policy: str = "forecast"
    parameters: dict[str, float] = field(default_factory=dict)
    marks: Marks = field(default_factory=Marks)
    service_level: float | None = None

    @cached_property
    def shop(self) -> Shop:
        life = self.life.shares(_LARGEST_DELIVERY) if self.life else None
        return Shop(self.terms, self.step, life)

    def screen(self, history: History, today: pd.Timestamp | None = None) -> Screened:
        return screen(history, self.marks, self.holidays, today=today, horizon=self.shop.horizon)

    def save(self, path: PathLike) -> None:
        stored = {"format_version": _FORMAT_VERSION} | asdict(self)
        write_text(path, json.dumps(stored, indent=1) + "\n")


def load_routine(path: PathLike) -> Routine:
    """From a plan's folder, or its file."""
    path = Path(path) / FILE if Path(path).is_dir() else path
    try:
        stored = json.loads(read_text(path))
        check_version(path, stored.pop("format_version"), _FORMAT_VERSION)
        life = LifeFit(**stored["life"]) if stored["life"] else None
        terms = fields.configure(Terms, f"the terms in {path}", stored["terms"])
        terms.settle(life.longest if life else None)
        given = stored["parameters"]
        checks = {} if stored["policy"] in MODEL_POLICIES else POLICIES[stored["policy"]]
        if stored["policy"] == "forecast" and "shortage_cost" in given:
            checks = checks | {"shortage_cost": fields.COST}
        parameters = {name: check(name, given[name]) for name, check in checks.items()}
        smoothing.RATES.index(parameters.get("rate", smoothing.RATES[0]))
        weekdays = fields.optional(fields.listed(fields.whole(0, 6), 1, 7))
        inspect.signature(read_history).bind(path, **stored["reading"])
        checked: dict[str, object] = {
            name: fields.real(above=True)(name, stored[name]) for name in ("step", "offset")
        }
        checked |= {"terms": terms, "life": life, "parameters": parameters}
        checked["delivery_days"] = weekdays("delivery_days", stored["delivery_days"])
        checked["marks"] = Marks().adding(**stored.get("marks", {}))
        return Routine(**stored | checked)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not the file of a plan ({error!r}).") from None
