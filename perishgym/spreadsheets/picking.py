"""The rows that `--where` picks, with one row for each date."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from perishgym.errors import InputError, check_name
from perishgym.spreadsheets import cells, wide
from perishgym.spreadsheets.dates import date_columns
from perishgym.spreadsheets.sheets import Sheet, simplified

_STACKED = ("date", "demand")


def comparable(column: pd.Series) -> pd.Series:
    values = column.unique()
    forms = (simplified(cells.plain_text(value)).removesuffix(".0") for value in values)
    return column.map(dict(zip(values, forms, strict=True)))


def picked_rows(sheet: Sheet, where: Mapping[str, Sequence[str]]) -> pd.Index:
    picked = np.ones(len(sheet.cells), bool)
    for name, values in where.items():
        if not values:  # `by` takes each value
            continue
        column = comparable(sheet.cells[sheet.find(name)])
        wanted = comparable(pd.Series(list(values), dtype=object))
        for value in wanted[~wanted.isin(column[picked])]:
            check_name(f"{name} in {sheet.name}", value, column[picked].unique()[:10_000])
        picked &= column.isin(wanted).to_numpy()
    return sheet.cells.index[picked]


def long_form(sheet: Sheet, options: dict[str, Any]) -> Sheet:
    """A wide table's chosen rows, with one row for each date. Any other table stays as it is."""
    dates = wide.dated_columns(sheet.header)
    numbers = {} if dates else wide.numbered_columns(sheet.header)
    if numbers and (options["first_date"] is not None or not date_columns(sheet)):
        dates = numbers
    if not dates or options["date_column"] is not None:
        return sheet
    if options["count_rows"] or simplified(options["column"] or "demand") != "demand":
        raise InputError(
            f"{sheet.name} has one column for each date, so --column and --count-rows do not "
            "apply. Pick a row with --where COLUMN=VALUE."
        )
    if len(dates) == len(sheet.header):  # nothing else tells the series apart
        rows = sheet.cells.index.astype(str)
        table = sheet.cells.copy()
        table[len(dates)] = pd.Series(rows, table.index, dtype=object)
        sheet = replace(sheet, cells=table, header=[*sheet.header, "file row"])
    names = [name for i, name in enumerate(sheet.header) if i not in dates]
    header = [f"{name} (other)" if simplified(name) in _STACKED else name for name in names]
    filled = (sheet.cells.to_numpy() != "").any(axis=0)
    unused = [i for i in dates if not filled[i]]  # closed days, or days to come
    dates = {i: date for i, date in dates.items() if filled[i]}
    if not dates:
        raise InputError(f"{sheet.name} has no rows of data.")
    chosen = sheet.cells.loc[picked_rows(sheet, options["where"])].drop(columns=unused)
    table = wide.stacked(sheet.name, chosen, dates)
    if options["missing"] == "zero":  # a pivot table leaves its cell empty for a missing row
        table[len(names) + 1] = table[len(names) + 1].replace("", "0")
    return Sheet(sheet.name, table, [*header, *_STACKED], sheet.notes, wide=True)
