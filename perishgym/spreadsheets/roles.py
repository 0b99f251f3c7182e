"""What each column of a history is: the date, the demand, or a key such as the product."""

import re
from itertools import combinations

import pandas as pd

from perishgym.errors import InputError
from perishgym.spreadsheets.cells import has_time, looks_like_date, looks_like_number, parse_amounts
from perishgym.spreadsheets.month_names import unaccented
from perishgym.spreadsheets.sheets import Sheet, simplified

# Each kind of name, as whole words. The first that fits counts.
_NAMES = {
    "money": r"\w*(price|preis|cost|kosten|umsatz|betrag)s?|prix|precio|prezzo|prijs|revenue|"
    r"money|cash|paid|payment|value|profit|margin|tax|vat|discount|tip|fee|gross|subtotal|importe|"
    r"turnover|montant|eur|euros?|usd|dollars?|gbp|chf|[$€£¥]",
    "quantity": r"qty|quantit\w+|cantidad|quantidade|\w*menge|anzahl|aantal|antal|stuck|stk|absatz|"
    r"units?|pieces|pcs|count|cnt|demand|sold|kg|kilos?|kilograms?|lit(re|er)s?|lbs?|weight|"
    r"portions|used|issued|transfused|number of|no of",
    "record": r"receipt\w*|invoice\w*|transaction|trans|txn|ticket\w*|bill|order|bon\w*nr|bon|"
    r"beleg\w*|rechnung\w*|(?<!product )line|row|index",
    "clock": r"year|month|week|weekday|day|hour|hr|minute|time|shift|jahr|monat|woche|stunde|"
    r"uhrzeit|heure|hora|uur",
    "product": r"product\w*|produ[ck]t\w*|produit|item|articles?|artikel\w*|sku|plu|ean|upc|"
    r"barcode|stock ?code|store|shop|branch|outlet|site|filiale|location|dept|department|group|"
    r"\w*gruppe",
    "label": r"id|no|nr|nbr|num|number|\w*nummer|code|ref|#|customer|cashier|till|register|zip|"
    r"temp|temperature|rain\w*|promo\w*|holiday|is|stock|inventory|on hand|rate|percent|%",
    "money or units": r"sales?|amount|total|sum|summe|net|ventas|ventes",
}


def words_of(text: str) -> str:
    """In lower case, without accents, digits and punctuation: "año mes" and "AnoMes" agree."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[^\W\d]+|[$€£¥#%]", unaccented(simplified(spaced))))


def worded_cells(column: pd.Series) -> dict[str, str]:
    """The words of each distinct cell that has any. Timestamps and numbers have none."""
    worded = re.compile(r"[^\W\d_]{2}").search
    return {cell: words_of(cell) for cell in column.unique() if len(cell) < 80 and worded(cell)}


def kind_of(header: str) -> str | None:
    """None for a name that says nothing, such as a product's."""
    words = words_of(header)
    kinds = (k for k, names in _NAMES.items() if re.search(rf"(^| )({names})( |$)", words))
    return next(kinds, None)


def numeric_columns(sheet: Sheet, but: int | None = None) -> list[int]:
    return [i for i in sheet.cells if i != but and sheet.share(i, looks_like_number) >= 0.5]


def without_row_numbers(sheet: Sheet, columns: list[int]) -> list[int]:
    """A column that only counts its rows, as pandas and R export one, is not data."""

    def counts(i: int) -> bool:
        head = sheet.cells[i].head(50).tolist()
        return any(head == [str(first + n) for n in range(len(head))] for first in (0, 1))

    return [i for i in columns if not counts(i)] or columns


def _doubt(sheet: Sheet, column: int, dates: pd.Series, decimal: str | None) -> str | None:
    """Why a numeric column may not be demand."""
    kind, cells = kind_of(sheet.header[column]), sheet.cells[column]
    if kind not in (None, "quantity", "money or units"):
        return "its name suggests " + ("money" if kind == "money" else "something else")
    if kind == "quantity":
        return None
    numbers = cells[cells.isin([cell for cell in cells.unique() if looks_like_number(cell)])]
    values = parse_amounts(f"{sheet.name}, column {sheet.header[column]!r}", numbers, decimal, True)
    by_day, repeated = values.groupby(dates).mean(), dates.duplicated().mean() > 0.1
    if len(by_day) > 7 and (by_day.diff().dropna() > 0).mean() > 0.95:
        return "it keeps rising, as a running number does"
    if (values % 1 > 0).any() and (kind or repeated):
        return "its fractions suggest money"
    described = any(sheet.share(i, _is_word) >= 0.5 for i in sheet.cells)
    if repeated and described and kind is None:
        return "its name does not say what it counts"
    return None


