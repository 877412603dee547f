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
    """Unicode in any form, with plain newlines. A legacy code page cannot be told apart, so it must be named.

    `remedy` is the hint for such a file; "{encoding}" in it stands for the likely code page.
    """
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", place=str(path)) from None
    marked = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    encoding = marked or encoding or _unmarked(raw)
    try:
        text = _plain_newlines(raw.decode(encoding))
    except LookupError:
        raise InputError(f'unknown encoding "{encoding}"', 'Try "cp1252" or "latin-1".', str(path)) from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line = _plain_newlines(raw[:start].decode(encoding, "ignore")).count("\n") + 1
        guess = None if marked else _guess(raw, start)
        hint = remedy.replace("{encoding}", guess or "cp1252") + (f" It may be in {guess}." if guess else "")
        hint = "The file is damaged. Save it again as UTF-8." if marked else hint
        raise InputError(f"line {line} is not in the encoding {encoding}", hint, str(path)) from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        problem = f"line {line} has a NUL character, so the file is damaged or is not text"
        raise InputError(problem, "Save it again as UTF-8 text.", str(path))
    return text


def _plain_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unmarked(raw: bytes) -> str:
    """Without a byte-order mark, the zero bytes of the first character tell the Unicode forms apart."""
    if raw[1:4] == b"\0\0\0" or raw[:2] == b"\0\0":
        return "utf-32-le" if raw[0] else "utf-32-be"
    return "utf-16-le" if raw[1:2] == b"\0" else "utf-16-be" if raw[:1] == b"\0" else "utf-8"


def _guess(raw: bytes, start: int) -> str | None:
    """A likely code page for the lines from the first bad byte on. Good for a hint, never for reading."""
    try:
        from charset_normalizer import from_bytes
    except ImportError:
        return None
    lines = raw[raw.rfind(b"\n", 0, start) + 1 : start + 50_000].splitlines()
    matches = list(from_bytes(b"\n".join(lines[:-1] if len(raw) > start + 50_000 else lines)))
    # A few accents fit many code pages equally well; the Western one is by far the most common.
    if any("cp1252" in match.could_be_from_charset and match.chaos <= matches[0].chaos for match in matches):
        return "cp1252"
    return next((match.encoding for match in matches if not match.encoding.startswith("utf")), None)
