"""Telling a table's numbers from its text, and which decimal mark they use."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

NUMBER = r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
_GROUPS = "'\u2019\u00a0\u202f\u2009"  # Only ever between thousands. A plain space is also in telephone numbers.
_OTHER = {".": ",", ",": "."}


def all_match(cells: pa.Array, pattern: str) -> bool:
    """Whether every cell that is not missing matches. Most columns that fail do so in their first rows."""
    parts = (pc.match_substring_regex(part, f"^(?:{pattern})$") for part in (cells[:100], cells[100:]))
    return all(pc.all(matched, min_count=0).as_py() for matched in parts)


def any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, f"^(?:{pattern})$")).as_py())


class Numerals(NamedTuple):
    """A column that holds only numbers, with plain signs and digits."""

    cells: pa.Array
    marks: str  # the decimal marks that fit them all

    @classmethod
    def of(cls, cells: pa.Array) -> "Numerals | None":
        """From trimmed cells, with nulls for gaps. None for text."""
        if not all_match(cells, rf"[-+\x{{2212}}\d.,eE{_GROUPS}\x{{ff0b}}-\x{{ff19}}]+"):
            return None
        if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
            cells = pc.replace_substring_regex(cells, f"[{_GROUPS}]", "'")
            cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
        marks = "".join(mark for mark in ".," if all_match(cells, _pattern(mark)))
        return cls(cells, marks) if marks or all_match(cells, f"{_pattern('.')}|{_pattern(',')}") else None

    @property
    def like_identifiers(self) -> bool:
        """Whether some have leading zeros, or more digits than a float holds."""
        return any_match(self.cells, r"0\d+") or self.too_long

    @property
    def too_long(self) -> bool:
        return any_match(self.cells, r"[-+]?0*[1-9]\d{15,}")

    def decimal_mark(self, proven: Callable[[], set[str]], separator: str) -> str | None:
        """For numbers like 1.234: a decimal mark if the rest of the file says so, and otherwise unknown."""
        if len(self.marks) < 2:
            return self.marks or None
        if _has(self.cells, ","):
            return "," if proven() == {","} else None
        usual = not _has(self.cells, ".") or proven() == {"."} or (not proven() and separator != ";")
        return "." if usual else None

    def with_points(self, mark: str) -> pa.Array:
        """With no marks between thousands, and a decimal point."""
        cells = self.cells
        for old, new in [(_OTHER[mark], ""), ("'", ""), ("+", ""), (",", ".")]:
            if _has(cells, old):
                cells = pc.replace_substring(cells, old, new)
        return cells

    def values(self, mark: str) -> pd.Series:
        cells = self.with_points(mark)
        if all_match(cells, r"-?\d{1,18}"):
            return cells.cast(pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
        return cells.cast(pa.float64()).to_pandas()


def _pattern(mark: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+|[1-9]\d{{0,2}}([{_GROUPS}]\d{{3}})+)"
    return rf"[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"


def _has(cells: pa.Array, character: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, character)).as_py())


def to_text(cells: pa.Array) -> pd.Series:
    coded = cells.dictionary_encode()
    composed = pd.Series(coded.dictionary.to_pylist(), dtype="string").str.normalize("NFC")
    return pd.Series(composed.array.take(coded.indices.fill_null(-1).to_numpy(), allow_fill=True))
