"""Gymnasium, gymnax and PettingZoo adapters over the same models."""

import pkgutil
from functools import partial
from typing import Any

from perishgym.models.registry import find_family

_ADAPTERS = {"single": "single:InventoryEnv", "vector": "vector:InventoryVectorEnv"}


def __getattr__(name: str) -> Any:
    """The entry points in Gymnasium's registry, such as `single/LeadTime-v0`."""
    kind, _, family = name.partition("/")
    if not family:
        raise AttributeError(name)
    adapter = pkgutil.resolve_name(f"{__name__}.{_ADAPTERS[kind]}")
    creator: Any = partial(adapter, find_family(family))
    creator.metadata = adapter.metadata
    return creator
