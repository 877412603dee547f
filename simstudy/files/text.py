"""Decoding a user's text file."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from simstudy.errors import InputError
from simstudy.files.code_pages import codec_name

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


class NotUnicode(InputError):
    """The file has no byte-order mark, and is not in the encoding that was tried."""


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """Unicode in any form, or else the named encoding, with plain newlines."""
    try:
        with path.open("rb") as file:
            start = file.read(4)
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        encoding = marked or (codec_name(encoding) if encoding else _unmarked(start))
        try:
            with path.open(encoding=encoding) as text:
                yield text
        except UnicodeError:
            problem = f"line {_first_bad_line(path, encoding)} is not in the encoding {encoding.removesuffix('-sig')}"
            if marked:
                raise InputError(problem, "The file is damaged. Save it again as UTF-8.") from None
            raise NotUnicode(problem, "Save it as UTF-8.") from None
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}") from None


def read_text(path: Path) -> str:
    try:
        with open_text(path) as file:
            return checked(file.read(), 0)
    except InputError as error:
        raise error.within(str(path)) from None


def checked(text: str, lines_before: int) -> str:
    """Without a leading byte-order mark, or the mark that old programs end a file with."""
    if "\0" in text:
        line = lines_before + text.count("\n", 0, text.index("\0")) + 1
        problem = f"line {line} has a NUL character, so the file is damaged or is not text"
        raise InputError(problem, "Save it again as UTF-8 text.")
    return (text if lines_before else text.lstrip("\ufeff")).rstrip("\x1a")


def _unmarked(start: bytes) -> str:
    """Without a byte-order mark, the zero bytes of the first character tell the Unicode forms apart."""
    if start[1:4] == b"\0\0\0" or start[:2] == b"\0\0":
        return "utf-32-le" if start[0] else "utf-32-be"
    return "utf-16-le" if start[1:2] == b"\0" else "utf-16-be" if start[:1] == b"\0" else "utf-8"


def _first_bad_line(path: Path, encoding: str) -> int:
    try:
        with path.open(encoding=encoding, errors="replace") as file:
            return next((number for number, line in enumerate(file, 1) if "\ufffd" in line), 1)
    except UnicodeError:
        return 1
