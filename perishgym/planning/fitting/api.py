"""`fit`: the estimates from a history, and the model file that holds them."""

from dataclasses import asdict, dataclass
from typing import Any

import gymnasium

from perishgym.display.tables import Table, amount_text, one_line
from perishgym.errors import InputError
from perishgym.models.fields import configure
from perishgym.models.layout import WEEKDAYS
from perishgym.models.model_file import open_model, write_model
from perishgym.planning.fitting.estimates import DemandFit, LifeFit, fit_demand, fit_life
from perishgym.planning.fitting.model import make_model
from perishgym.planning.screening.dates import DayNames, Marks
from perishgym.planning.screening.screen import screen
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.columns import read_deliveries
from perishgym.spreadsheets.histories import History
from perishgym.system.storage import PathLike


@dataclass(frozen=True)
class Fit:
    """What `fit` returns.

    Attributes:
        history: the days that were fitted.
        demand: the fitted means and distribution.
        life: the logit of the life left on arrival, or None.
    """

    history: History
    demand: DemandFit
    life: LifeFit | None

    def summary(self) -> dict[str, Any]:
        """What `perishgym fit --json` prints."""
        history = self.history
        first, last = (str(day.date()) for day in history.demand.index[[0, -1]])
        return asdict(self.demand) | {
            "column": history.column,
            "first_day": first,
            "last_day": last,
            "missing_days": history.missing_days,
            "empty_cells": history.empty_cells,
            "period": history.period,
            "closed_weekdays": [WEEKDAYS[day] for day in history.closed],
            "shelf_life": self.life and asdict(self.life),
            "warnings": history.warnings,
        }

    def weekday_table(self) -> Table:
        """Each weekday's number of days, mean demand and fitted deviation."""
        fit, rows, period = self.demand, [], self.history.period
        names = WEEKDAYS if period == "day" else [f"any {period}"]
        for day, n, mean, size in zip(
            names, fit.weekday_days, fit.weekday_mean, fit.weekday_size, strict=True
        ):
            if mean is None or size is None:
                rows.append([day, 0, "", ""])
            else:
                variance = mean * fit.unit + mean**2 / size * (fit.distribution != "poisson")
                rows.append([day, n, amount_text(mean), amount_text(variance**0.5)])
        return Table(
            ["weekday" * (period == "day"), f"{period}s", "mean", "fitted deviation"], rows
        )

    def __str__(self) -> str:
        fit = self.demand
        scores = ", ".join(f"{name} {aic:.1f}" for name, aic in fit.aic.items()).replace("_", " ")
        lines = [
            f"{one_line(self.history.title)}: {fit.days:,} {self.history.period}s, "
            f"mean {amount_text(fit.mean)}",
            f"Best fit: {fit.distribution.replace('_', ' ')} (AIC: {scores})",
            "",
            self.weekday_table().text(),
        ]
        if self.life:
            pairs = enumerate(zip(self.life.intercepts, self.life.slopes, strict=True), 2)
            rows = [
                [days, f"{intercept:.3f}", f"{slope:.4f}"] for days, (intercept, slope) in pairs
            ]
            title = (
                f"Life on arrival, from {self.life.units:,} units, as log-odds against 1 day left"
            )
            lines += ["", title, Table(["days left", "intercept", "slope"], rows).text()]
        return "\n".join(lines)

    def save(self, path: PathLike, **terms: Any) -> None:
        """Write a model file to `path`. `terms` are the shelf life and the costs of `plan`."""
        settled = configure(Terms, "a fitted model", terms)
        settled.settle(self.life.longest if self.life else None)
        notes = {
            key: self.summary()[key]
            for key in ("column", "first_day", "last_day", "days", "period", "unit")
        }
        write_model(path, make_model(self.demand, self.life, settled), notes)


def fit_screened(history: History, deliveries: PathLike | None) -> Fit:
    if deliveries is not None and (history.period != "day" or history.unit != 1):
        raise InputError("Deliveries of random age need daily demand in whole units.")
    life = None if deliveries is None else fit_life(*read_deliveries(deliveries))
    return Fit(history, fit_demand(history), life)


def fit(
    history: History,
    deliveries: PathLike | None = None,
    *,
    closed: DayNames = None,
    ignore: DayNames = None,
    trust: DayNames = None,
) -> Fit:
    """Fit demand by weekday and, from a file of deliveries, the life left on arrival.

    Args:
        history: from `read_history`. A figure in doubt is named in its warnings, and counted.
        deliveries: a file with the life left of each delivery.
        closed: the days on which the shop is closed, named as in `plan`.
        ignore: the days whose figures are left out.
        trust: the days whose figures are right, however odd.

    Returns:
        A `Fit`, which can be printed, or saved as a model file.
    """
    marks = Marks().adding(closed=closed, ignore=ignore, trust=trust)
    screened = screen(history, marks, leave_out=False)
    stop = min(len(history.demand), len(screened.history.demand))
    return fit_screened(screened.ordinary(stop), deliveries)


def load_env(path: PathLike, **keywords: Any) -> gymnasium.Env[Any, Any]:
    """The Gymnasium environment of the model file `path`. `keywords` go to `gymnasium.make`."""
    known = open_model(path).parameters
    model = open_model(path, **{name: keywords.pop(name) for name in known if name in keywords})
    return gymnasium.make(f"perishgym/{model.name}", **model.parameters, **keywords)
