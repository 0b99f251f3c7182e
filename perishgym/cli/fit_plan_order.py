"""The commands for your own data: `fit`, `plan` and `order`."""

import re
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from perishgym.cli import shared
from perishgym.cli.shared import Json, Seed, app, show
from perishgym.errors import InputError
from perishgym.models.model_file import is_model_file
from perishgym.system.storage import check_writable

File = Annotated[Path, Argument(help="Dated demand, as CSV, TSV or Excel.")]
Column = Annotated[str | None, Option(help="The column that holds demand.")]
DateColumn = Annotated[str | None, Option(help="The column that holds dates.")]
DateOrder = Annotated[str | None, Option(help="dmy, mdy or ymd.")]
Decimal = Annotated[str | None, Option(help="The decimal mark: . or ,")]
Missing = Annotated[str, Option(help="Days without a row: skip, or zero.")]
CountRows = Annotated[bool, Option("--count-rows", help="Each row is one unit of demand.")]
Sheet = Annotated[str | None, Option(help="The workbook's sheet.")]
Encoding = Annotated[str | None, Option(help="The file's encoding, if it is misdetected.")]
Deliveries = Annotated[Path | None, Option(help="A table of order_size and days_left.")]
ShelfLife = Annotated[int, Option(help="The days on which a unit can be used.")]
LeadTime = Annotated[int, Option(help="The days from order to delivery.")]
Issuing = Annotated[str, Option(help="fifo (oldest first) or lifo.")]
ShortageCost = Annotated[float, Option(help="For each unit of unmet demand.")]
WasteCost = Annotated[float, Option(help="For each expired unit.")]
HoldingCost = Annotated[float, Option(help="For each unit kept overnight.")]
OrderCost = Annotated[float, Option(help="For each unit bought.")]
FixedCost = Annotated[float, Option(help="For each order placed.")]

Where = Annotated[
    list[str] | None, Option(metavar="COLUMN=VALUE", help="Only the rows with this value.")
]
AddUp = Annotated[bool, Option("--add-up", help="Add up all products or stores of a date.")]
Period = Annotated[str | None, Option(help="day, week or month: what times count in.")]
SoldOut = Annotated[str | None, Option(help="A column that marks days whose sales fell short.")]
TimeZone = Annotated[str | None, Option(help="The shop's, for times in UTC: Europe/Berlin")]
Duplicates = Annotated[str | None, Option(help="Rows that stand twice: drop, or keep.")]
Voided = Annotated[str | None, Option(help="Voided or refunded rows: drop, or keep.")]
FirstDate = Annotated[str | None, Option(help="The date of day 1, where days are numbered.")]
Closed = Annotated[
    list[str] | None,
    Option(metavar="DAYS", help="Closed days, past or to come: sun,12-25,2025-08-01..2025-08-14"),
]
Ignore = Annotated[list[str] | None, Option(metavar="DAYS", help="Days whose figures are wrong.")]
Trust = Annotated[
    list[str] | None, Option(metavar="DAYS", help="Days that only look wrong, or closed.")
]

# A morning's file may raise a doubt that the plan's did not, so `order` takes these too.
_SETTLING = ("missing", "sold_out", "time_zone", "duplicates", "voided", "first_date")
_READING = (
    *("column", "date_column", "date_order", "decimal", "count_rows", "sheet", "encoding"),
    *("add_up", "period", *_SETTLING),
)
_MARKS = ("closed", "ignore", "trust")
_TERMS = (
    *("shelf_life", "lead_time", "issuing", "shortage_cost", "waste_cost", "holding_cost"),
    *("order_cost", "fixed_cost"),
)


def _names(text: str | None) -> list[str]:
    return [name.strip() for name in text.split(",")] if text else []


def _given(context: typer.Context, names: Iterable[str]) -> dict[str, Any]:
    values = {name: context.params[name] for name in names}
    return {name: value for name, value in values.items() if value not in (None, (), [])}


def _reading_and_terms(context: typer.Context) -> tuple[dict[str, Any], dict[str, Any]]:
    given, where = context.params, dict[str, list[str]]()
    for pair in given["where"] or []:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--where takes COLUMN=VALUE, not {pair!r}.")
        where.setdefault(name.strip(), []).append(value.strip())
    reading = {name: given[name] for name in _READING}
    reading |= {"where": where, "known": _names(given.get("known"))}
    return reading, _given(context, _TERMS)


