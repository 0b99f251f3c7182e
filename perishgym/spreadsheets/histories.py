"""A demand history, from daily totals, a list of transactions, or a table of many products."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.models.fields import choice, optional
from perishgym.models.layout import WEEKDAYS
from perishgym.spreadsheets import calendars, cells, extra_rows, roles
from perishgym.spreadsheets.calendars import examples
from perishgym.spreadsheets.dates import read_dates
from perishgym.spreadsheets.picking import comparable, long_form, picked_rows
from perishgym.spreadsheets.sheets import read_sheet
from perishgym.spreadsheets.subtotals import subtotals
from perishgym.system.storage import PathLike

_SHORT_HISTORY = 16 * 7
_MOST_CATEGORIES = 12


@dataclass(frozen=True)
class History:
    """What `read_history` returns.

    Attributes:
        column: the name of the demand's column.
        demand: one entry for each calendar day, or each period, and NaN where it is unknown.
        missing_days: how many had no row.
        empty_cells: how many cells of the column were empty, and so unknown.
        warnings: what the reader left out, added up or assumed.
        period: "day", "week" or "month".
        unit: what fractional demand is counted in; 1 for whole units.
        closed: the weekdays, from 0, that never have a row.
        known: the columns that are known ahead, as numbers. They may go on after `demand`.
        sold_out: the days on which demand was at least the entry, or None.
        options: the keywords with which `read_history` reads a later file in the same way.
    """

    column: str
    demand: pd.Series
    missing_days: int
    empty_cells: int
    warnings: list[str]
    period: str = "day"
    unit: float = 1
    closed: tuple[int, ...] = ()
    known: pd.DataFrame = field(default_factory=pd.DataFrame)
    sold_out: pd.Series | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """The series' name, from its column and the values that picked its rows."""
        picked = [" or ".join(values) for values in self.options.get("where", {}).values()]
        return f"{', '.join(picked)} ({self.column})" if picked else self.column


