"""A history as the planner uses it: with its closed days, and without the figures in doubt."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from perishgym.errors import InputError
from perishgym.models.layout import WEEKDAYS
from perishgym.planning.arrays import Flags, Floats
from perishgym.planning.screening import anomalies, closures
from perishgym.planning.screening.dates import Marks
from perishgym.spreadsheets.calendars import calendar, examples, labels
from perishgym.spreadsheets.histories import History

LONGEST_GAP = 366  # periods from the end of the history to today
_LONGEST_PAUSE = 42  # days; zeros that go on for longer are believed
_BY_CHANCE = 0.002  # for one weekday of seven
_NOTICE = 31  # days before a holiday from which it is said to count as closed
_OFTEN_CLOSED = (1224, 1225, 1226, 1231, 101)  # suspects even without --holidays


@dataclass(frozen=True)
class Screened:
    """What `screen` returns. The arrays have an entry for each of `days`.

    Attributes:
        history: the days before today. Demand is 0 on a closed day, and NaN where it is unknown or
            in doubt. Its warnings include the screening's.
        days: the history's days, and those to come.
        closed: the days without demand, orders or deliveries.
        presumed: those of them on which the shop might open after all.
        paused: the runs of zeros that look like a closure, which nobody has confirmed.
        holidays: the number of public holidays in each period, or None.
    """

    history: History
    days: pd.DatetimeIndex
    closed: Flags
    presumed: Flags
    paused: Flags
    holidays: Floats | None

    @property
    def closed_weekdays(self) -> list[int]:
        """Those, from 0, that are closed in every week."""
        always = pd.Series(self.closed).groupby(self.days.day_of_week).all()
        return list(always.index[always].tolist())

    def ordinary(self, stop: int) -> History:
        """The first days, for a model that knows only the weekday: a single closed day says
        nothing about its weekday."""
        demand = self.history.demand.iloc[:stop]
        coming = slice(len(self.history.demand), None)
        opens = demand.index.day_of_week.isin(self.days[coming][~self.closed[coming]].day_of_week)
        return replace(self.history, demand=demand.mask(self.closed[:stop] & opens))


class _Screening:
    """Each step may change `demand`, marks its days, and yields its warnings."""

    def __init__(self, history: History, marks: Marks, days: pd.DatetimeIndex, leave_out: bool):
        self.history, self.days, self.leave_out = history, days, leave_out
        self.demand: Floats = history.demand.reindex(days).to_numpy(float, copy=True)
        self.past = np.asarray(days <= history.demand.last_valid_index())
        self.weekdays = days.day_of_week.to_numpy()
        self.named, self.ignored, self.trusted = (
            marks.days(option, days, history.period) for option in ("closed", "ignore", "trust")
        )
        self.named &= ~marks.days("trust", days, history.period, weekdays=False)  # one open Sunday
        self.closed = self.named | np.isin(self.weekdays, history.closed) & ~self.trusted
        self.presumed, self.paused = np.zeros((2, len(days)), bool)
        self.fate = "left out" if leave_out else "counted here, but left out of a plan"

    def obey_marks(self) -> Iterator[str]:
        if (lost := self.named & (self.demand > 0)).any():
            dates = examples(self.days[lost].date)
            yield f"--closed names days that have sales ({dates}). Those sales are left out."
        self.demand[self.closed | self.ignored] = np.nan

    def _presume(self, days: Flags) -> Flags:
        days = days & ~(self.closed | self.trusted | (self.demand > 0))
        self.presumed |= days
        self.closed |= days
        return days

    def find_closed_weekdays(self) -> Iterator[str]:
        sold = (self.demand > 0) | self.ignored
        for weekday, since in closures.closed_weekdays(sold[self.past], self.weekdays[self.past]):
            own, name = self.weekdays == weekday, WEEKDAYS[weekday]
            if not self._presume(own & (self.days >= self.days[since]))[~self.past].any():
                continue
            if not sold[own].any():
                self.presumed &= ~own
            yield (
                f"{name}s have had {'next to ' * bool(sold[since::7].any())}no sales since "
                f"{self.days[since].date()}, so they count as closed. Confirm that with --closed "
                f"{name[:3].lower()}, or say --trust {name[:3].lower()} if the shop opens."
            )

    def find_closed_events(self, holidays: pd.Series | None) -> Iterator[str]:
        dates = pd.Series(self.days.month * 100 + self.days.day, self.days)
        events = {"days around New Year": [dates.where(dates.isin(_OFTEN_CLOSED))]}
        if holidays is not None:
            names = holidays.reindex(self.days)
            events["public holidays"] = [names, names.notna().where(names.notna())]
        for name, column in self.history.known.reindex(self.days).items():
            if column.dropna().isin((0, 1)).all():
                rarer = int(column.mean() < 0.5)
                events[f"days with {name} = {rarer}"] = [column.where(column == rarer)]
        for name, groupings in events.items():
            telling = self.past & ~self.closed & ~self.ignored
            found = [closures.closed_events(each, self.demand, telling) for each in groupings]
            coming = self.days[self._presume(np.any(found, 0)) & ~self.past]
            if len(soon := coming[coming <= self.days[self.past.sum() + _NOTICE]].date):
                yield (
                    f"The {name} that never had sales count as closed (next: {examples(soon)}). "
                    f"Confirm that with --closed {soon[0]}, or say --trust {soon[0]} if the shop "
                    "opens."
                )

    def _open_demand(self) -> Floats:
        return np.asarray(np.where(self.closed, np.nan, self.demand)[self.past])

    def find_pauses(self) -> Iterator[str]:
        last = np.flatnonzero(~np.isnan(self._open_demand()))[-1]
        spans = []
        for run in closures.zero_runs(
            np.where(self.trusted[self.past], np.nan, self._open_demand())
        ):
            first, end = self.days[run[[0, -1]]]
            span = f"{first.date()}..{end.date()}"
            if run[-1] == last and (end - first).days >= _LONGEST_PAUSE:
                yield (
                    f"Demand has been zero since {first.date()}, and is taken to have ended. If "
                    f"the shop was closed, say --closed {span}."
                )
            else:
                self.paused[run] = True
                spans.append(span)
        if spans:
            yield (
                f"The zeros of {examples(spans[::-1])} look like a closure, and are {self.fate}. "
                f"Say --closed {spans[-1]} if the shop was closed, or --trust {spans[-1]} if "
                "nobody wanted any."
            )

    def find_anomalies(self) -> Iterator[str]:
        history, demand = self.history, self._open_demand()
        demand[self.paused[self.past]] = np.nan
        last, period = len(demand) - 1, history.period
        cycle = 7 if period == "day" else 1
        doubted = []
        if not self.trusted[last] and anomalies.seems_unfinished(demand, history.unit, cycle):
            date = self.days[last].date()
            yield (
                f"The last {period}, {date}, has only {demand[last]:,.12g} and seems unfinished, "
                f"so it is {self.fate}. If that is today, give `order` --date {date}. If the "
                f"figure is final, say --trust {date}."
            )
            doubted.append(last)
        for day in anomalies.outliers(demand, history.unit).tolist():
            if not self.trusted[day] and day not in doubted:
                date = self.days[day].date()
                yield (
                    f"The demand of {demand[day]:,.12g} on {date} is far outside all others, and "
                    f"is {self.fate}. Correct it, or say --trust {date} if it may happen again, "
                    f"or --ignore {date} if not."
                )
                doubted.append(day)
        if self.leave_out:
            self.demand[doubted] = self.demand[self.paused] = np.nan


def _without_chance_closures(history: History) -> History:
    """A slow seller whose file lists only its sales may lack a weekday by chance."""
    weeks = len(history.demand) / 7
    unlisted = history.missing_days / (weeks * (7 - len(history.closed)))
    if not history.closed or unlisted**weeks < _BY_CHANCE:
        return history
    names = [WEEKDAYS[day] for day in history.closed]
    note = (
        f"No {' or '.join(names)} has a row, which may be chance, so those days count as open. "
        f"If the shop closes, say --closed {','.join(name[:3].lower() for name in names)}."
    )
    others = [each for each in history.warnings if "count as closed" not in each]
    return replace(history, closed=(), warnings=[note, *others])


def screen(
    history: History,
    marks: Marks,
    holidays: str | None = None,
    *,
    today: pd.Timestamp | None = None,
    horizon: int = 0,
    leave_out: bool = True,
) -> Screened:
    """Find the closed days and the doubtful figures of a history.

    Args:
        history: what `read_history` returned.
        marks: what the user said about single days.
        holidays: a country or region.
        today: by default the first open day after the last demand. Later days are not looked at.
        horizon: how many periods an order looks ahead.
        leave_out: whether doubtful figures become unknown and days are presumed closed. Otherwise
            the doubts are only named.
    """
    first, period = history.demand.index[0], history.period
    history = _without_chance_closures(history)
    if today is not None:
        earlier = calendar(first, period, end=today)[:-1]
        history = replace(history, demand=history.demand.reindex(earlier))
    gap = LONGEST_GAP // (1 if period == "day" else 6)
    count = len(history.demand) + gap  # today may lie after a closure, and another may follow it
    days = calendar(first, period, periods=count + gap + 2 * horizon + 7)
    names = closures.public_holidays(holidays, days) if holidays else None
    found = _Screening(history, marks, days, leave_out)
    notes = list(found.obey_marks())
    if np.isnan(found.demand).all() or found.closed[:count][~found.past[:count]].all():
        raise InputError("--closed and --ignore leave no open day, in the history or after it.")
    if period == "day" and leave_out:
        notes += [*found.find_closed_weekdays(), *found.find_closed_events(names)]
    if period == "day":
        notes += found.find_pauses()
    notes += found.find_anomalies()
    end = len(history.demand) if today is not None else (found.past | found.closed).argmin()
    demand = pd.Series(np.where(found.closed, 0, found.demand), days).iloc[:end]
    sold_out = history.sold_out
    if sold_out is not None:
        sold_out = sold_out.reindex(demand.index, fill_value=False) & demand.notna()
    missing = history.demand.reindex(days).isna() & found.past
    explained = missing.any() and (found.closed | found.ignored)[missing].all()
    notes += [note for note in history.warnings if not (explained and "--missing zero" in note)]
    counts = None
    if names is not None:
        periods = labels(names.index, period, first).value_counts()
        counts = periods.reindex(days, fill_value=0).to_numpy(float)
    history = replace(history, demand=demand, sold_out=sold_out, warnings=notes)
    return Screened(history, days, found.closed, found.presumed, found.paused, counts)
