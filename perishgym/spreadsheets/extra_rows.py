"""Rows that may be no demand: voided sales, and rows that were pasted twice."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from perishgym.spreadsheets.cells import looks_like_number, parse_flags
from perishgym.spreadsheets.roles import key_columns, worded_cells, words_of
from perishgym.spreadsheets.sheets import Sheet

_VOID = (
    r"void(ed)?|cancel(l?ed|l?ation)?|refund(ed)?|storn(o|iert|ierung|ato)|erstatt(et|ung)|"
    r"annul(ee?|ation|lat[oa])|rembours(ee?|ement)|(anul|cancel|reembols|estorn)ad[oa]|reembolso|"
    r"rimbors(o|at[oa])|geannuleerd|terugbetaald"
)
_VOID_WORD = re.compile(rf"(?<!\bno )(?<!\bno[tn] )(?<!partial )(?<!partially )\b({_VOID})\b")
_VOID_STATUS = re.compile(
    rf"((fully|full|post|sale|item|line|order|payment) )?({_VOID}|return(ed)?|revers(ed|al)|"
    r"deleted|failed|declined|retoure?|ruckgabe|devuelt[oa]|devolucion|reso|credit note|gutschrift)"
    r"( (sale|item|line|order|transaction|by .*))?"
)
_FALSE_ALARMS = 1e-3  # the chance that a file's own equal rows line up as a pasted block does
_SHORTEST_BLOCK = 3
_ROW_NUMBERS = r"(?i)column 1|unnamed: 0|index|row|#"


def voided(sheet: Sheet, columns: list[int], transactions: bool) -> Iterator[tuple[str, pd.Series]]:
    """Each mark of a voided or refunded sale, in words, with the rows that have it."""
    for i in columns:
        header, column = sheet.header[i], sheet.cells[i]
        if _VOID_WORD.search(words_of(header)):
            flags = parse_flags(column.replace(["NULL", "null", "NA", "N/A"], ""))
            others = column[flags.isna()].unique()  # dates, reasons or amounts
            summed = not transactions and any(map(looks_like_number, others))
            if not len(others) or ((flags == 0).mean() > 0.5 and not summed):
                yield f"marked in {header!r}", flags != 0
                continue
        is_status = re.search(r"status|state|type?\b|statut|estado|stato", words_of(header))
        for cell, words in worded_cells(column).items():
            if _VOID_STATUS.fullmatch(words) or (is_status and _VOID_WORD.search(words)):
                yield f"marked {cell!r} in {header!r}", column == cell


def _whole_block(kinds: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The places of a pasted block, widened for as long as it agrees with its original."""
    start, end = block[0], block[-1] + 1
    for original in np.flatnonzero(kinds[:start] == kinds[start]):
        if np.array_equal(kinds[original : original + len(block)], kinds[block]):
            shift = start - original
            while start > shift > end - start and kinds[start - 1] == kinds[start - 1 - shift]:
                start -= 1
            while end < min(len(kinds), start + shift) and kinds[end] == kinds[end - shift]:
                end += 1
            break
    return np.arange(start, end)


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
        copies[_whole_block(kinds, block) if 2 * len(block) > len(places) else places] = True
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
    if sheet.wide:  # only a whole row of the file is a copy
        return repeated.groupby(level=0).transform("all")
    if amounts is not None:
        days, sold = dates[~repeated].dropna(), amounts[~repeated]
        keys = sheet.cells.loc[days.index, key_columns(sheet, days, no_keys)]
        # Sales of one unit each are equal by nature. Daily totals are not.
        varied = sold[sold != 0].value_counts().max() < len(sold) / 2
        if varied and not keys.assign(date=days).duplicated().any():
            return repeated
    codes = kinds.to_numpy()
    return pd.Series(_pasted_blocks(codes, 2) | _pasted_blocks(codes, 3), table.index)
