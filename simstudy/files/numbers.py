"""Telling a table's numbers from its text, and which decimal mark they use."""

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from simstudy.errors import InputError

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]
NUMBER = r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?"
_GROUPS = "'\u2019\u00a0\u202f\u2009"  # Only ever between thousands. A plain space is also in telephone numbers.
_OTHER = {".": ",", ",": "."}


def all_match(cells: pa.Array, pattern: str) -> bool:
    """Whether every cell that is not missing matches. Most columns that fail do so in their first rows."""
    parts = (pc.match_substring_regex(part, f"^(?:{pattern})$") for part in (cells[:100], cells[100:]))
    return all(pc.all(matched, min_count=0).as_py() for matched in parts)


def to_frame(columns: dict[str, pa.Array], separator: str, decimal: str | None) -> pd.DataFrame:
    """Trimmed cells, with nulls for gaps, as numbers where a whole column allows it."""
    readings = {name: _readings(cells) for name, cells in columns.items()}
    proven = {marks for _, marks in readings.values() if marks in _OTHER}
    table = {}
    for name, (cells, marks) in readings.items():
        if marks is None:
            table[name] = to_text(columns[name])
            continue
        mark = decimal or (marks if len(marks) == 1 else _likely_mark(cells, proven, separator))
        if not mark or mark not in marks:
            example = columns[name].filter(pc.match_substring_regex(cells, "[.,]"))[0]
            hint = 'Remove any thousands separators, and name the decimal mark, as in population.decimal = ",".'
            fault = "that read two ways" if len(marks) == 2 else "but its decimal marks disagree"
            if decimal:
                fault = f'and not all of them fit the decimal mark "{decimal}"'
            raise InputError(f'the column "{name}" has numbers such as {example} {fault}', hint)
        table[name] = _numbers(cells, mark)
    return pd.DataFrame(table)


def _pattern(mark: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{_OTHER[mark]}]\d{{3}})+|[1-9]\d{{0,2}}([{_GROUPS}]\d{{3}})+)"
    return rf"[-+]?({whole}([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"


def _readings(cells: pa.Array) -> tuple[pa.Array, str | None]:
    """The cells with plain signs and digits, and the decimal marks that fit them all. None stands for text."""
    if not all_match(cells, rf"[-+\x{{2212}}\d.,eE{_GROUPS}\x{{ff0b}}-\x{{ff19}}]+"):
        return cells, None
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        cells = pc.replace_substring_regex(cells, f"[{_GROUPS}]", "'")
        cells = pc.replace_substring(pc.utf8_normalize(cells, "NFKC"), "\u2212", "-")
    # Leading zeros, or more digits than a float holds, mark an identifier.
    if pc.any(pc.match_substring_regex(cells, r"^(0\d+|[-+]?\d{16,})$")).as_py():
        return cells, None
    marks = "".join(mark for mark in ".," if all_match(cells, _pattern(mark)))
    return cells, marks if marks or all_match(cells, f"{_pattern('.')}|{_pattern(',')}") else None


def _has(cells: pa.Array, character: str) -> bool:
    return bool(pc.any(pc.match_substring(cells, character)).as_py())


def _likely_mark(cells: pa.Array, proven: set[str], separator: str) -> str | None:
    """For numbers like 1.234: a decimal mark if the rest of the file says so, and otherwise unknown."""
    if _has(cells, ","):
        return "," if proven == {","} else None
    usual = proven == {"."} or (not proven and separator != ";")
    return "." if usual or not _has(cells, ".") else None


def _numbers(cells: pa.Array, mark: str) -> pd.Series:
    for old, new in [(_OTHER[mark], ""), ("'", ""), ("+", ""), (",", ".")]:
        if _has(cells, old):
            cells = pc.replace_substring(cells, old, new)
    if all_match(cells, r"-?\d{1,18}"):
        return cells.cast(pa.int64()).to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)
    return cells.cast(pa.float64()).to_pandas()


def to_text(cells: pa.Array) -> pd.Series:
    coded = cells.dictionary_encode()
    composed = pd.Series(coded.dictionary.to_pylist(), dtype="string").str.normalize("NFC")
    return pd.Series(composed.array.take(coded.indices.fill_null(-1).to_numpy(), allow_fill=True))
