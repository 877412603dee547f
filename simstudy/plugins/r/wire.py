"""The bytes that pass between Python and R. Values are data throughout, and never become R code."""

import struct
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

_NULL, _LOGICAL, _INTEGER, _DOUBLE, _TEXT, _LIST = range(1, 7)
NA_INTEGER = -(2**31)
_NA_DOUBLE = np.array(0x7FF00000000007A2).view(float)


class Answer(NamedTuple):
    """To one call. Where it `failed`, its text says why."""

    failed: bool
    warnings: int
    numbers: np.ndarray
    texts: list[str]


def encode(value: Any) -> bytes:
    """A list of numbers, of texts or of conditions becomes a vector, and any other list or table an R list."""

    def head(kind: int, count: int) -> bytes:
        return struct.pack("=ii", kind, count)

    if value is None:
        return head(_NULL, 0)
    if isinstance(value, Mapping):
        return head(_LIST, len(value)) + encode(list(value) or None) + b"".join(map(encode, value.values()))
    if not isinstance(value, np.ndarray):
        entries = value if isinstance(value, list) else [value]
        kinds = {float if type(entry) is int else type(entry) for entry in entries}
        if kinds == {str}:
            return head(_TEXT, len(entries)) + b"".join(entry.replace("\0", "").encode() + b"\0" for entry in entries)
        if kinds not in ({float}, {bool}):
            if not isinstance(value, list):
                return encode(str(value))
            return head(_LIST, len(value)) + encode(None) + b"".join(map(encode, value))
        value = np.array(entries, kinds.pop())
    if value.dtype.kind == "f":
        return head(_DOUBLE, value.size) + np.where(np.isnan(value), _NA_DOUBLE, value).tobytes()
    return head(_LOGICAL if value.dtype.kind == "b" else _INTEGER, value.size) + value.astype(np.int32).tobytes()


def answers_in(content: bytes) -> Iterator[Answer]:
    """Those that were written whole."""
    position = 0
    while position + 32 <= len(content):
        failed, warnings, count, text_count = map(int, struct.unpack_from("=4d", content, position))
        start, position = position + 32, position + 32 + 8 * count
        texts = []
        for _ in range(text_count):
            if (end := content.find(b"\0", position)) < 0:
                return
            texts.append(content[position:end].decode(errors="replace"))
            position = end + 1
        if position <= len(content):
            yield Answer(bool(failed), warnings, np.frombuffer(content, float, count, start), texts)
