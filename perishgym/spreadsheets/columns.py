"""Tables of deliveries, and forecasts."""

from typing import Any

import numpy as np

from perishgym.errors import InputError
from perishgym.spreadsheets.cells import (
    looks_like_date,
    parse_amounts,
    parse_dates,
    refuse_cells,
)
from perishgym.spreadsheets.roles import numeric_columns, without_row_numbers
from perishgym.spreadsheets.sheets import Sheet, read_sheet, simplified
from perishgym.system.storage import PathLike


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
    numeric = without_row_numbers(sheet, [i for i in numeric_columns(sheet) if i not in clocks])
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