@app.command()
def fit(
    context: typer.Context,
    file: File,
    column: Column = None,
    deliveries: Deliveries = None,
    out: Annotated[Path | None, Option(help="Write a .toml model with the terms below.")] = None,
    shelf_life: Annotated[int | None, Option(help="By default 3.")] = None,
    lead_time: Annotated[int | None, Option(help="By default 1.")] = None,
    shortage_cost: ShortageCost = 5,
    waste_cost: WasteCost = 1,
    holding_cost: HoldingCost = 0,
    order_cost: OrderCost = 0,
    fixed_cost: FixedCost = 0,
    issuing: Issuing = "fifo",
    date_column: DateColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = "skip",
    count_rows: CountRows = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    where: Where = None,
    add_up: AddUp = False,
    period: Period = None,
    sold_out: SoldOut = None,
    time_zone: TimeZone = None,
    duplicates: Duplicates = None,
    voided: Voided = None,
    first_date: FirstDate = None,
    closed: Closed = None,
    ignore: Ignore = None,
    trust: Trust = None,
    as_json: Json = False,
) -> None:
    """Fit demand by weekday, and the life left on arrival, to your history."""
    from perishgym.planning.fitting import api as fitting
    from perishgym.spreadsheets.histories import read_history

    if out and not is_model_file(check_writable(out, file, deliveries)):
        raise InputError(f"--out must end in .toml, so that other commands know it, not {out}.")
    reading, terms = _reading_and_terms(context)
    fitted = fitting.fit(read_history(file, **reading), deliveries, **_given(context, _MARKS))
    shared.warn(fitted.history.warnings)
    if out:
        fitted.save(out, **terms)
        scale = f" One unit of the model is {fitted.demand.unit:g}." * (fitted.demand.unit != 1)
        shared.warn([f"Wrote {out}. Check its shelf life, lead time and costs.{scale}"])
    show(as_json, fitted.summary(), fitted)


@app.command()
def plan(
    context: typer.Context,
    file: File,
    shelf_life: ShelfLife,
    lead_time: LeadTime,
    shortage_cost: Annotated[float | None, Option(help="For each unit of unmet demand.")] = None,
    waste_cost: Annotated[float | None, Option(help="For each expired unit.")] = None,
    service_level: Annotated[
        float | None, Option(help="In place of --shortage-cost: the share of demand to meet.")
    ] = None,
    policy: Annotated[
        str | None, Option(help="Order by this: forecast, smoothing, order-up-to, optimal, …")
    ] = None,
    column: Column = None,
    holding_cost: HoldingCost = 0,
    order_cost: OrderCost = 0,
    fixed_cost: FixedCost = 0,
    issuing: Issuing = "fifo",
    deliveries: Deliveries = None,
    test_share: Annotated[float, Option(help="The share of days held out.")] = 0.25,
    pack_size: Annotated[int | None, Option(help="Order in packs of this size.")] = None,
    out: Annotated[Path | None, Option(help="The folder to write; by default plan-COLUMN.")] = None,
    seed: Seed = 0,
    known: Annotated[
        str | None, Option(help="A,B: columns known ahead, such as promotions.")
    ] = None,
    holidays: Annotated[str | None, Option(help="A country or region, such as DE-BW.")] = None,
    delivery_days: Annotated[str | None, Option(help="When orders can arrive: mon,thu")] = None,
    by: Annotated[str | None, Option(help="Plan each value of this column, or of A,B.")] = None,
    date_column: DateColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = "skip",
    count_rows: CountRows = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    where: Where = None,
    add_up: AddUp = False,
    period: Period = None,
    sold_out: SoldOut = None,
    time_zone: TimeZone = None,
    duplicates: Duplicates = None,
    voided: Voided = None,
    first_date: FirstDate = None,
    closed: Closed = None,
    ignore: Ignore = None,
    trust: Trust = None,
    as_json: Json = False,
) -> None:
    """Choose an ordering policy for your history, backtest it, and write a report."""
    from perishgym.spreadsheets.histories import read_histories, read_history

    if service_level is None and None in (shortage_cost, waste_cost):
        raise InputError("A plan needs --shortage-cost and --waste-cost, or --service-level.")
    reading, options = _reading_and_terms(context)
    options |= _given(context, (*_MARKS, "service_level", "policy"))
    options |= {"deliveries": deliveries, "test_share": test_share, "pack_size": pack_size}
    options |= {"seed": seed, "holidays": holidays, "delivery_days": delivery_days}
    if by:
        histories = read_histories(file, _names(by), **reading)
        return _plan_each(histories, out or _default_folder(f"by {by}"), file, options, as_json)
    history = read_history(file, **reading)
    from perishgym.planning import plans

    folder = out or _default_folder(history.title)
    _check_folder(folder, plans.FILES, file, deliveries)
    made = plans.plan(history, **options)
    files = [str(path) for path in made.save(folder)]
    # The text begins with the alerts.
    shared.warn(made.warnings[0 if as_json else len(made.alerts) :] + made.advice.warnings)
    return show(as_json, made.summary() | {"files": files}, f"{made}\n\nWrote {', '.join(files)}.")


