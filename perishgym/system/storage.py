"""Files: atomic writes, and the `.npz` archive with a JSON header that policies are saved in."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from perishgym.errors import InputError

FORMAT_VERSION = 1

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike, *inputs: PathLike | None) -> Path:
    """Fail before the work starts if its result has nowhere to go, or would replace an input."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"Cannot write {target}: it is a folder.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    for source in inputs:
        if source and target.exists() and Path(source).exists() and target.samefile(source):
            raise InputError(f"Cannot write {target}: it is an input. Choose another name.")
    return target


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file that takes the place of `path` only once it is complete."""
    target = check_writable(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def check_version(path: PathLike, version: object, newest: int = FORMAT_VERSION) -> None:
    if version not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {version!r}, and this perishgym reads up to version "
            f"{newest}. A file from a later release needs an upgrade of perishgym."
        )


def write_archive(
    path: PathLike, header: Mapping[str, Any], arrays: Mapping[str, Any], version: int
) -> None:
    text = json.dumps({"format_version": version, **header})
    members: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    with replacing(path) as file:
        np.savez_compressed(file, header=np.array(text), **members)


def read_archive(path: PathLike, newest: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the arrays. Nothing is unpickled."""
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    try:
        with Path(path).open("rb") as file, np.lib.npyio.NpzFile(file) as archive:
            header = json.loads(str(archive["header"]))
            check_version(path, header["format_version"], newest)
            return header, {name: archive[name] for name in archive.files if name != "header"}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a perishgym policy, or is damaged ({error}).") from None
