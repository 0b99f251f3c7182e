"""The errors that perishgym raises on purpose."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A name, parameter, action or file from the user is wrong. The message names the cause."""


class NotSolvableError(InputError):
    """The model has no exact solution, or its solution does not fit in memory."""


class ConvergenceError(RuntimeError):
    """An iteration reached its limit before its bounds met."""


def check_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is known; otherwise raise, and suggest the nearest names."""
    names = list(known)
    if isinstance(name, str) and name in names:
        return name
    by_lower = {candidate.lower(): candidate for candidate in names}
    count = 3 if len(names) > 8 else 8
    nearest = get_close_matches(str(name).lower(), by_lower, n=count, cutoff=0)
    hint = ", ".join(by_lower[match] for match in nearest) or "there are none"
    raise InputError(f"Unknown {kind} {name!r}. Nearest: {hint}.")