class _Source:
    """A file whose columns have been found. `options` are those of `read_history`."""

    def __init__(self, path: PathLike, options: dict[str, Any]):
        optional(choice("dmy", "mdy", "ymd"))("date_order", options["date_order"])
        optional(choice(".", ","))("decimal", options["decimal"])
        optional(choice(*calendars.PERIODS))("period", options["period"])
        choice("skip", "zero")("missing", options["missing"])
        for name in ("duplicates", "voided"):
            optional(choice("drop", "keep"))(name, options[name])
        self.options, column = options, options["column"]
        sheet = read_sheet(
            path, sheet=options["sheet"], encoding=options["encoding"], column=column
        )
        sheet, self.dating, self.dates = read_dates(long_form(sheet, options), options)
        self.sheet, self.when = sheet, self.dating[0]
        self.known = [sheet.find(name) for name in options["known"]]
        self.sold_out = [sheet.find(name) for name in [options["sold_out"]] if name]
        self.amounts, spoken_for = None, self.known + self.sold_out + self.dating
        if column is not None and not options["count_rows"]:
            self.amounts = sheet.find(column)
        elif sheet.wide:
            self.amounts = sheet.cells.columns[-1]
        elif not options["count_rows"]:
            spoken_for += [sheet.find(name) for name in options["where"]]
            free = replace(
                sheet, cells=sheet.cells.drop(columns=[i for i in spoken_for if i != self.when])
            )
            self.amounts = roles.demand_column(free, self.when, self.dates, options["decimal"])
        if self.amounts == self.when:
            raise InputError(f"{column!r} holds the dates. --column names the demand.")
        if self.amounts in self.known + self.sold_out:
            raise InputError(
                f"{sheet.header[self.amounts]!r} is the demand, which is not known ahead."
            )
        self.name = "rows" if self.amounts is None else sheet.header[self.amounts]
        self.decimal = options["decimal"]
        if self.amounts is not None and self.decimal is None:
            self.decimal = cells.decimal_mark(self._where(self.amounts), sheet.cells[self.amounts])
        self._find_extra_rows()

    def _find_extra_rows(self) -> None:
        """Removes subtotals, and notes the rows that only the user can rule on."""
        sheet, values = self.sheet, None
        if self.amounts is not None:
            values = cells.readable_amounts(sheet.cells[self.amounts], self.decimal)
        asked_for = [sheet.find(name) for name, wanted in self.options["where"].items() if wanted]
        labels = [i for i in sheet.cells if i != self.amounts and i not in asked_for]
        totals = subtotals(sheet.cells[labels], self.dates, values, not self.options["where"])
        if totals.any():
            rows = sheet.cells.index[totals]
            note = f"Subtotals ({len(rows):,} rows: {examples(rows)}) were not added again."
            sheet = replace(sheet, cells=sheet.cells[~totals], notes=[*sheet.notes, note])
            self.dates, values = self.dates[~totals], None if values is None else values[~totals]
        self.sheet, self.values, rows = sheet, values, sheet.cells.index
        self.copies = extra_rows.pasted_twice(sheet, self.dates, values, self._no_keys)
        self.doubtful = [
            ("duplicates", "that repeat others, as if pasted twice", rows[self.copies])
        ]
        labels = [i for i in labels if i not in self._no_keys]
        for mark, marked in extra_rows.voided(sheet, labels, self.lists_transactions):
            self.doubtful.append(("voided", mark, rows[marked]))

    def _where(self, column: int) -> str:
        return f"{self.sheet.name}, column {self.sheet.header[column]!r}"

    @property
    def _no_keys(self) -> list[int]:
        amounts = [] if self.amounts is None else [self.amounts]
        return self.dating + amounts + self.known + self.sold_out

    def _keys(self, dates: pd.Series) -> list[int]:
        if self.amounts is None:
            return []
        dates = dates[~self.copies.loc[dates.index]]
        keys = roles.key_columns(self.sheet, dates, self._no_keys)
        if self.sheet.wide and not keys and dates.duplicated().any():  # its rows are never sales
            table = self.sheet.cells.loc[dates.index].drop(columns=self._no_keys)
            return [i for i in table if table[i].nunique() > 1][:1]
        return keys

    @cached_property
    def lists_transactions(self) -> bool:
        if self.sheet.wide:
            return False
        dates = self.dates[~self.copies].dropna()
        timed = roles.lists_times(self.sheet.cells[self.when])
        several = self.amounts is None or timed or dates.duplicated().mean() >= 0.1
        return several and not self._keys(dates)

    def _counted(self, rows: pd.Index, notes: list[str]) -> pd.Index:
        """The rows without the copies and voided sales that are to be dropped."""
        kept = rows
        for option, what, marked in self.doubtful:
            answer, found = self.options[option], kept[kept.isin(marked)]
            if answer == "keep" or found.empty:
                continue
            first, last = (f"{day}"[:10] for day in self.dates.loc[found].agg(["min", "max"]))
            days = first if first == last else f"{first} to {last}"
            said = f"Rows {what} ({len(found):,} of {days}: {examples(found)})"
            if option == "voided" and self.values is not None and (self.values[found] <= 0).all():
                notes.append(f"{said} are zero or negative, so they add no demand.")
            elif answer == "drop":
                kept = kept[~kept.isin(found)]
                notes.append(f"{said} were left out, as asked.")
            else:
                notes.append(
                    f"{said} count as demand. --{option} drop leaves them out, and --{option} keep "
                    "confirms them."
                )
        if kept.empty:
            raise InputError(f"{self.sheet.name} has no rows left. {' '.join(notes[-1:])}")
        return kept

    def _totals(self, rows: pd.Index, dates: pd.Series, notes: list[str]) -> tuple[pd.Series, int]:
        """The demand on each date that has a row, and the number of unknown cells."""
        if self.amounts is None:
            return dates.groupby(dates).size().astype(float), 0
        texts, where = self.sheet.cells.loc[rows, self.amounts], self._where(self.amounts)
        amounts = cells.parse_amounts(where, texts, self.decimal, signed=True)
        netted = self.lists_transactions | dates.duplicated(keep=False)
        if (alone := (amounts < 0) & ~netted).any():
            cells.refuse_cells(where, texts, alone, "is negative")
        totals, returns = amounts.groupby(dates).sum().round(9), amounts[amounts < 0]
        if len(returns):
            beyond = f" {(totals < 0).sum():,} days with more returned than sold count as zero."
            notes.append(
                f"{len(returns):,} returns ({-returns.sum():,g} units, in rows "
                f"{examples(returns.index)}) were netted within their days."
                + beyond
                * bool((totals < 0).any())
            )
        empty = amounts.isna()
        if empty.any():
            fate = "they count as no sale" if self.lists_transactions else "their days are left out"
            fate += ". If they had no demand, say --missing zero" * self.sheet.wide
            notes.append(f"{empty.sum():,} empty cells (rows {examples(rows[empty])}): {fate}.")
        if empty.all():
            raise InputError(f"{self.sheet.name} has no demand in the column {self.name!r}.")
        empty &= not self.lists_transactions
        return totals.clip(lower=0).mask(empty.groupby(dates).any()), int(empty.sum())

    def _check_mixing(self, dates: pd.Series, notes: list[str]) -> None:
        if self.options["add_up"]:
            return
        sheet = self.sheet
        if not self.lists_transactions and (keys := self._keys(dates)):
            name, first = sheet.header[keys[0]], sheet.cells.loc[dates.index[0], keys[0]]
            raise InputError(
                f"{sheet.name} has one row for each date and "
                f"{' and '.join(sheet.header[i] for i in keys)}. Pick one with --where "
                f"{f'{name}={first}'!r}, plan each with `plan --by {name!r}`, or add them all up "
                "with --add-up."
            )
        for i in sheet.cells.columns.difference([self.amounts or self.when]):
            if (
                roles.kind_of(sheet.header[i]) == "product"
                and (count := sheet.cells.loc[dates.index, i].nunique()) > 1
            ):
                notes.append(
                    f"The rows of {count:,} values of {sheet.header[i]!r} were added up. --where "
                    "picks one, and `plan --by` takes each in turn."
                )

    def _ahead(self, column: int, rows: pd.Index) -> pd.DataFrame:
        """A column that is known ahead, as flags or as a number."""
        texts, name = self.sheet.cells.loc[rows, column], self.sheet.header[column]
        if (flags := cells.parse_flags(texts)).notna().all():
            return flags.to_frame(name)
        if all(map(cells.looks_like_number, texts[flags.isna()].unique()[:200])):
            numbers = cells.parse_amounts(self._where(column), texts, self.options["decimal"], True)
            return numbers.to_frame(name)
        words = comparable(texts).where(flags != 0)
        if words.nunique() > _MOST_CATEGORIES:  # such as the names of holidays
            return words.notna().astype(float).to_frame(name)
        return pd.get_dummies(words, prefix=name, prefix_sep="=", dtype=float)

    def _sold_out(self, rows: pd.Index) -> pd.Series:
        texts = self.sheet.cells.loc[rows, self.sold_out[0]]
        if (flags := cells.parse_flags(texts)).isna().any():
            problem = "is neither yes (1, true, x) nor no (0, false, empty)"
            cells.refuse_cells(self._where(self.sold_out[0]), texts, flags.isna(), problem)
        return flags

    def history(self, rows: pd.Index, where: Mapping[str, Sequence[str]]) -> History:
        options, notes = self.options, list(self.sheet.notes)
        rows = self._counted(rows, notes)
        dates = cells.check_dates(
            self._where(self.when), self.sheet.cells.loc[rows, self.when], self.dates.loc[rows]
        )
        self._check_mixing(dates, notes)
        totals, empty_cells = self._totals(rows, dates, notes)
        if len(totals) < len(rows):
            notes.append(f"{len(rows):,} rows were added up into {len(totals):,} daily totals.")
            repeated = dates[dates.duplicated() & ~self.copies.loc[rows]].dt.date.unique()
            if 0 < len(repeated) < 0.1 * len(totals) and not self.lists_transactions:
                notes[-1] += f" Only {examples(repeated)} had several: check that none is a repeat."
        if self.lists_transactions:  # other rows show that the till was open
            open_days = pd.DatetimeIndex(self.dates.dropna().unique())
            totals = totals.reindex(
                open_days[open_days >= totals.index[0]].sort_values(), fill_value=0
            )
        found, period = calendars.spacing(totals.index), options["period"] or "day"
        calendars.check_spacing(self.sheet.name, found, options["period"])
        given, closed = found if period != "day" else "day", tuple[int, ...]()
        if given == "day":
            closed = calendars.closed_weekdays(totals.index)
        else:
            margin = pd.Timedelta(days=3 * (period == "week"))  # a holiday may move a week's row
            places = calendars.labels(totals.index + margin, period, totals.index[0])
            totals = totals.groupby(places).sum(min_count=1)
        calendar = calendars.calendar(totals.index[0], given, end=totals.index[-1])
        shut = calendar[calendar.day_of_week.isin(closed)]
        absent = calendar.difference(totals.index).difference(shut)
        demand = totals.reindex(calendar, fill_value=0 if options["missing"] == "zero" else np.nan)
        demand[shut] = 0
        if given != period:
            demand = calendars.whole_periods(demand, period)
        if not demand.notna().any():
            raise InputError(
                f"{self.sheet.name} has no whole {period} of demand in the column {self.name!r}."
            )
        if self.known:  # rows for days to come are not history
            demand = demand[: demand.last_valid_index()]
        places = calendars.labels(
            dates + pd.Timedelta(days=3 * (given == "week")), period, demand.index[0]
        )
        known = pd.DataFrame()
        if self.known:
            known = (
                pd.concat([self._ahead(i, rows) for i in self.known], axis=1).groupby(places).mean()
            )
        sold_out = None
        if self.sold_out:
            sold_out = (
                self._sold_out(rows).groupby(places).max().reindex(demand.index).gt(0)
                & demand.notna()
            )
        unit = calendars.suitable_unit(demand)
        history = History(
            self.name,
            demand,
            len(absent),
            empty_cells,
            notes,
            period,
            unit,
            closed if period == "day" else (),
            known,
            sold_out,
            options | {"where": dict(where), "column": None if self.amounts is None else self.name},
        )
        if len(absent):
            fate = "are left out. If they had no demand, say --missing zero"
            fate = "count as zero, as asked" if options["missing"] == "zero" else fate
            notes.append(f"{len(absent):,} missing {given}s ({examples(absent.date)}) {fate}.")
        notes += _cautions(history, closed)
        return history


