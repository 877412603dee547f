"""Decoding a user's text file."""

import codecs
from pathlib import Path

from simstudy.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def read_text(path: Path, encoding: str | None = None, *, remedy: str = "Save it as UTF-8.") -> str:
    """Unicode in any form, with plain newlines. A legacy code page cannot be told apart, so it must be named."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", place=str(path)) from None
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    unmarked = "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else "utf-8"
    encoding = marked or encoding or unmarked
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise InputError(f'unknown encoding "{encoding}"', 'Try "cp1252" or "latin-1".', str(path)) from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not in the encoding {encoding}", remedy, str(path)) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
