"""Public names that are imported on first use.

JAX, gymnax, Flax and pandas take seconds to import, and `gymnasium.make` needs none of them.
"""

import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any


def lazy_names(*packages: str, **homes: str) -> Callable[[str], Any]:
    """A module's `__getattr__`, for subpackages of perishgym and for names with their modules.

    The module that calls this also gets a `__dir__` that lists them, for tab completion.
    """
    namespace = sys._getframe(1).f_globals
    namespace["__dir__"] = lambda: sorted({*namespace, *packages, *homes})

    def find(name: str) -> Any:
        if name in packages:
            return import_module(f"perishgym.{name}")
        if name in homes:
            return getattr(import_module(f"perishgym.{homes[name]}"), name)
        raise AttributeError(f"perishgym has no attribute {name!r} here")

    return find