def _cautions(history: History, closed: tuple[int, ...]) -> Iterator[str]:
    if closed:
        names = " or ".join(WEEKDAYS[day] for day in closed)
        yield f"No {names} has a row, so those days count as closed: no demand, and stock ages."
    if history.unit < 1:
        yield f"Demand is fractional, so orders come in steps of {history.unit:g}."
    if history.period == "day" and history.demand.count() < _SHORT_HISTORY:
        yield (
            f"The history is short: {history.demand.count()} days. With fewer than "
            f"{_SHORT_HISTORY}, each weekday's demand is only roughly known."
        )
    if history.sold_out is None:
        yield (
            "If these are sales, they understate demand on sold-out days, and so will the fit. "
            "--sold-out names a column that marks such days."
        )


def _listed(values: Any) -> list[str]:
    return [str(value) for value in (values if isinstance(values, list | tuple) else [values])]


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
    where: Mapping[str, Any] | None = None,
    add_up: bool = False,
    period: str | None = None,
    known: Sequence[str] = (),
    sold_out: str | None = None,
    time_zone: str | None = None,
    duplicates: str | None = None,
    voided: str | None = None,
    first_date: str | None = None,
) -> History:
    """Read dated demand, as daily totals or as one row for each transaction.

    Each keyword is the command line's option of that name. Most are needed only where the file is
    ambiguous, and an error then names the one to give.

    Args:
        path: a CSV, TSV or Excel file.
        column: the header of the demand.
        date_column: the header of the dates; or three with commas, for year, month and day.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
        decimal: the decimal mark, "." or ",".
        missing: days without a row are unknown with "skip", and have no demand with "zero".
        count_rows: count each row as one unit.
        sheet: the name of a workbook's sheet.
        encoding: the text's encoding, such as "cp1252".
        where: maps a column to the value, or the list of values, that picks its rows.
        add_up: add up the rows of several products or stores.
        period: "day", "week" or "month", as the unit of time.
        known: columns that are known ahead and help the forecast, such as promotions.
        sold_out: a column that marks the days on which stock ran out.
        time_zone: the shop's zone, such as "Europe/Berlin", for times that are given in UTC.
        duplicates: "drop" or "keep" the rows that seem pasted twice.
        voided: "drop" or "keep" the rows that are marked as voided or refunded.
        first_date: the date of the first day, where a wide table only numbers its days.

    Returns:
        A `History`, with the demand by date and the reader's warnings.
    """
    source = _Source(path, _options(locals()))
    where = source.options["where"]
    return source.history(picked_rows(source.sheet, where), where)


def _options(given: dict[str, Any]) -> dict[str, Any]:
    where = {name: _listed(values) for name, values in (given["where"] or {}).items()}
    options = {name: value for name, value in given.items() if name != "path"}
    return options | {"where": where, "known": _listed(given["known"])}


def read_histories(path: PathLike, by: Sequence[str], **options: Any) -> dict[str, History | str]:
    """A history for each value of the columns `by`, or the reason why it has none."""
    bound = inspect.signature(read_history).bind(path, **options)
    bound.apply_defaults()
    options = _options(bound.arguments)
    source = _Source(path, options | {"where": {name: [] for name in by} | options["where"]})
    table = source.sheet.cells.loc[
        picked_rows(source.sheet, options["where"]), [source.sheet.find(name) for name in by]
    ]
    histories: dict[str, History | str] = {}
    for _, rows in table.groupby([comparable(column) for _, column in table.items()], sort=False):
        values = [cells.plain_text(value) for value in rows.iloc[0]]
        where = options["where"] | {name: [value] for name, value in zip(by, values, strict=True)}
        name = ", ".join(value or "(empty)" for value in values)
        try:
            histories[name] = source.history(rows.index, where)
        except InputError as error:
            histories[name] = str(error)
    return histories
