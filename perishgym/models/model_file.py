"""Models as readable TOML files, which stand wherever a family's name does."""

import tomllib
from pathlib import Path
from typing import Any

import tomli_w

from perishgym.errors import InputError, check_name
from perishgym.models.base import Model
from perishgym.models.registry import build, find_family, in_effect
from perishgym.system.storage import FORMAT_VERSION, PathLike, check_version, write_text
from perishgym.system.text import read_text


def is_model_file(name: PathLike) -> bool:
    return Path(name).suffix.lower() == ".toml"


def write_model(path: PathLike, model: Model, notes: dict[str, Any]) -> None:
    # TOML has no null. A parameter that is null by choice, not by default, is the word "none".
    defaults = type(model)().parameters
    parameters = {
        name: "none" if value is None else value
        for name, value in in_effect(type(model), model.parameters).items()
        if value is not None or defaults[name] is not None
    }
    document = {"format_version": FORMAT_VERSION, "env": model.name, "parameters": parameters}
    write_text(path, tomli_w.dumps(document | {"notes": notes}))


def open_model(name: PathLike, /, **keywords: Any) -> Model:
    """A model from a family's name or a model file, with `keywords` on top."""
    if not is_model_file(name):
        return build(str(name), **keywords)
    try:
        document = tomllib.loads(read_text(name))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{name} is not valid TOML: {error}.") from None
    for key in document:
        check_name(f"key in {name}", key, ["format_version", "env", "parameters", "notes"])
    check_version(name, document.get("format_version", FORMAT_VERSION))
    stored = document.get("parameters", {})
    if "env" not in document or not isinstance(stored, dict):
        raise InputError(f'{name} needs a line like env = "LeadTime-v0", and a [parameters] table.')
    if keywords.get("instance"):
        raise InputError(f"{name} sets its own parameters, so it takes no instance.")
    stored = {key: None if value == "none" else value for key, value in stored.items()}
    return rebuild(str(document["env"]), stored, **keywords)


def rebuild(name: str, stored: dict[str, Any], /, **keywords: Any) -> Model:
    """A model from stored parameters, which give way to `keywords`."""
    if "demand" in keywords:
        stored = {key: value for key, value in stored.items() if key != "weekday_demand"}
    return build(name, **in_effect(find_family(name), stored | keywords) | keywords)
