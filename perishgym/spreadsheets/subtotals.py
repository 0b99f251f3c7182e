"""Rows that add up others. A label alone does not tell, since products have names such as "Total"
and "Total Greek yogurt": the amounts must agree."""

import re

import numpy as np
import pandas as pd

from perishgym.spreadsheets.roles import worded_cells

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
# Each level of totals counts a day's sales once more, so it is a simple share of the day's rows.
_SHARES = (1 / 2, 1 / 3, 2 / 3, 1 / 4, 3 / 4)


def _are_totals(rows: pd.Series, dates: pd.Series, amounts: pd.Series) -> bool:
    """Whether on most of their days these rows make up the same simple share of all."""
    sums = amounts[rows].groupby(dates[rows]).sum().loc[lambda sums: sums != 0]
    shares = sums / amounts.groupby(dates).sum().reindex(sums.index)
    # Any rows keep their share while sales are constant, so then only a few that make half count.
    possible = _SHARES if sums.nunique() >= 3 else _SHARES[: int(rows.mean() < 0.5)]
    return len(sums) >= 3 and any(
        np.isclose(shares, share, rtol=0.005).mean() >= 0.8 for share in possible
    )


def _unlabelled(dates: pd.Series, amounts: pd.Series) -> pd.Series:
    """Each day's largest row, if that is nearly always the sum of two or more others."""
    by_day = amounts.where(amounts > 0).groupby(dates)
    days = by_day.agg(["min", "max", "sum", "count"]).query("count >= 3")
    agree = days[np.isclose(2 * days["max"], days["sum"])]
    unsteady = (agree["min"] / agree["max"]).round(6).nunique() >= 5  # unlike fixed proportions
    if len(agree) < 0.9 * len(days) or not unsteady:
        return pd.Series(False, dates.index)
    total = by_day.transform("sum")
    largest = (by_day.transform("count") > 1) & np.isclose(2 * amounts, total)
    return largest & ~dates.where(largest).duplicated(keep="last")


def subtotals(
    table: pd.DataFrame, dates: pd.Series, amounts: pd.Series | None, unlabelled: bool
) -> pd.Series:
    """Which rows are totals, by their labels in `table`; or, if `unlabelled`, without any."""
    found, labelled = pd.Series(False, table.index), []
    for _, column in table.items():
        labels = worded_cells(column)
        totals = [cell for cell, words in labels.items() if re.search(rf"\b({_TOTAL})\b", words)]
        bare = [cell for cell in totals if _BARE_TOTAL.fullmatch(labels[cell])]
        everything = [cell for cell, words in labels.items() if re.match(rf"({_ALL})\b", words)]
        labelled.append((column, bare, totals, everything))
        if totals:
            found |= column.isin(totals) & dates.isna()
    for column, bare, *_ in labelled:
        if not bare:
            continue
        rows, others = column.isin(bare) & ~found, ~column.isin(bare) & ~found
        # Where only the total was kept of a day, it is that day's demand.
        longer = column.isin([cell for cell in bare if re.search("(?i)week|month|woche", cell)])
        rows &= dates.isin(dates[others]) | longer
        parts = others & dates.isin(dates[rows])
        if amounts is None or not 0 < amounts[rows].sum() < 0.9 * amounts[parts].sum():
            found |= rows
    if amounts is None or not (dates.duplicated().any() or dates.hasnans):
        return found
    rest, days = amounts.mask(found), dates.ffill()
    for column, _, totals, everything in labelled:
        for values in filter(None, (totals, everything, [""])):
            rows = column.isin(values)
            if (
                rows.any()
                and (values != [""] or rows.mean() < 0.5)
                and _are_totals(rows, days, rest)
            ):
                found |= rows & days.isin(days[~rows])
    return _unlabelled(dates, amounts) if unlabelled and not found.any() else found
