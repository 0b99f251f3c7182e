"""Rows that are no further demand: subtotals, voided sales, and rows that were pasted twice."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from perishgym.spreadsheets.cells import looks_like_number, parse_flags
from perishgym.spreadsheets.roles import key_columns, words_of
from perishgym.spreadsheets.sheets import Sheet

_TOTAL = (
    r"(sub|sous|sotto)?tota(le?s?|al|ux|lt|li)|sum(ma)?|somm[ae]|soma|suma|gesamt|insgesamt|"
    r"\w*summe|(gesamt|teil|tages)?ergebnis|tagestotal|(dag|eind)totaal|i alt|razem|celkem|"
    r"yhteensa|osszesen|toplam|итого|всего|合计|合計|小计|小計"
)
_BESIDE_TOTAL = (
    r"grand|sub|sous|day|daily|s|for|of|the|sales|items|units|general|du|jour|del?|dia|diario|tag|"
    r"week(ly)?|month(ly)?"
)
_BARE_TOTAL = re.compile(rf"(({_BESIDE_TOTAL}) )*({_TOTAL})( ({_BESIDE_TOTAL}))*")
_ALL = r"all|alle|tous|toutes|tod[oa]s|tutti|overall"
_VOID = (
    r"void(ed)?|cancel(l?ed|l?ation)?|refund(ed)?|storn(o|iert|ierung|ato)|erstatt(et|ung)|"
    r"annul(ee?|ation|lat[oa])|rembours(ee?|ement)|(anul|cancel|reembols|estorn)ad[oa]|reembolso|"
    r"rimbors(o|at[oa])|geannuleerd|terugbetaald"
)
_VOID_STATUS = re.compile(
    rf"((fully|full|post|sale|item|line|order|payment) )?({_VOID}|return(ed)?|revers(ed|al)|"
    r"deleted|failed|declined|retoure?|ruckgabe|devuelt[oa]|devolucion|reso|credit note|gutschrift)"
    r"( (sale|item|line|order|transaction|by .*))?"
)
_FALSE_ALARMS = 1e-3  # the chance that a file's own equal rows line up as a pasted block does
_SHORTEST_BLOCK = 3
_ROW_NUMBERS = r"(?i)column 1|unnamed: 0|index|row|#"


def _labels(column: pd.Series) -> dict[str, str]:
    """The words of each distinct cell that has any. Timestamps and numbers have none."""
    worded = re.compile(r"[^\W\d_]{2}").search
    return {cell: words_of(cell) for cell in column.unique() if len(cell) < 80 and worded(cell)}


def _add_up(rows: pd.Series, others: pd.Series, dates: pd.Series, amounts: pd.Series) -> bool:
    """Whether on most of their days these rows equal the sum of the others."""
    sums = amounts[rows].groupby(dates[rows]).sum()
    sums = sums[sums != 0]
    parts = amounts[others].groupby(dates[others]).sum().reindex(sums.index)
    return len(sums) >= 3 and bool(np.isclose(sums, parts, rtol=0.01).mean() >= 0.8)


def subtotals(
    table: pd.DataFrame, columns: list[int], dates: pd.Series, amounts: pd.Series | None
) -> pd.Series:
    """Which rows add up others. A label alone does not tell, since products have names such as
    "Total" and "Total Greek yogurt": the amounts must agree."""
    found = pd.Series(False, table.index)
    labelled = []
    for i in columns:
        labels = _labels(table[i])
        totals = [cell for cell, words in labels.items() if re.search(rf"\b({_TOTAL})\b", words)]
        bare = [cell for cell in totals if _BARE_TOTAL.fullmatch(labels[cell])]
        everything = [cell for cell, words in labels.items() if re.match(rf"({_ALL})\b", words)]
        found |= table[i].isin(totals) & dates.isna()
        labelled.append((table[i], bare, totals, everything))
    for column, bare, *_ in labelled:
        if not (rows := column.isin(bare) & ~found).any():
            continue
        others = ~rows & ~found
        # Where only the total was kept of a day, it is that day's demand.
        longer = column.isin([cell for cell in bare if re.search("(?i)week|month|woche", cell)])
        rows &= dates.isin(dates[others]) | longer
        parts = others & dates.isin(dates[rows])
        if amounts is None or not 0 < amounts[rows].sum() < 0.9 * amounts[parts].sum():
            found |= rows
    for column, _, totals, everything in labelled if amounts is not None else ():
        for values in (totals, everything, [""]):
            rows = column.isin(values) & ~found
            if rows.any() and _add_up(rows, others := ~rows & ~found, dates, amounts):
                found |= rows & dates.isin(dates[others])
    return found


def voided(sheet: Sheet, columns: list[int]) -> Iterator[tuple[str, pd.Series]]:
    """Each mark of a voided or refunded sale, in words, with the rows that have it."""
    for i in columns:
        header, column = sheet.header[i], sheet.cells[i]
        if re.search(rf"(?<!not )(?<!non )\b({_VOID})\b", words_of(header)):
            flags = parse_flags(column.replace(["NULL", "null", "NA", "N/A"], ""))
            if not any(map(looks_like_number, column[flags.isna()].unique())):  # not amounts
                marked = flags != 0  # by a yes, a date or a reason
                if flags.notna().all() or (flags == 0).mean() > 0.5:
                    yield f"marked in {header!r}", marked
                    continue
        for cell, words in _labels(column).items():
            if _VOID_STATUS.fullmatch(words):
                yield f"marked {cell!r} in {header!r}", column == cell


def _pasted_blocks(kinds: np.ndarray, times: int) -> np.ndarray:
    """The later copies in blocks that stand in the file so many times. `kinds` numbers the distinct
    rows in the order of their first appearance.

    Two sales may well be equal. But that one kind of row after another should come in pairs is
    unlikely, by a chance that the rest of the file shows."""
    counts, copies = np.bincount(kinds), np.zeros(len(kinds), bool)
    multiple = counts % times == 0
    later = pd.Series(kinds).groupby(kinds).cumcount().to_numpy() >= counts[kinds] // times
    edges = np.flatnonzero(np.diff(multiple, prepend=False, append=False)).reshape(-1, 2)
    lengths = edges[:, 1] - edges[:, 0]
    chance = (multiple.sum() - lengths + 1) / (len(counts) - lengths + 2)
    unlikely = (lengths >= _SHORTEST_BLOCK) & (len(counts) * chance**lengths < _FALSE_ALARMS)
    for start, end in edges[unlikely]:
        places = np.flatnonzero(later & (kinds >= start) & (kinds < end))
        # Unless the file was sorted since, the copies stand together, and strays are real sales.
        block = max(np.split(places, np.flatnonzero(np.diff(places) > 1) + 1), key=len)
        copies[block if 2 * len(block) > len(places) else places] = True
    return copies


def pasted_twice(
    sheet: Sheet, dates: pd.Series, amounts: pd.Series | None, no_keys: list[int]
) -> pd.Series:
    """Which rows seem to be copies of earlier ones."""
    numbered = re.fullmatch(_ROW_NUMBERS, sheet.header[0]) and sheet.share(0, str.isdigit) == 1
    table = sheet.cells.drop(columns=[0] if numbered and 0 not in no_keys else [])
    kinds = table.groupby(list(table.columns), sort=False).ngroup()
    if not (repeated := kinds.duplicated()).any():
        return repeated
    if amounts is not None:
        days, sold = dates[~repeated].dropna(), amounts[~repeated]
        keys = sheet.cells.loc[days.index, key_columns(sheet, days, no_keys)]
        # Sales of one unit each are equal by nature. Daily totals are not.
        varied = sold[sold != 0].value_counts().max() < len(sold) / 2
        if sheet.wide or (varied and not keys.assign(date=days).duplicated().any()):
            return repeated
    codes = kinds.to_numpy()
    return pd.Series(_pasted_blocks(codes, 2) | _pasted_blocks(codes, 3), table.index)
