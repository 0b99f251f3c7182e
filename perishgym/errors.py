"""The errors that perishgym raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A name, parameter, action or file from the user is wrong. The message names the cause."""


class NotSolvableError(InputError):
    """The model has no exact solution, or its solution does not fit in memory."""


class BudgetError(InputError):
    """An agent took more steps than `benchmark` gave it."""


class UnknownKeywordError(InputError, TypeError):
    """Also a `TypeError` in Python's own words, by which TorchRL learns what it may pass."""


class ConvergenceError(RuntimeError):
    """An iteration reached its limit before its bounds met."""


def _nearest(name: object, names: list[str]) -> str:
    by_lower = {candidate.lower(): candidate for candidate in names}
    count = 3 if len(names) > 8 else 8
    nearest = get_close_matches(str(name).lower(), by_lower, n=count, cutoff=0)
    return f"Nearest: {', '.join(by_lower[match] for match in nearest) or 'there are none'}."


def check_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is known; otherwise raise, and suggest the nearest names."""
    names = list(known)
    if isinstance(name, str) and name in names:
        return name
    raise InputError(f"Unknown {kind} {name!r}. {_nearest(name, names)}")


def check_keywords(owner: str, given: Iterable[str], known: Iterable[str]) -> None:
    names = list(known)
    for keyword in given:
        if keyword not in names:
            raise UnknownKeywordError(
                f"Unknown option: {owner} got an unexpected keyword argument {keyword!r}. "
                + _nearest(keyword, names)
            )
