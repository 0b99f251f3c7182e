"""The three tables that users bring: a demand history, deliveries, and a forecast."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.models.fields import choice, optional
from perishgym.spreadsheets.cells import (
    looks_like_date,
    looks_like_number,
    parse_amounts,
    parse_dates,
    refuse_cells,
)
from perishgym.spreadsheets.sheets import Sheet, read_sheet, simplified
from perishgym.system.storage import PathLike

_DATE_NAMES = {"date", "day", "datum", "fecha", "data", "timestamp"}
_SHORT_HISTORY = 16 * 7


@dataclass(frozen=True)
class History:
    """`demand` has one entry for each calendar day, and NaN where demand is unknown."""

    column: str
    demand: pd.Series
    missing_days: int
    empty_cells: int
    warnings: list[str]


def _numeric_columns(sheet: Sheet, but: int | None = None) -> list[int]:
    return [i for i in sheet.cells if i != but and sheet.share(i, looks_like_number) >= 0.5]


def _without_row_numbers(sheet: Sheet, columns: list[int]) -> list[int]:
    """A column that only counts its rows, as pandas and R export one, is not data."""

    def counts(i: int) -> bool:
        head = sheet.cells[i].head(50).tolist()
        return any(head == [str(first + n) for n in range(len(head))] for first in (0, 1))

    return [i for i in columns if not counts(i)] or columns


def _date_column(sheet: Sheet, name: str | None) -> int:
    if name is not None:
        return sheet.find(name)
    dated = [i for i in sheet.cells if sheet.share(i, looks_like_date) >= 0.5]
    named = [i for i in sheet.cells if simplified(sheet.header[i]) in _DATE_NAMES]
    return sheet.only(dated or named, "date", "--date-column")


def _examples(items: Any) -> str:
    return ", ".join(map(str, list(items[:3]))) + (", …" if len(items) > 3 else "")


def read_history(
    path: PathLike,
    column: str | None = None,
    *,
    date_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing: str = "skip",
    count_rows: bool = False,
    sheet: str | None = None,
    encoding: str | None = None,
) -> History:
    """Read dated demand, as daily totals or as one row for each transaction."""
    optional(choice("dmy", "mdy", "ymd"))("date_order", date_order)
    optional(choice(".", ","))("decimal", decimal)
    choice("skip", "zero")("missing", missing)
    table = read_sheet(path, sheet=sheet, encoding=encoding, column=column)
    when, warnings = _date_column(table, date_column), list(table.notes)
    dates = parse_dates(f"{path}, column {table.header[when]!r}", table.cells[when], date_order)
    if count_rows:
        name, amounts = "rows", pd.Series(1.0, dates.index)
    else:
        others = [i for i in table.cells if i != when]
        numeric = (
            _without_row_numbers(table, _numeric_columns(table, when)) or others[: len(others) == 1]
        )
        option = (
            "--column" if numeric else "--column, or count each row as a unit with --count-rows"
        )
        index = table.only(numeric, "numeric", option) if column is None else table.find(column)
        if index == when:
            raise InputError(f"{column!r} holds the dates. --column names the demand.")
        name = table.header[index]
        amounts = parse_amounts(f"{path}, column {name!r}", table.cells[index], decimal)

    empty = amounts.isna()
    totals = amounts.groupby(dates).sum().mask(empty.groupby(dates).any())
    calendar = pd.date_range(totals.index[0], totals.index[-1])
    absent = calendar.difference(totals.index)
    demand = totals.reindex(calendar, fill_value=0 if missing == "zero" else np.nan)
    if not demand.notna().any():
        raise InputError(f"{path} has no demand in the column {name!r}.")
    if len(totals) < len(amounts):
        warnings.append(f"{len(amounts):,} rows were added up into {len(totals):,} daily totals.")
    if len(absent):
        fate = (
            "count as zero, as asked"
            if missing == "zero"
            else "are left out. If they had no demand, say --missing zero"
        )
        warnings.append(f"{len(absent):,} missing days ({_examples(absent.date)}) {fate}.")
    if empty.any():
        rows = _examples(amounts.index[empty])
        warnings.append(f"{empty.sum():,} empty cells (rows {rows}): their days are left out.")
    if fractional := int((abs(demand - demand.round()) > 1e-6).sum()):
        warnings.append(f"{fractional:,} daily totals are not whole numbers, and were rounded.")
    if demand.count() < _SHORT_HISTORY:
        warnings.append(
            f"The history is short: {demand.count()} days. With fewer than {_SHORT_HISTORY}, each "
            "weekday's demand is only roughly known."
        )
    warnings.append(
        "If these are sales, they understate demand on sold-out days, and so will the fit."
    )
    return History(name, np.floor(demand + 0.5), len(absent), int(empty.sum()), warnings)


def _named(sheet: Sheet, *words: str, but: tuple[int, ...] = ()) -> list[int]:
    columns = [i for i in sheet.cells if i not in but and sheet.share(i, looks_like_date) < 0.5]
    return [i for i in columns if any(word in simplified(sheet.header[i]) for word in words)]


def _whole_numbers(sheet: Sheet, column: int, least: int, most: int) -> Any:
    where, cells = f"{sheet.name}, column {sheet.header[column]!r}", sheet.cells[column]
    numbers = parse_amounts(where, cells)
    if (bad := ~numbers.between(least, most) | (numbers != numbers.round())).any():
        refuse_cells(where, cells, bad, f"is not a whole number from {least} to {most:,}")
    return numbers.to_numpy(int)


def read_deliveries(path: PathLike) -> tuple[Any, Any, Any]:
    """The order size, the days left on arrival, and the number of such units, for each row."""
    sheet = read_sheet(path)
    life = _named(sheet, "left", "life", "remaining") or _named(sheet, "days")
    sizes = _named(sheet, "size", but=(*life,)) or _named(sheet, "order", but=(*life,))
    counts = _named(sheet, "units", "count", "quantity", but=(*life, *sizes))
    if len(life) != 1 or len(sizes) != 1 or len(counts) > 1:
        raise InputError(
            f"{path} needs one column called order_size and one called days_left, and may have "
            f"one called units. It has {sheet.header}."
        )
    units = _whole_numbers(sheet, counts[0], 0, 10**6) if counts else np.ones(len(sheet.cells), int)
    return _whole_numbers(sheet, sizes[0], 1, 10**6), _whole_numbers(sheet, life[0], 1, 50), units


def read_forecast(path: PathLike) -> list[float]:
    """One mean demand for each period, in the order of the dates or period numbers, if any."""
    sheet = read_sheet(path)
    clocks = _named(sheet, "period", "month", "week") or [
        i for i in sheet.cells if sheet.share(i, looks_like_date) >= 0.5
    ]
    named = _named(sheet, "forecast") or _named(sheet, "demand", "mean")
    clocks = [i for i in clocks if i not in named]
    numeric = _without_row_numbers(sheet, [i for i in _numeric_columns(sheet) if i not in clocks])
    index = sheet.only(named or numeric, "numeric", 'the header "forecast"')
    where, cells = f"{path}, column {sheet.header[index]!r}", sheet.cells[index]
    means = parse_amounts(where, cells)
    if means.isna().any():
        refuse_cells(where, cells, means.isna(), "is empty. Every period needs a forecast")
    if len(clocks) == 1:
        times = sheet.cells[clocks[0]]
        parse = parse_dates if sheet.share(clocks[0], looks_like_date) >= 0.5 else parse_amounts
        order = parse(str(path), times)
        if order.duplicated().any():
            refuse_cells(str(path), times, order.duplicated(), "an earlier row has too")
        means = means[order.sort_values().index]
    return list(means)
