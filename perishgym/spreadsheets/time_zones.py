"""From timestamps in UTC to the days of the shop."""

import re
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from perishgym.errors import InputError, check_name
from perishgym.spreadsheets.sheets import simplified

_CLOCK = re.compile(
    r"(?i)(\d\d?):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?\s*"
    r"\(?(z|utc|gmt)?\s*(?:([-+])(\d\d?):?(\d\d)?)?\)?(?:\s*[(\[].*|\s+[a-z]{3,4})?$"
)
UNIX_TIME = r"1\d{9}(\d{3}|\.\d+)?"  # in seconds or milliseconds, from 2001 to 2033
_NIGHT = 4  # so many hours of the day without any sale show that a shop closes
_ADVICE = "Name the shop's zone, as in --time-zone America/Chicago, or say --time-zone UTC."


def unix_timestamps(cells: pd.Series) -> pd.Series:
    """Unix times as timestamps in UTC. Other cells stay."""
    unix, written = cells.str.fullmatch(UNIX_TIME).astype(bool), cells.copy()
    seconds = np.array([int(cell[:10]) for cell in cells[unix]], "datetime64[s]")
    written[unix] = np.datetime_as_string(seconds, timezone="UTC")
    return written


def _clock(cell: str, in_utc: bool) -> tuple[float, float]:
    """The time of day and its offset from UTC, in hours. NaN for what the cell does not say."""
    if not (found := _CLOCK.search(cell[-80:])):
        return np.nan, np.nan
    hour, minute, second, half, utc, sign, hours, minutes = found.groups(default="")
    time = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    offset = int(hours or 0) + int(minutes or 0) / 60 if sign or utc or in_utc else np.nan
    return time + int(minute) / 60 + int(second or 0) / 3600, -offset if sign == "-" else offset


def _open_at_midnight(times: pd.Series) -> bool:
    """Whether the longest pause in the day's sales is a night that does not hold midnight."""
    busy = np.unique(times.astype(int))
    night = np.diff(busy).max(initial=0) - 1
    return bool(night >= _NIGHT and night > 23 - busy[-1] + busy[0])


def local_days(
    name: str, header: str, cells: pd.Series, dates: pd.Series, zone: str | None
) -> tuple[pd.Series, list[str]]:
    """The days in `zone` of timestamps whose days as written are `dates`, and any warning."""
    if zone is not None:
        zones = {known.casefold(): known for known in available_timezones()}
        zone = zones.get(str(zone).casefold()) or check_name("--time-zone", zone, zones.values())
    in_utc = bool(re.search(r"\b(utc|gmt)\b(?! ?[-+]\d)|[a-z]utc$", simplified(header)))
    codes, values = pd.factorize(cells)
    if not (zone or in_utc or re.search(r"(?im)(\dz|utc|gmt|[-+]00)[:0)]*$", "\n".join(values))):
        return dates, []
    clocks = np.array([_clock(value, in_utc) for value in values]).reshape(-1, 2)[codes]
    times, offsets = (pd.Series(column, cells.index) for column in clocks.T)
    zoned = offsets.notna() & dates.notna()
    if not times[zoned].any():  # databases write a plain date as midnight
        unused = f"{header!r} has no times of day with a zone, so --time-zone changed nothing."
        return dates, [unused] * (zone is not None)
    if zone is not None:
        moments = dates + pd.to_timedelta(((times - offsets) * 3600).round(), "s")
        local = moments.dt.tz_localize("UTC").dt.tz_convert(ZoneInfo(zone)).dt.tz_localize(None)
        return local.dt.normalize().astype(dates.dtype).where(zoned, dates), []
    if offsets[zoned].any():  # local times, as Britain's are, which equal UTC in winter
        return dates, []
    if _open_at_midnight(times[zoned]):
        raise InputError(
            f"The times in {name} are in UTC, where midnight falls within the opening hours. "
            + _ADVICE
        )
    return dates, [f"The times are in UTC, so each day ends at midnight UTC. {_ADVICE}"]
