"""Declared parameters: each has a default, a check and a role under `jax.jit`.

- `cost` values are traced, so a new value does not recompile.
- `setting` values fix shapes or branches, and are compiled in.
- `source` values only feed the tables that `Model.prepare` builds; `step` must not read them.
"""

import dataclasses
import math
from collections.abc import Callable
from numbers import Real
from typing import Any, NoReturn, TypeVar

import numpy as np

from perishgym.errors import InputError, check_keywords

__all__ = ["choice", "cost", "flag", "listed", "optional", "real", "setting", "source", "whole"]

T = TypeVar("T")

Check = Callable[[str, object], T]
"""Takes a parameter's name and value; returns the value in plain Python types, or raises."""


def refuse(name: str, allowed: str, value: object) -> NoReturn:
    shown = repr(value)
    raise InputError(f"{name} must be {allowed}, not {shown[:80]}{'...' * (len(shown) > 80)}.")


def _number(value: Any) -> float:
    """The value as a float, or NaN (which fails every range) if it is not a number."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, Real):
        return math.nan
    return math.nan if isinstance(value, int) and value.bit_length() > 1000 else float(value)


def real(low: float = 0, high: float = 1e12, *, above: bool = False) -> Check[float]:
    """The check for a number from `low` to `high`; with `above`, not `low` itself."""
    allowed = f"a number {'above' if above else 'from'} {low:g} up to {high:g}"

    def check(name: str, value: object) -> float:
        number = _number(value)
        if not low <= number <= high or (above and number == low):
            refuse(name, allowed, value)
        return number

    return check


def whole(low: int, high: int) -> Check[int]:
    """The check for a whole number from `low` to `high`."""

    def check(name: str, value: object) -> int:
        number = _number(value)
        if not (low <= number <= high and number.is_integer()):
            refuse(name, f"a whole number from {low} to {high}", value)
        return int(number)

    return check


def choice(*options: str) -> Check[str]:
    """The check for one of the words in `options`."""

    def check(name: str, value: object) -> str:
        if not isinstance(value, str) or value not in options:
            refuse(name, " or ".join(map(repr, options)), value)
        return str(value)

    return check


def flag(name: str, value: object) -> bool:
    """The check for true or false. It returns `value` as a `bool`, or refuses it by its `name`."""
    if not isinstance(value, bool | np.bool_):
        refuse(name, "true or false", value)
    return bool(value)


def optional(check: Check[T]) -> Check[T | None]:
    """The check for None, or for what `check` allows."""
    return lambda name, value: None if value is None else check(name, value)


def listed(check: Check[T], fewest: int, most: int | None = None) -> Check[tuple[T, ...]]:
    """The check for a list.

    Args:
        check: the check for each entry.
        fewest: the least number of entries.
        most: the largest number. By default there must be exactly `fewest`.

    Returns:
        A check that gives the entries as a tuple.
    """
    allowed = f"a list of {fewest}{f' to {most}' if most else ''} entries"

    def check_all(name: str, value: object) -> tuple[T, ...]:
        entries = np.asarray(value).tolist() if hasattr(value, "__array__") else value
        if not isinstance(entries, list | tuple) or not fewest <= len(entries) <= (most or fewest):
            refuse(name, allowed, value)
        return tuple(check(f"{name}[{i}]", entry) for i, entry in enumerate(entries))

    return check_all


def probabilities(name: str, value: object) -> tuple[float, ...]:
    entries = listed(real(0, 1), 1, 20_000)(name, value)
    if abs(sum(entries) - 1) > 1e-6:
        raise InputError(f"{name} must be probabilities that sum to 1, not to {sum(entries):.7g}.")
    return entries


COST = real()
DISCOUNT = real(0, 1, above=True)
SEED = whole(0, 2**32 - 1)


def _declare(role: str, default: object, check: Check[object], **when: object) -> Any:
    metadata = {"role": role, "check": check, **when}
    return dataclasses.field(default_factory=lambda: default, metadata=metadata)


def cost(default: object, check: Check[object] = COST) -> Any:
    """Declare a keyword that is traced, so that a new value does not recompile.

    Args:
        default: its value if it is not given.
        check: what it may be. By default, a number that is not negative.

    Returns:
        A dataclass field.
    """
    return _declare("cost", default, check)


def setting(default: object, check: Check[object], *, needs: str | None = None) -> Any:
    """Declare a keyword that is compiled in, as one must be that fixes a shape or a branch.

    Args:
        default: its value if it is not given.
        check: what it may be, such as `whole(1, 10)`.
        needs: another keyword, without which this one is refused.

    Returns:
        A dataclass field.
    """
    return _declare("setting", default, check, needs=needs)


def source(default: object, check: Check[object], *, unless: tuple[str, ...] = ()) -> Any:
    """Declare a keyword that only `prepare` reads.

    Args:
        default: its value if it is not given.
        check: what it may be, such as `whole(1, 10)`.
        unless: the keywords that take its place. It is refused beside one of them.

    Returns:
        A dataclass field.
    """
    return _declare("source", default, check, unless=unless)


def check_fields(declared: Any) -> None:
    """Run the check of every declared field of a dataclass, and keep the cleaned values."""
    for field in dataclasses.fields(declared):
        if "check" in field.metadata:
            value = field.metadata["check"](field.name, getattr(declared, field.name))
            setattr(declared, field.name, value)


def configure(settings: type[T], owner: str, options: dict[str, Any]) -> T:
    """A dataclass of declared fields, from options that a user gave."""
    names = [field.name for field in dataclasses.fields(settings)]  # type: ignore[arg-type]
    check_keywords(owner, options, names)
    configured = settings(**options)
    check_fields(configured)
    return configured
