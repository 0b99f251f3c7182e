"""`plan`: choose a policy on the earlier days, test it on the later ones, and say what to order."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from perishgym.errors import InputError, check_name
from perishgym.models import fields
from perishgym.models.layout import WEEKDAYS
from perishgym.planning import backtest
from perishgym.planning.fitting.api import Fit, fit
from perishgym.planning.outcome import Outcome
from perishgym.planning.policies.routine import FILE, Routine
from perishgym.planning.reports import text
from perishgym.planning.reports.page import page
from perishgym.planning.selection import choose
from perishgym.planning.terms import Terms
from perishgym.spreadsheets.histories import History
from perishgym.system.storage import PathLike, write_text

if TYPE_CHECKING:
    from perishgym.display.tables import Table

FILES = ("orders.csv", "report.html", "policy.npz", "backtest.csv", FILE)
_FEWEST_DAYS = 28


@dataclass(frozen=True)
class Plan(Outcome):
    """What `plan` returns.

    Attributes:
        policy: the exact order table, which is optimal for the fitted model; or None.
        pack_size: the units that this table counts as one.
        backtest: a row for that table, and for each simple rule that was tuned on its model.
        warnings: what to bear in mind.
        comparison: a row for every policy, the recommended one first.
    """

    @property
    def verdict(self) -> str:
        """How the exact order table did against the simple rules."""
        return text.table_verdict(self.backtest) if self.backtest else text.saving(self)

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
            "parameters": self.choice.routine.parameters,
            "comparison": self.comparison,
            "saving": text.saving(self),
            "next_order": asdict(self.advice)
            | {"assumed_state": self.choice.last_state.round(9).tolist()},
        }

    def save(self, folder: PathLike) -> list[Path]:
        """Write the report, the backtest, the plan that `order` reads, and any exact table."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        orders, report, policy, days, routine = paths = [Path(folder) / name for name in FILES]
        write_text(report, page(self))
        table = self.choice.replays[self.recommended][["demand", "order", "scored"]].astype(float)
        write_text(
            days, table.to_csv(index_label="date", float_format="%.12g", lineterminator="\n")
        )
        self.choice.routine.save(routine)
        if self.policy is None:
            return [report, days, routine]
        from perishgym.planning.exact_table.lookup import order_table

        write_text(orders, order_table(self.policy))
        self.policy.save(policy)
        return paths


def weekday_number(name: Any) -> int:
    days, typed = [day.lower() for day in WEEKDAYS], str(name).strip().lower()
    matches = [day for day in days if len(typed) > 1 and day.startswith(typed)]
    return days.index(matches[0] if matches else check_name("weekday", name, days))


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
        terms: `shelf_life`, `lead_time`, `issuing`, `shortage_cost`, `waste_cost`,
            `holding_cost`, `order_cost`, `fixed_cost` and `discount`.
    """
    settled, known = fields.configure(Terms, "plan", terms), history.demand.dropna()
    test_share = fields.real(0.05, 0.8)("test_share", test_share)
    pack = fields.optional(fields.whole(1, 10**9))("pack_size", pack_size)
    if len(known) < _FEWEST_DAYS:
        raise InputError(
            f"The history is too short: a plan needs {_FEWEST_DAYS} {history.period}s, "
            f"and it has {len(known)}."
        )
    if delivery_days is not None and history.period != "day":
        raise InputError(
            f"--delivery-days needs days, and this history counts in {history.period}s."
        )
    names = delivery_days.split(",") if isinstance(delivery_days, str) else delivery_days
    days = None if names is None else tuple(sorted(set(map(weekday_number, names or [""]))))
    history = replace(history, demand=history.demand[: known.index[-1]])
    first_test = history.demand.index.get_loc(known.index[-max(round(len(known) * test_share), 8)])
    fitted = fit(replace(history, demand=history.demand.iloc[:first_test]), deliveries)
    settled.settle(fitted.life.longest if fitted.life else None)
    if fitted.life and pack not in (None, 1):
        raise InputError(
            "Deliveries of random age are planned in single units, without --pack-size."
        )
    routine = Routine(
        settled, pack or history.unit, history.options, 1, holidays, days, fitted.life
    )
    choice, warnings = choose(routine, history, first_test, seed), list(history.warnings)
    own = {
        name: table[table["scored"]].drop(columns="scored")
        for name, table in choice.replays.items()
    }
    policies, replays = {}, {}
    if tables and days:
        warnings.append("There is no exact order table, since its model delivers on every day.")
    elif tables:
        from perishgym.planning.exact_table.training import table_policies, table_replays

        try:
            policies = table_policies(fitted, settled, pack, seed)
            replays = table_replays(policies, fitted, history.demand, seed)
        except InputError as error:  # the recommended policy needs no such model
            warnings.append(f"There is no exact order table. {error}")
    parameters = choice.tested | {name: policy.parameters for name, policy in policies.items()}
    rows, comparison = (
        [row | {"parameters": parameters[row["name"]]} for row in backtest.summarise(each, seed)]
        if each
        else []
        for each in (replays, own | replays)
    )
    table = policies.get("optimal")
    size = table.notes["pack_size"] if table else routine.step
    warnings += _cautions(fitted, history, first_test, size if table else None)
    return Plan(table, size, rows, warnings, settled, fitted, replays | own, comparison, choice)


def _cautions(fitted: Fit, history: History, first_test: int, pack: float | None) -> list[str]:
    """`pack` is that of the exact table, if there is one."""
    cautions, mean, test = [], fitted.demand.mean, history.demand.iloc[first_test:]
    if test.isna().any():
        cautions.append(
            f"{test.isna().sum()} test days without data ran at usual demand, unscored."
        )
    if history.sold_out is not None and (short := history.sold_out[test.index].sum()):
        cautions.append(
            f"{short} test days were sold out. The backtest replays their sales, so it "
            "understates shortage and overstates waste."
        )
    if pack and pack > history.unit:
        coarse = " That is coarse beside the demand." * (pack > mean / 3)
        cautions.append(
            f"The exact table orders in packs of {pack:g} units. "
            f"The backtest counts true units.{coarse}"
        )
    if pack and abs(test.mean() - mean) > max(0.1 * mean, 2 * test.sem()):
        cautions.append(
            f"Demand has moved: its mean is {mean:.3g} on the fitted days and {test.mean():.3g} on "
            "the test days. The recommended policy follows that, and the exact table does not."
        )
    return cautions
