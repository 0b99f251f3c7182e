"""`plan`: choose a policy on the earlier days, test it on the later ones, and say what to order."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.models import fields
from perishgym.planning import backtest
from perishgym.planning.fitting.api import Fit, fit_screened
from perishgym.planning.outcome import Outcome
from perishgym.planning.policies.routine import (
    FILE,
    MODEL_POLICIES,
    MODEL_POLICY_FILE,
    POLICIES,
    Routine,
)
from perishgym.planning.reports import text
from perishgym.planning.reports.page import page
from perishgym.planning.screening.dates import DayNames, Marks, weekday_number
from perishgym.planning.screening.screen import Screened, screen
from perishgym.planning.selection import choose
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.histories import History
from perishgym.system.storage import PathLike, write_text

if TYPE_CHECKING:
    from perishgym.display.tables import Table

FILES = ("orders.csv", "report.html", "policy.npz", "backtest.csv", FILE, MODEL_POLICY_FILE)
_FEWEST_DAYS = 28


@dataclass(frozen=True)
class Plan(Outcome):
    """What `plan` returns.

    Attributes:
        policy: the exact order table, which is optimal for the fitted model; or None.
        pack_size: the units that this table counts as one.
        backtest: a row for that table, and for each simple rule that was tuned on its model.
        warnings: what to bear in mind, beginning with any `alerts`.
        comparison: a row for every policy, the recommended one first.
        terms: the shelf life, lead time and costs that were planned for.
        fit: the model that the exact table was fitted to.
        replays: for each policy, a pandas table of its test days.
        choice: the chosen policy as it was tuned, and the state that the backtest left.
        model_policies: the exact table and the rules that were tuned on its model, by name.
    """

    @property
    def verdict(self) -> str:
        """How the exact order table did against the simple rules."""
        return text.table_verdict(self.backtest) if self.backtest else text.saving(self)

    @property
    def alerts(self) -> list[str]:
        """Where the test speaks against the plan: a rival won clearly, or the service level was
        missed."""
        return list(text.alerts(self))

    def table(self) -> "Table":
        """The backtest of the exact order table and the simple rules."""
        return text.policy_table(self.backtest or self.comparison, self.fit.history.period)

    def __str__(self) -> str:
        return text.plan_text(self)

    def summary(self) -> dict[str, Any]:
        """What `perishgym plan --json` prints."""
        return {
            "fit": self.fit.summary(),
            "terms": asdict(self.terms),
            "pack_size": self.pack_size,
            "test_days": len(self.replays[self.recommended]),
            "backtest": self.backtest,
            "verdict": self.verdict,
            "warnings": self.warnings,
            "recommended": self.recommended,
            "parameters": self.routine.parameters,
            "alerts": self.alerts,
            "service_level": self.routine.service_level,
            "service_curve": self.choice.curve,
            "comparison": self.comparison,
            "saving": text.saving(self),
            "next_order": asdict(self.advice)
            | {"assumed_state": self.choice.last_state.round(9).tolist()},
        }

    def save(self, folder: PathLike) -> list[Path]:
        """Write to `folder` the report, the backtest, the plan and any exact table."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        orders, report, policy, days, routine, chosen = (Path(folder) / name for name in FILES)
        write_text(report, page(self))
        table = self.choice.replays[self.recommended][["demand", "placed", "scored"]].astype(float)
        table = table.rename(columns={"placed": "order"})
        write_text(
            days, table.to_csv(index_label="date", float_format="%.12g", lineterminator="\n")
        )
        self.routine.save(routine)
        if self.policy is None:
            return [report, days, routine]
        from perishgym.planning.exact_table.lookup import order_table

        write_text(orders, order_table(self.policy))
        self.policy.save(policy)
        if self.recommended not in MODEL_POLICIES:
            return [orders, report, policy, days, routine]
        self.model_policies[self.recommended].save(chosen)
        return [orders, report, policy, days, routine, chosen]


def _delivery_weekdays(names: Sequence[str] | None, period: str) -> tuple[int, ...] | None:
    if names is None:
        return None
    if period != "day":
        raise InputError(f"--delivery-days needs days, and this history counts in {period}s.")
    names = names.split(",") if isinstance(names, str) else names
    return tuple(sorted(set(map(weekday_number, names or [""]))))


def _test_days(screened: Screened, last: pd.Timestamp, share: float) -> slice:
    """The last known days up to `last`; closed days may follow it."""
    demand = screened.history.demand[:last]
    known = np.flatnonzero(demand.notna())
    if len(known) < _FEWEST_DAYS:
        raise InputError(
            f"The history is too short: a plan needs {_FEWEST_DAYS} {screened.history.period}s, "
            f"and it has {len(known)}."
        )
    return slice(int(known[-max(round(len(known) * share), 8)]), len(demand))


def _check_service_level(level: object, terms: dict[str, Any]) -> float | None:
    if level is None:
        return None
    if "shortage_cost" in terms:
        raise InputError("--service-level replaces --shortage-cost. Give one of them.")
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise InputError(f"--service-level is a share between 0 and 1, like 0.99, not {level!r}.")
    return float(level)


