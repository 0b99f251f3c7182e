"""A way of ordering every morning: a policy, for one shop and calendar. It is saved as JSON."""

import inspect
import json
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.planning.fitting.estimates import LifeFit
from perishgym.planning.forecast import smoothing
from perishgym.planning.policies.shop import Shop
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.histories import read_history
from perishgym.system.storage import FORMAT_VERSION, PathLike, check_version, write_text
from perishgym.system.text import read_text

FILE = "plan.json"
_LARGEST_DELIVERY = 1000  # the fitted life of a larger one is that of this size


@dataclass(frozen=True)
class Routine:
    """`policy` is "forecast", whose parameter is `caution`, or "smoothing", with `rate` and
    `safety`. `reading` has the keywords that its history is read with."""

    terms: Terms
    step: float
    reading: dict[str, Any]
    offset: float
    holidays: str | None = None
    delivery_days: tuple[int, ...] | None = None
    life: LifeFit | None = None
    policy: str = "forecast"
    parameters: dict[str, float] | None = None

    @cached_property
    def shop(self) -> Shop:
        return Shop(self.terms, self.step, self.life and self.life.shares(_LARGEST_DELIVERY))

    def save(self, path: PathLike) -> None:
        write_text(
            path, json.dumps({"format_version": FORMAT_VERSION} | asdict(self), indent=1) + "\n"
        )


def load_routine(path: PathLike) -> Routine:
    """From a plan's folder, or its file."""
    path = Path(path) / FILE if Path(path).is_dir() else path
    try:
        stored = json.loads(read_text(path))
        check_version(path, stored.pop("format_version"))
        routine = Routine(**stored | {"life": stored["life"] and LifeFit(**stored["life"])})
        terms = fields.configure(Terms, f"the terms in {path}", stored["terms"])
        terms.settle(routine.life.longest if routine.life else None)
        names = {"forecast": ["caution"], "smoothing": ["rate", "safety"]}[routine.policy]
        parameters = {n: fields.real(-100, 100)(n, stored["parameters"][n]) for n in names}
        smoothing.RATES.index(parameters.get("rate", smoothing.RATES[0]))
        step, offset = (fields.real(above=True)(name, stored[name]) for name in ("step", "offset"))
        days = fields.optional(fields.listed(fields.whole(0, 6), 1, 7))(
            "delivery_days", routine.delivery_days
        )
        inspect.signature(read_history).bind(path, **routine.reading)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path} is not the file of a plan ({error!r}).") from None
    return replace(
        routine, terms=terms, parameters=parameters, step=step, offset=offset, delivery_days=days
    )
