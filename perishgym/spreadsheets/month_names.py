"""Dates with the names of months and weekdays in the main European languages."""

import re
import unicodedata
from functools import cache

# No Croatian: its names mean other months in Czech and Polish.
_LANGUAGES = (
    *("en", "de", "de_AT", "fr", "es", "ca", "it", "pt", "nl", "sv", "da", "nb", "fi", "et", "pl"),
    *("cs", "sk", "sl", "hu", "ro", "bg", "el", "ru", "uk", "tr"),
)
_ENGLISH = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
# Spellings of Excel and of older systems, which Babel lacks.
_OTHER_SPELLINGS = {"mrz": "mar", "maerz": "mar"}
# Ordinal endings, and words such as those in "6 de enero de 2025 a las 9:30".
_FILLERS = re.compile(r"st|nd|rd|th|er|o|del?|d|le|den|the|of|feira|r|g|г|р|um|a|las?|as|om|klo?")  # noqa: RUF001
_YEAR = r"(19|20)\d\d"
_WORDED = re.compile(
    rf"(\d\d? [a-z]+|[a-z]+ \d\d?) ({_YEAR}|\d\d)|[a-z]+ {_YEAR}|{_YEAR} [a-z]+( \d\d?)?"
)


def unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold()).replace("ı", "i")  # noqa: RUF001
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _tokens(text: str) -> list[str]:
    return re.findall(r"\d+|[^\W\d_]+", unaccented(text))


@cache
def _names() -> tuple[dict[str, str], set[str]]:
    """The English month for each name of a month, and the names of weekdays."""
    from babel import Locale

    months, weekdays = dict(_OTHER_SPELLINGS), set[str]()
    for locale in map(Locale.parse, _LANGUAGES):
        for context in ("format", "stand-alone"):  # Slavic and Finnish dates inflect the month
            for width in ("wide", "abbreviated"):
                for number, name in locale.months[context][width].items():
                    if (word := _tokens(name)[-1]).isalpha():
                        months[word] = _ENGLISH[number - 1]
            for width in ("wide", "abbreviated", "short"):
                weekdays.update(_tokens(name)[0] for name in locale.days[context][width].values())
    return months, weekdays


def month_number(cell: str) -> int | None:
    month = _names()[0].get(" ".join(_tokens(cell)))
    return _ENGLISH.index(month) + 1 if month else None


def in_english(cell: str) -> str:
    """A date with its month in English and without its weekday. Other text stays as it is."""
    if len(cell) > 60 or not re.search(r"\d\d", cell) or not re.search(r"[^\W\d_]{2}", cell):
        return cell
    tokens = [token for token in _tokens(cell) if not _FILLERS.fullmatch(token)]
    words = [i for i, token in enumerate(tokens) if token.isalpha()]
    if not 1 <= len(words) <= 2 or (len(tokens) - len(words) < 2 and not re.search(_YEAR, cell)):
        return cell
    months, weekdays = _names()
    if len(tokens) - len(words) == 3:
        numbers = re.search(rf"(?<!\S)(\d\d?([-/.]) ?\d\d?\2 ?\d+|{_YEAR}-\d\d-\d\d)\b", cell)
        return numbers[0] if numbers and all(tokens[i] in weekdays for i in words) else cell
    if len(words) == 2:  # by its place, since "mar" is both Tuesday and March
        weekday = 0 if words[0] == 0 else words[1]
        if tokens.pop(weekday) not in weekdays:
            return cell
    date = " ".join(token if token.isdigit() else months.get(token, "?") for token in tokens)
    return date if _WORDED.fullmatch(date) else cell