def plan(
    history: History,
    *,
    deliveries: PathLike | None = None,
    test_share: float = 0.25,
    pack_size: int | None = None,
    seed: int = 0,
    holidays: str | None = None,
    delivery_days: Sequence[str] | None = None,
    tables: bool = True,
    policy: str | None = None,
    service_level: float | None = None,
    closed: DayNames = None,
    ignore: DayNames = None,
    trust: DayNames = None,
    **terms: Any,
) -> Plan:
    """Plan from a history.

    Args:
        history: what `read_history` returned.
        deliveries: a file of order sizes and days left, where deliveries are of random age.
        test_share: the share of the days that is held out.
        pack_size: order in packs of this size. By default only the exact table does, in the
            smallest that keep it small.
        seed: the seed of tuning, resampling and random deliveries.
        holidays: a country or region whose public holidays matter, such as "DE-BW".
        delivery_days: the weekdays on which orders can arrive, such as `["mon", "thu"]`.
        tables: also solve the fitted model exactly, and tune the simple rules on it.
        policy: the policy to order by, under its name in `comparison`. By default the days before
            the test choose.
        service_level: in place of `shortage_cost`, the share of demand to meet with least waste.
        closed: the days without demand, orders or deliveries, past or to come: weekdays, dates
            and ranges, such as `"sun,12-25,2025-08-01..2025-08-14"` or a list of them.
        ignore: the days whose figures are wrong.
        trust: the days whose figures are right though they look wrong, or on which the shop opens
            though they look closed.
        terms: `shelf_life`, `lead_time`, `issuing`, `shortage_cost`, `waste_cost`,
            `holding_cost`, `order_cost`, `fixed_cost` and `discount`.
    """
    settled, level = (
        fields.configure(Terms, "plan", terms),
        _check_service_level(service_level, terms),
    )
    test_share = fields.real(0.05, 0.8)("test_share", test_share)
    pack = fields.optional(fields.whole(1, 10**9))("pack_size", pack_size)
    fields.optional(fields.choice(*POLICIES, *MODEL_POLICIES))("policy", policy)
    weekdays = _delivery_weekdays(delivery_days, history.period)
    marks = Marks().adding(closed=closed, ignore=ignore, trust=trust)
    screened = screen(history, marks, holidays)
    test = _test_days(screened, history.demand.last_valid_index(), test_share)
    fitted = fit_screened(screened.ordinary(test.start), deliveries)
    settled.settle(fitted.life.longest if fitted.life else None)
    if fitted.life and pack not in (None, 1):
        raise InputError(
            "Deliveries of random age are planned in single units, without --pack-size."
        )
    routine = Routine(
        settled,
        pack or history.unit,
        history.options,
        holidays=holidays,
        delivery_days=weekdays,
        life=fitted.life,
        marks=marks,
        service_level=level,
    )
    screened = routine.screen(history)  # now that the horizon is known
    choice = choose(routine, screened, test, policy if policy in POLICIES else None, seed)
    settled, warnings = choice.orderer.routine.terms, list(screened.history.warnings)
    policies, replays = {}, {}
    if tables or policy in MODEL_POLICIES:
        from perishgym.planning.exact_table.lookup import stock_rule
        from perishgym.planning.exact_table.training import table_policies, table_replays

        try:
            if weekdays:
                raise InputError("Its model delivers on every day.")
            policies = table_policies(fitted, settled, pack, seed)
            demand = screened.history.demand.iloc[: test.stop]
            replays = table_replays(policies, fitted, demand, seed)
        except InputError as error:  # the other policies need no such model
            if policy in MODEL_POLICIES:
                raise InputError(
                    f"--policy {policy} needs the exact order table. {error}"
                ) from None
            warnings.append(f"There is no exact order table. {error}")
        if policy and policy in MODEL_POLICIES:
            choice = choice.preferring(policy, stock_rule(policies[policy]), seed)
    own = {
        name: days[days["scored"]].drop(columns=["scored", "placed"])
        for name, days in choice.replays.items()
    }
    every = own | {name: days for name, days in replays.items() if name not in own}
    parameters = choice.tested | {name: each.parameters for name, each in policies.items()}
    rows, comparison = (backtest.summarise(each, parameters, seed) for each in (replays, every))
    if table := policies.get("optimal"):
        table.notes["closed_weekdays"] = screened.closed_weekdays
    size = table.notes["pack_size"] if table else routine.step
    warnings += _cautions(fitted, screened, test, size if table else None)
    made = Plan(table, size, rows, warnings, settled, fitted, every, comparison, choice, policies)
    return replace(made, warnings=made.alerts + warnings)


def _cautions(fitted: Fit, screened: Screened, days: slice, pack: float | None) -> Iterator[str]:
    """`days` are the test's, and `pack` is that of the exact table, if there is one."""
    history, mean = screened.history, fitted.demand.mean
    test = history.demand.iloc[days]
    if unknown := (test.isna() & ~screened.paused[days]).sum():
        yield (
            f"{unknown} test days without data ran at usual demand, unscored. --closed names any "
            "on which the shop was closed."
        )
    if history.sold_out is not None and (short := history.sold_out[test.index].sum()):
        yield (
            f"{short} test days were sold out. The backtest replays their sales, so it "
            "understates shortage and overstates waste."
        )
    if pack and pack > history.unit:
        coarse = " That is coarse beside the demand." * (pack > mean / 3)
        yield (
            f"The exact table orders in packs of {pack:g} units. "
            f"The backtest counts true units.{coarse}"
        )
    if pack and screened.closed[days].any():
        yield (
            "The exact table and its rules order and take deliveries on closed days too. In "
            "orders.csv, the order for a reopening therefore stands under a closed day."
        )
    if pack and abs(test.mean() - mean) > max(0.1 * mean, 2 * test.sem()):
        yield (
            f"Demand has moved: its mean is {mean:.3g} on the fitted days and {test.mean():.3g} on "
            "the test days. The forecast follows that, and the exact table does not."
        )
