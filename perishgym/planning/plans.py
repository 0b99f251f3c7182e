"""`plan`: fit on the earlier days, solve exactly, and test on the later ones."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from perishgym.agents.training import train
from perishgym.display import plots
from perishgym.display.pages import render_page
from perishgym.display.tables import Table
from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.models.fields import configure
from perishgym.planning import backtest
from perishgym.planning.fitting import Fit, fit
from perishgym.planning.modelling import Terms, make_model, smallest_pack
from perishgym.planning.orders import order_table
from perishgym.policy import Policy
from perishgym.spreadsheets.columns import History
from perishgym.system.storage import PathLike, write_text

RULES = ("base-stock", "s-S", "waste-aware", "planner")
FILES = ("orders.csv", "report.html", "policy.npz")
_WARMUP_DAYS = 14
_FEWEST_DAYS = 28


@dataclass(frozen=True)
class Plan:
    """`policy` is optimal for the fitted model, and `backtest` has a row for each policy."""

    policy: Policy
    pack_size: int
    backtest: list[dict[str, Any]]
    warnings: list[str]
    terms: Terms = field(repr=False)
    fit: Fit = field(repr=False)
    replays: dict[str, pd.DataFrame] = field(repr=False)

    @property
    def verdict(self) -> str:
        rival = min(self.backtest[1:], key=lambda row: row["cost"])
        low, high = rival["extra_cost_interval"]
        if abs(rival["extra_cost"]) < 1e-9:
            return f"The optimal policy and the rule {rival['name']} cost the same."
        winner, loser = "the optimal policy", f"the best simple rule, {rival['name']},"
        if rival["extra_cost"] < 0:
            winner, loser = f"the simple rule {rival['name']}", "the optimal policy"
        doubt = "which is within" if low <= 0 <= high else "which is beyond"
        return (
            f"On the held-out days {winner} cost {abs(rival['extra_cost']):.2f} a day less than "
            f"{loser} did, {doubt} the uncertainty of so short a test."
        )

    def table(self) -> Table:
        def cell(row: dict[str, Any], key: str, style: str) -> str:
            low, high = row[f"{key}_interval"]
            return f"{row[key]:{style}} ({low:{style}} to {high:{style}})"

        columns = {
            "cost a day": ("cost", ".2f"),
            "over optimal": ("extra_cost", "+z.2f"),
            "demand met": ("service_level", ".1%"),
            "wasted": ("waste", ".1%"),
            "days with an order": ("order_frequency", ".0%"),
        }
        rows = [
            [row["name"], *(cell(row, *how) for how in columns.values())] for row in self.backtest
        ]
        rows[0][2] = ""
        return Table(["policy", *columns], rows)

    def _scope(self) -> str:
        days = self.replays["optimal"].index
        return (
            f"Fitted on {self.fit.demand.days:,} days, and tested on the {len(days):,} days from "
            f"{days[0].date()} to {days[-1].date()}. Ranges are 95% intervals."
        )

    def __str__(self) -> str:
        return "\n\n".join([str(self.fit), self._scope(), self.table().text(), self.verdict])

    def summary(self) -> dict[str, Any]:
        """What `perishgym plan --json` prints."""
        return {
            "fit": self.fit.summary(),
            "terms": asdict(self.terms),
            "pack_size": self.pack_size,
            "test_days": len(self.replays["optimal"]),
            "backtest": self.backtest,
            "verdict": self.verdict,
            "warnings": self.warnings,
        }

    def _figure(self) -> str:
        figure, (run, costs) = plots.new_figure(1, 2, (11, 3.2), width_ratios=(3, 2))
        optimal = self.replays["optimal"]
        recent = optimal.tail(56)
        run.bar(recent.index, recent["order"], color=plots.GREEN, alpha=0.5, label="order")
        run.step(
            recent.index, recent["demand"], where="mid", color="black", linewidth=1, label="demand"
        )
        run.bar(recent.index, -recent["waste"], color=plots.ORANGE, label="waste")
        run.bar(
            recent.index,
            -recent["shortage"],
            bottom=-recent["waste"],
            color=plots.GREY,
            label="shortage",
        )
        run.set(title="The last weeks under the optimal policy", ylabel="units", ymargin=0.25)
        run.legend(frameon=False, ncols=4, loc="upper left", fontsize=9)
        for name in RULES:
            costs.plot((self.replays[name]["cost"] - optimal["cost"]).cumsum(), label=name)
        costs.axhline(0, color="black", linewidth=0.8)
        costs.set(title="Cost over the optimal policy, summed", ylabel="cost")
        costs.legend(frameon=False, fontsize=9)
        for panel in (run, costs):
            plots.date_axis(panel)
        return plots.inline_svg(figure)

    def save(self, folder: PathLike) -> list[Path]:
        """Write the order table, the report and the policy."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        orders, report, policy = (Path(folder) / name for name in FILES)
        page = render_page("plan.html", plan=self, scope=self._scope(), figure=self._figure())
        write_text(orders, order_table(self.policy))
        write_text(report, page)
        self.policy.save(policy)
        return [orders, report, policy]