def _default_folder(name: str) -> Path:
    return Path("plan-" + re.sub(r"\W+", "-", name.lower()).strip("-")[:40])


def _check_folder(folder: Path, names: Iterable[str], *inputs: Path | None) -> None:
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"--out names a folder, and {folder} is a file or lies in one.")
    for name in names if folder.exists() else ():
        check_writable(folder / name, *inputs)


def _plan_each(
    histories: Any, folder: Path, file: Path, options: dict[str, Any], as_json: bool
) -> None:
    from perishgym.planning import plans, series
    from perishgym.planning.reports.summary import grouped, overview

    _check_folder(folder, series.FILES, file, options["deliveries"])
    for name in histories:
        _check_folder(folder / series.folder_name(name), plans.FILES, file, options["deliveries"])
    rows = series.plan_each(histories, folder, **options)
    shared.warn(
        f"{row['series']} was not planned. {row['problem']}" for row in rows if row["problem"]
    )
    for key in ("alerts", "warnings"):
        shared.warn(f"{names}: {message}" for names, message in grouped(rows, key))
    files = [str(folder / name) for name in series.FILES]
    text = f"{overview(rows).text()}\n\nWrote {', '.join(files)}, and a folder for each series."
    show(as_json, {"series": rows, "files": files}, text)


@app.command()
def order(
    context: typer.Context,
    policy: Annotated[Path, Argument(help="A plan's folder or plan.json; or a saved policy.")],
    stock: Annotated[str, Option(help="Units on hand by age, freshest first: 3,0,2")] = "",
    in_transit: Annotated[str, Option(help="Orders still on their way, newest first.")] = "",
    history: Annotated[Path | None, Option(help="For a plan: the demand up to yesterday.")] = None,
    date: Annotated[
        str | None, Option(help="For a plan: today, if it does not follow that.")
    ] = None,
    weekday: Annotated[str | None, Option(help="For a policy: today, as mon, tue, …")] = None,
    period: Annotated[int | None, Option(help="For a finite horizon: the period, from 0.")] = None,
    missing: Annotated[str | None, Option(help="Days without a row: skip, or zero.")] = None,
    sold_out: SoldOut = None,
    time_zone: TimeZone = None,
    duplicates: Duplicates = None,
    voided: Voided = None,
    first_date: FirstDate = None,
    closed: Closed = None,
    ignore: Ignore = None,
    trust: Trust = None,
    as_json: Json = False,
) -> None:
    """Print today's order, in units."""
    from perishgym.planning.screening.dates import weekday_number

    settling = _given(context, (*_MARKS, *_SETTLING))
    amounts = (
        shared.parse_numbers("--stock", stock),
        shared.parse_numbers("--in-transit", in_transit),
    )
    if policy.is_dir() or policy.suffix.lower() == ".json":
        from perishgym.planning.advice import advise

        if history is None or weekday or period is not None:
            raise InputError("A plan needs --history, and takes today from that or from --date.")
        advice = advise(policy, history, *amounts, date=date, **settling)
        shared.warn(advice.warnings)
        more = ", and more is due today" * bool(advice.further_orders)
        text = f"{advice.order}\nOrder of {advice.date}{more}. {advice.why}"
        return show(as_json, asdict(advice), text)
    if history or date or settling:
        raise InputError(f"{policy} is a fixed table, and would ignore a history. Give plan.json.")
    from perishgym.planning.exact_table.lookup import (
        closure_warnings,
        order_units,
        pack_size,
        todays_state,
    )

    loaded = shared.load_policy(policy)
    day = None if weekday is None else weekday_number(weekday)
    units = order_units(
        loaded, todays_state(loaded, period if loaded.model.terminates else day, *amounts)
    )
    text = ",".join(map(str, units.reshape(-1).tolist()))
    shared.warn(warnings := closure_warnings(loaded, day))
    document = {"order": units.tolist(), "pack_size": pack_size(loaded)}
    return show(as_json, document | ({"warnings": warnings} if warnings else {}), text)
