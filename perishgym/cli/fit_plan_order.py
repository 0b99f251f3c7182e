"""The commands for your own data: `fit`, `plan` and `order`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from perishgym.cli import shared
from perishgym.cli.shared import Json, Seed, app, show
from perishgym.envs.rendering import WEEKDAYS
from perishgym.errors import InputError, check_name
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

_READING = (
    "column",
    "date_column",
    "date_order",
    "decimal",
    "missing",
    "count_rows",
    "sheet",
    "encoding",
)
_TERMS = ("shelf_life", "lead_time", "issuing", "shortage_cost", "waste_cost", "holding_cost")
_TERMS_AND_ORDERING = (*_TERMS, "order_cost", "fixed_cost")


def _history_and_terms(context: typer.Context) -> tuple[Any, dict[str, Any]]:
    from perishgym.spreadsheets.columns import read_history

    given = context.params
    history = read_history(given["file"], **{name: given[name] for name in _READING})
    return history, {name: given[name] for name in _TERMS_AND_ORDERING}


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
    as_json: Json = False,
) -> None:
    """Fit demand by weekday, and the life left on arrival, to your history."""
    from perishgym.planning import fitting

    if out and not is_model_file(check_writable(out, file, deliveries)):
        raise InputError(f"--out must end in .toml, so that other commands know it, not {out}.")
    history, terms = _history_and_terms(context)
    fitted = fitting.fit(history, deliveries)
    shared.warn(history.warnings)
    if out:
        fitted.save(out, **terms)
        shared.warn([f"Wrote {out}. Check its shelf life, lead time and costs."])
    show(as_json, fitted.summary(), fitted)


@app.command()
def plan(
    context: typer.Context,
    file: File,
    shelf_life: ShelfLife,
    lead_time: LeadTime,
    shortage_cost: ShortageCost,
    waste_cost: WasteCost,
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
    date_column: DateColumn = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    missing: Missing = "skip",
    count_rows: CountRows = False,
    sheet: Sheet = None,
    encoding: Encoding = None,
    as_json: Json = False,
) -> None:
    """Fit your history, solve it exactly, backtest, and write an order table and a report."""
    history, terms = _history_and_terms(context)
    from perishgym.planning import plans

    folder = out or Path("plan-" + re.sub(r"\W+", "-", history.column.lower()).strip("-")[:40])
    if any(path.is_file() for path in (folder, *folder.parents)):
        raise InputError(f"--out names a folder, and {folder} is a file or lies in one.")
    for name in plans.FILES if folder.exists() else ():
        check_writable(folder / name, file, deliveries)
    made = plans.plan(
        history,
        deliveries=deliveries,
        test_share=test_share,
        pack_size=pack_size,
        seed=seed,
        **terms,
    )
    files = [str(path) for path in made.save(folder)]
    shared.warn(made.warnings)
    show(as_json, made.summary() | {"files": files}, f"{made}\n\nWrote {', '.join(files)}.")


def _weekday_number(name: str) -> int:
    days = [day.lower() for day in WEEKDAYS]
    typed = name.strip().lower()
    matches = [day for day in days if len(typed) > 1 and day.startswith(typed)]
    return days.index(matches[0] if matches else check_name("weekday", name, days))


@app.command()
def order(
    policy: Annotated[Path, Argument(help="A saved policy, such as the policy.npz of a plan.")],
    stock: Annotated[str, Option(help="Units on hand by age, freshest first: 3,0,2")] = "",
    in_transit: Annotated[str, Option(help="Orders still on their way, newest first.")] = "",
    weekday: Annotated[str | None, Option(help="Today: mon, tue, …")] = None,
    period: Annotated[int | None, Option(help="For a finite horizon: the period, from 0.")] = None,
    as_json: Json = False,
) -> None:
    """Print today's order, in units."""
    from perishgym.planning.orders import order_units, pack_size, todays_state

    loaded = shared.load_policy(policy)
    day = None if weekday is None else _weekday_number(weekday)
    amounts = (
        shared.parse_numbers("--stock", stock),
        shared.parse_numbers("--in-transit", in_transit),
    )
    units = order_units(
        loaded, todays_state(loaded, period if loaded.model.terminates else day, *amounts)
    )
    text = ",".join(map(str, units.reshape(-1).tolist()))
    show(as_json, {"order": units.tolist(), "pack_size": pack_size(loaded)}, text)
