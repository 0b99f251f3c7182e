"""A teacher as text, so that a wrapped environment's spec can be written as JSON."""

import base64
import contextlib
import pkgutil
import tempfile
from pathlib import Path
from typing import Any

from perishgym.errors import InputError

_SAVED = "npz:"


def to_reference(value: Any) -> Any:
    """Our own policy's file, or an importable function's name; any other value as it is."""
    if type(value).__module__.startswith("perishgym.") and hasattr(value, "save"):
        with tempfile.TemporaryDirectory() as folder:
            value.save(file := Path(folder) / "teacher.npz")
            return _SAVED + base64.b64encode(file.read_bytes()).decode()
    with contextlib.suppress(AttributeError, ImportError, ValueError):
        if pkgutil.resolve_name(name := f"{value.__module__}:{value.__qualname__}") is value:
            return name
    return value


def from_reference(text: str) -> Any:
    try:
        if not text.startswith(_SAVED):
            return pkgutil.resolve_name(text) if ":" in text else text
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder) / "teacher.npz"
            file.write_bytes(base64.b64decode(text.removeprefix(_SAVED)))
            return pkgutil.resolve_name("perishgym:load")(file)
    except (AttributeError, ImportError, ValueError) as error:
        raise InputError(f"Cannot find the teacher {text[:60]!r}: {error}") from None
