"""Whether two models are the same problem, so that what is known of one holds for the other."""

import dataclasses
import hashlib
import json
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from perishgym.errors import InputError


def is_bundled(family: type) -> bool:
    return family.__module__.startswith("perishgym.families.")


def _contents(value: object) -> object:
    if isinstance(value, dict):
        return {name: _contents(entry) for name, entry in value.items()}
    if isinstance(value, np.ndarray):
        return value.shape, hashlib.sha256(value.astype(float).tobytes()).digest()
    return tuple(map(_contents, value)) if isinstance(value, list | tuple) else value


def contents(model: object) -> object:
    """A model's attributes, in a form that `==` compares. Its solver's range is not one."""
    return _contents({name: value for name, value in vars(model).items() if name != "widening"})


@lru_cache(maxsize=64)
def _as_built(family: type, parameters: str) -> object:
    try:
        return contents(family(**json.loads(parameters)))
    except InputError:
        return None


def is_unedited(model: "Identity") -> bool:
    """Whether a model is what its class builds from its parameters."""
    family: type = type(model)
    try:
        return bool(contents(model) == _as_built(family, json.dumps(model.parameters)))
    except TypeError:  # a parameter was set to something that JSON cannot hold
        return False


class Identity:
    __dataclass_fields__: ClassVar[dict[str, Any]]
    name: ClassVar[str]

    @property
    def built_in(self) -> bool:
        """False for a user's class and for an edited model. Either may have changed what the
        stored optima and the fast backups assume."""
        return is_bundled(type(self)) and is_unedited(self)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every keyword with its value, as JSON would hold it."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return dict(json.loads(json.dumps(values)))

    @property
    def fingerprint(self) -> str:
        """A hash of the family and its parameters, to ten significant digits."""
        text = json.dumps(self.parameters)
        rounded = json.loads(text, parse_float=lambda number: f"{float(number):.10g}")
        canonical = json.dumps([self.name, rounded], sort_keys=True)
        return hashlib.sha256(canonical.encode()).hexdigest()[:16]
