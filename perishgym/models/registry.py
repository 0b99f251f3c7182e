"""Families by name. Gymnasium's registry is the only registry."""

import dataclasses
import pkgutil
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

import gymnasium

from perishgym.errors import check_name
from perishgym.models.base import Model

EPISODE_STEPS = 365

M = TypeVar("M", bound=Model)


@dataclasses.dataclass(frozen=True)
class _EntryPoint:
    """Builds an adapter for a family. The adapter's module is imported only when needed."""

    family: type[Model]
    adapter: str

    @property
    def metadata(self) -> dict[str, Any]:
        return {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}

    def __call__(self, **keywords: Any) -> Any:
        return pkgutil.resolve_name(self.adapter)(self.family, **keywords)


@dataclass_transform(kw_only_default=True, eq_default=False)
def register(name: str) -> Callable[[type[M]], type[M]]:
    """Class decorator: make a `Model` a dataclass, and register it as `perishgym/<name>`."""

    def decorate(family: type[M]) -> type[M]:
        family = dataclasses.dataclass(kw_only=True, eq=False)(family)
        family.name = name
        gymnasium.register(
            f"perishgym/{name}",
            entry_point=_EntryPoint(family, "perishgym.envs.single:InventoryEnv"),
            vector_entry_point=_EntryPoint(family, "perishgym.envs.vector:InventoryVectorEnv"),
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


def build(family: str | type[Model], /, instance: str | None = None, **keywords: Any) -> Model:
    """A model from its family, a named instance, and keywords that override the instance."""
    if isinstance(family, str):
        family = find_family(family)
    known = [field.name for field in dataclasses.fields(family)]
    for keyword in keywords:
        check_name(f"keyword of {family.name}", keyword, [*known, "instance"])
    if instance is not None:
        instance = check_name(f"instance of {family.name}", instance, family.instances)
        keywords = family.instances[instance] | keywords
    return family(**keywords)
