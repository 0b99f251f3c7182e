"""Families by name. Gymnasium's registry is the only registry."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import gymnasium

from perishgym.errors import InputError, check_keywords, check_name
from perishgym.models.base import Model
from perishgym.models.contract import check_position_limit, check_shapes
from perishgym.models.varying import Varying

EPISODE_STEPS = 365

M = TypeVar("M", bound=Model)


class _EntryPoint(str):
    """A name that JSON can hold and `perishgym.envs` resolves, with the family that it builds."""

    family: type[Model]


def _entry_point(kind: str, family: type[Model]) -> _EntryPoint:
    entry_point = _EntryPoint(f"perishgym.envs:{kind}/{family.name}")
    entry_point.family = family
    return entry_point


@dataclass_transform(kw_only_default=True, eq_default=False)
def register(name: str) -> Callable[[type[M]], type[M]]:
    """Make a `Model` a dataclass, and register it with Gymnasium.

    Args:
        name: the family's name, such as "Bakery-v0". Its id is `perishgym/<name>`.

    Returns:
        A class decorator.
    """

    def decorate(family: type[M]) -> type[M]:
        family = dataclasses.dataclass(kw_only=True, eq=False)(family)
        family.name = name
        gymnasium.register(
            f"perishgym/{name}",
            entry_point=_entry_point("single", family),
            vector_entry_point=_entry_point("vector", family),
            max_episode_steps=None if family.terminates else EPISODE_STEPS,
        )
        return family

    return decorate


def families() -> dict[str, type[Model]]:
    entry_points = [spec.entry_point for spec in gymnasium.registry.values()]
    return {e.family.name: e.family for e in entry_points if isinstance(e, _EntryPoint)}


def find_family(name: str) -> type[Model]:
    known = families()
    return known[check_name("environment", str(name).removeprefix("perishgym/"), known)]


def unused(family: type[Model], keywords: dict[str, Any]) -> dict[str, str]:
    """The parameters that have no effect beside these keywords, each with the reason."""
    reasons = {}
    for field in dataclasses.fields(family):
        for other in field.metadata.get("unless", ()):
            if keywords.get(other) is not None:
                reasons[field.name] = f"{other} takes its place"
        if (needed := field.metadata.get("needs")) and keywords.get(needed) is None:
            reasons[field.name] = f"it needs {needed}"
    return reasons


def in_effect(family: type[Model], keywords: dict[str, Any]) -> dict[str, Any]:
    ignored = unused(family, keywords)
    return {name: value for name, value in keywords.items() if name not in ignored}


def build(family: str | type[Model], /, instance: str | None = None, **keywords: Any) -> Model:
    """A model from its family, a named instance, and keywords that override the instance."""
    if isinstance(family, str):
        family = find_family(family)
    known = [field.name for field in dataclasses.fields(family)]
    check_keywords(family.name, keywords, [*known, "instance", "vary"])
    preset = {}
    if instance is not None:
        presets = family.instances | ({"varying": family.varying} if family.varying else {})
        preset = dict(presets[check_name(f"instance of {family.name}", instance, presets)])
    ranges = None if "vary" in known else keywords.pop("vary", preset.pop("vary", None))
    ignored = unused(family, preset | keywords)
    model = family(**in_effect(family, preset | keywords) | keywords)
    if given := [name for name in keywords if name in ignored]:
        # A default may stand, so that a model's `parameters` build it again.
        plain = family(**in_effect(family, preset | keywords)).parameters
        for name in given:
            if model.parameters[name] != plain[name]:
                raise InputError(f"{name} would be ignored: {ignored[name]}. Leave it out.")
    check_shapes(model)
    check_position_limit(model)
    return model if ranges is None else Varying(model, ranges)