def _is_word(cell: str) -> bool:
    return not (looks_like_number(cell) or looks_like_date(cell) or has_time(cell))


def demand_column(sheet: Sheet, when: int, dates: pd.Series, decimal: str | None) -> int:
    """The one column whose name and values fit demand."""
    others = [i for i in sheet.cells if i != when]
    numeric = without_row_numbers(sheet, numeric_columns(sheet, when)) or others[: len(others) == 1]
    if not numeric:
        sheet.only([], "numeric", "--column, or count each row as a unit with --count-rows")
    plausible = [
        i for i in numeric if kind_of(sheet.header[i]) in (None, "quantity", "money or units")
    ]
    named = [i for i in plausible if kind_of(sheet.header[i]) != "money or units"]
    if [kind_of(sheet.header[i]) for i in named] == ["quantity"]:
        plausible = named
    if len(plausible) > 1:
        sheet.only(plausible, "numeric", "--column, or count each row as a unit with --count-rows")
    doubts = {i: _doubt(sheet, i, dates, decimal) for i in plausible or numeric}
    if None in doubts.values():
        return plausible[0]
    reasons = "; ".join(f"{sheet.header[i]!r}: {doubt}" for i, doubt in doubts.items())
    raise InputError(
        f"No column of {sheet.name} is clearly demand ({reasons}). If each row is one unit sold, "
        "say --count-rows. Otherwise name the column with --column."
    )


def lists_times(column: pd.Series) -> bool:
    times = (re.search(r"\d+:\d\d", cell) for cell in column.head(200))
    return len({time[0] for time in times if time}) > 2


def _kept_apart(codes: pd.Series, groups: list[pd.Series]) -> bool:
    """Whether whole numbers differ within each group of rows too reliably for chance, as the codes
    of products do and measurements do not."""
    if not all(re.fullmatch(r"\d+([.,]0+)?", code) for code in codes.unique()):
        return False
    numbers = sorted(float(code.replace(",", ".")) for code in codes.unique())
    if len(numbers) >= 6 and numbers[0] >= 5 and numbers[-1] <= 24:  # opening hours
        return False
    by_group = codes.groupby(groups)
    sizes = by_group.size()
    counting = (by_group.cumcount() + 1).astype(str) == codes
    if counting.all() and (sizes.diff() != 0).mean() > 0.5:  # a running number, anew each day
        return False
    equal = (codes.value_counts(normalize=True) ** 2).sum()  # the chance for any two rows
    pairs, clashes = (sizes * (sizes - 1) / 2).sum(), (sizes - by_group.nunique()).sum()
    return bool(clashes <= pairs * equal / 20 and (1 - equal) ** pairs < 1e-4)


def key_columns(sheet: Sheet, dates: pd.Series, but: list[int]) -> list[int]:
    """The columns, such as product and store, that a table has one row a date for. A list of
    transactions has none."""
    if not (repeated := dates.duplicated().mean()) > 0:
        return []
    cells, found, doubtful = sheet.cells.loc[dates.index], [], set()
    timed = any(lists_times(column) for _, column in cells.items())
    for i in cells.columns.difference(but):
        kind, count = kind_of(sheet.header[i]), cells[i].nunique()
        measured = kind is None and sheet.share(i, _is_word) < 0.5
        filled = len(cells) / (count * dates.nunique())
        # A seasonal group leaves gaps, but so does a measurement.
        if (measured and filled <= 0.9) or repeated < 0.1 or kind in ("money", "quantity"):
            doubtful.add(i)
        if (
            kind in (None, "product", "label", "money", "quantity")
            and not (timed and i in doubtful)
            and 1 < count <= len(cells) / 2
            and (cells[i] != "").mean() > 0.95
            and sheet.share(i, has_time) < 0.5
        ):
            found.append((i in doubtful, kind != "product", measured, count, i))
    ranked = [i for *_, i in sorted(found)][:6]
    choices = [keys for size in (1, 2, 3) for keys in combinations(ranked, size)]
    for keys in sorted(choices, key=lambda keys: len(doubtful.intersection(keys))):
        rows = cells[list(keys)].assign(date=dates)
        recurring = len(rows.drop_duplicates(list(keys))) <= len(rows) / 2
        if (
            recurring
            and rows.duplicated().mean() < min(0.02, repeated / 5)
            and all(
                _kept_apart(rows[i], [column for j, column in rows.items() if j != i])
                for i in doubtful.intersection(keys)
            )
        ):
            return list(keys)
    return []
