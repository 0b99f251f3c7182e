"""Reads users' text files, whatever program saved them."""

import codecs
import contextlib
from pathlib import Path

from perishgym.errors import InputError
from perishgym.system.storage import PathLike

MOST_BYTES = 200_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def read_bytes(path: PathLike) -> bytes:
    file = Path(path)
    if not file.is_file():
        raise InputError(f"There is no file {path}.")
    if (size := file.stat().st_size) > MOST_BYTES:
        raise InputError(f"{path} has {size / 1e6:,.0f} MB. The limit is {MOST_BYTES // 10**6} MB.")
    return file.read_bytes()


def _detect(data: bytes, known_word: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if data[:200].count(0) > len(data[:200]) // 5:
        return "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    with contextlib.suppress(UnicodeDecodeError):
        data.decode()
        return "utf-8"

    from charset_normalizer import from_bytes

    # A table is mostly digits, so show the detector only the lines that tell code pages apart.
    telling = b"\n".join([line for line in data.splitlines() if not line.isascii()][:500])
    guesses = [match.encoding for match in from_bytes(telling)]
    readings = {name: telling.decode(name, "replace") for name in ["cp1252", *guesses]}
    if known_word and not known_word.isascii():
        pages = [*readings, *(f"cp{n}" for n in (*range(1250, 1259), 850, 437, 932)), "mac_roman"]
        for name in pages:
            if known_word.casefold() in telling.decode(name, "replace").casefold():
                return name
    # On so little text a detector cannot tell Western code pages apart; the usual one wins.
    western = readings["cp1252"]
    accents, letters = sum(not c.isascii() for c in western), sum(map(str.isalpha, western))
    if not guesses or ("\ufffd" not in western and accents <= letters / 3):
        return "cp1252"
    return guesses[0]


def decode(data: bytes, name: PathLike, encoding: str | None, known_word: str | None = None) -> str:
    """`known_word`, such as a column's name, settles the code page if one of them spells it."""
    encoding = encoding or _detect(data, known_word)
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8 or cp1252.") from None
    except UnicodeDecodeError as error:
        raise InputError(
            f"{name} is not text in {encoding} (byte {error.start}). Save it as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def read_text(path: PathLike) -> str:
    return decode(read_bytes(path), path, None)