def plan(
    history: History,
    *,
    deliveries: PathLike | None = None,
    test_share: float = 0.25,
    pack_size: int | None = None,
    seed: int = 0,
    **terms: Any,
) -> Plan:
    """Plan from a history.

    `terms` are `shelf_life`, `lead_time`, `issuing`, `shortage_cost`, `waste_cost`,
    `holding_cost`, `order_cost`, `fixed_cost` and `discount`. The last `test_share` of the days is
    held out. The default `pack_size` is the smallest that keeps the exact solution small.
    """
    settled, known = configure(Terms, "plan", terms), history.demand.dropna()
    test_share = fields.real(0.05, 0.8)("test_share", test_share)
    pack = fields.optional(fields.whole(1, 10**9))("pack_size", pack_size)
    if len(known) < _FEWEST_DAYS:
        raise InputError(
            f"The history is too short: {len(known)} days, and a plan needs {_FEWEST_DAYS}."
        )
    first_test = known.index[-max(round(len(known) * test_share), 8)]
    earlier = history.demand[history.demand.index < first_test]
    fitted = fit(replace(history, demand=earlier), deliveries)
    settled.settle(fitted.life)
    if fitted.life and pack not in (None, 1):
        raise InputError(
            "Deliveries of random age are planned in single units, without --pack-size."
        )
    pack = pack or (1 if fitted.life else smallest_pack(fitted.demand, settled))
    model = make_model(fitted.demand, fitted.life, settled, pack)
    policies = {name: train(model, name, seed=seed) for name in ("optimal", *RULES)}

    # The shelf fills during the last fitted days. A day without data gets its weekday's mean
    # demand, so that stock ages as usual, and is not scored.
    days = history.demand.iloc[max(len(earlier) - max(_WARMUP_DAYS, 2 * len(model.highs)), 0) :]
    usual = np.round(np.array(fitted.demand.weekday_mean, float))[days.index.day_of_week]
    scored, replays = days.notna() & (days.index >= first_test), {}
    for name, policy in policies.items():
        policy.notes["pack_size"] = pack
        replays[name] = backtest.replay(policy, days.where(days.notna(), usual), seed)[scored]
    rows = backtest.summarise(replays, seed)
    for row in rows:
        row["parameters"] = policies[row["name"]].parameters
    warnings = history.warnings + _cautions(fitted, days[days.index >= first_test], pack)
    return Plan(policies["optimal"], pack, rows, warnings, settled, fitted, replays)


def _cautions(fitted: Fit, test: pd.Series, pack: int) -> list[str]:
    cautions, mean = [], fitted.demand.mean
    if pack > 1:
        coarse = " That is coarse beside the daily demand, so trust the backtest." * (
            pack > mean / 3
        )
        cautions.append(
            f"The plan orders in packs of {pack} units. The backtest counts true units.{coarse}"
        )
    if test.isna().any():
        cautions.append(f"{test.isna().sum()} test days without data ran at mean demand, unscored.")
    if abs(test.mean() - mean) > max(0.1 * mean, 2 * test.sem()):
        cautions.append(
            f"Demand has moved: its mean is {mean:.1f} on the fitted days and {test.mean():.1f} on "
            "the test days. A plan from more recent days may do better."
        )
    return cautions
