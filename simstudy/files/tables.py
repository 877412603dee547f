"""Reading a user's table: CSV and its relatives, Parquet, or the file of another package."""

import csv
import re
import unicodedata
from collections import Counter
from io import StringIO
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.errors import InputError
from simstudy.files.numbers import MISSING, NUMBER, all_match, to_frame, to_text
from simstudy.files.packages import STATISTICAL, WORKBOOKS, read_statistical, sheet_as_text
from simstudy.files.text import read_text

UNSUPPORTED = [".rds", ".rdata", ".rda", ".gz", ".zip", ".json"]


def read_table(
    path: Path,
    *,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    value_labels: bool = True,
    as_text: bool = False,
) -> pd.DataFrame:
    """Columns of numbers become numeric, unless `as_text`. Identifiers with leading zeros stay text."""
    remedy = 'Save it as UTF-8, or name its encoding, as in population.encoding = "{encoding}".'
    try:
        if (suffix := path.suffix.lower()) in UNSUPPORTED:
            raise InputError("this kind of file cannot be read", "Save it as CSV or Parquet.")
        if sheet is not None and suffix not in WORKBOOKS:
            raise InputError("only a workbook has sheets")
        if suffix in (".parquet", ".pq", *STATISTICAL):
            table = _read_parquet(path) if suffix not in STATISTICAL else read_statistical(path, encoding, value_labels)
            return table.astype("string") if as_text else table
        if decimal not in (None, ".", ","):
            raise InputError(f'"{decimal}" is not a decimal mark', 'Set population.decimal to "." or ",".')
        separator = "\t" if separator == r"\t" else separator
        if separator and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError("the separator must be one character", 'For example, population.separator = ";".')
        if suffix in WORKBOOKS:
            text, separator = sheet_as_text(path, sheet, decimal or "."), "\t"
        else:
            text = read_text(path, encoding, remedy=remedy)
        if declared := re.match(r"sep=(.)\n", text):
            separator, text = separator or declared[1], text[declared.end() - 1 :]
        separator = separator or max("\t;,|", key=lambda candidate: _fit(text, candidate))
        if as_text:
            return pd.DataFrame({name: to_text(cells) for name, cells in _columns(text, separator).items()})
        return to_frame(_columns(text, separator), separator, decimal or ("." if suffix in WORKBOOKS else None))
    except InputError as error:
        raise InputError(error.problem, error.hint, str(path)) from None


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        # Column names come from the file itself, so that repeated ones get their own message.
        if path.is_file():
            _refuse_duplicates(pq.read_schema(path).names)
        elif not path.exists():
            raise InputError("cannot read this file: No such file or directory")
        stored = pq.read_table(path)
        fields = [
            field.with_type(pa.float64()) if pa.types.is_decimal(field.type) else field for field in stored.schema
        ]
        table = stored.cast(pa.schema(fields, stored.schema.metadata)).to_pandas()
    except InputError:
        raise
    except (OSError, ValueError, pa.ArrowException) as error:
        raise InputError(f"cannot read this as Parquet: {error}", "Export the file again.") from None
    named = [name for name in table.index.names if name is not None and name not in table]
    return (table.reset_index(named) if named else table).reset_index(drop=True)


def _refuse_duplicates(names: list[str]) -> None:
    for name, count in Counter(filter(None, names)).items():
        if count > 1:
            raise InputError(f'{count} columns are called "{name}"', "Give each column its own name.")


def _fit(text: str, separator: str) -> tuple[int, int, int]:
    """How many of the first rows share one width above 1, how many are split at all, and that width."""
    rows = islice(csv.reader(StringIO(text[:100_000]), delimiter=separator, skipinitialspace=True), 50)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(((count, widths.total(), width) for width, count in widths.items()), default=(0, 0, 1))


def _records(lines: list[str], separator: str) -> tuple[pa.Array, list[int]]:
    """The rows that are not empty, and the line that each starts on."""
    reader = csv.reader([*lines, "\n"], delimiter=separator, skipinitialspace=True)
    kind, mark = pa.list_(pa.large_string()), re.escape(separator)
    field = rf' *+(?:"(?:[^"]|"")*+" *+|(?!")[^{mark}\n]*+)'
    closed = re.compile(rf"{field}(?:{mark}{field})*\n?")
    chunks, rows, starts, done = [], [], [], 0
    try:
        for row in reader:
            start, done = done + 1, reader.line_num
            # A quote left open would swallow the following rows without a word.
            if done > start and not closed.fullmatch("".join(lines[start - 1 : done])):
                raise InputError(f"line {start} opens a quote that is not closed", "Mend that line.")
            if "".join(row).strip():
                rows.append(row)
                starts.append(start)
            if len(rows) == 500:  # Holding millions of Python lists is what makes reading slow.
                chunks.append(pa.array(rows, kind))
                rows = []
    except csv.Error as error:
        raise InputError(f"line {done + 1} cannot be read: {error}", "Look for a quote that is not closed.") from None
    return pa.concat_arrays([*chunks, pa.array(rows, kind)]), starts


def _numbers_in(row: list[str]) -> int:
    return sum(bool(re.fullmatch(NUMBER, cell.strip())) for cell in row)


def _header_position(rows: list[list[str]], width: int) -> int:
    """A title has one filled cell, or is a short line above a full row of names."""
    if width == 1:
        return 0
    for i, row in enumerate(rows):
        filled = [bool(cell.strip()) for cell in row]
        if sum(filled) == 1 and not (width == 2 and filled == [False, True]):  # That is R's header for one column.
            continue
        full = next((j for j in range(i, len(rows)) if len(rows[j]) >= width), i)
        names = not _numbers_in(rows[full]) and not any(cell.strip() in MISSING for cell in rows[full][1:])
        return full if names and any(map(_numbers_in, rows[full + 1 : full + 2])) else i
    return 0


def _columns(text: str, separator: str) -> dict[str, pa.Array]:
    """Trimmed cells by column name, with nulls for gaps."""
    lines = [line + "\n" for line in text.split("\n")]
    records, starts = _records(lines, separator)
    first = _header_position(records[:20].to_pylist(), _fit(text, separator)[2])
    if len(records) < first + 2:
        raise InputError("it has no rows of data under a header")
    header = [unicodedata.normalize("NFC", name.strip()) for name in records[first].as_py()]
    body, header_line, starts = records[first + 1 :], starts[first], starts[first + 1 :]
    if _numbers_in(header) == len(header):
        hint = "Add a header. For one column with decimal commas, set population.separator to a semicolon."
        raise InputError(f"line {header_line} holds numbers and not column names", hint)
    widths = pc.list_value_length(body).to_numpy()
    if (widths == len(header) + 1).all():
        # Every row ends in a separator, or R has written row names. Unquoted decimal commas must not pass for those.
        if all_match(pc.list_element(body, len(header)), r"\s*"):
            header = [*header, ""]
        elif len(pc.list_element(body, 0).unique()) == len(body) and (
            separator != "," or lines[starts[0] - 1].startswith('"')
        ):
            header = ["", *header]
    for i in np.flatnonzero(widths != len(header))[:1]:
        hint = "Mend that line, or name the separator with population.separator."
        raise InputError(f"line {starts[i]} has {widths[i]} fields, but the header has {len(header)}", hint)
    _refuse_duplicates(header)
    if re.fullmatch(r"(grand )?(totals?|sum):?", label := body[-1].as_py()[0].strip(), re.IGNORECASE):
        problem = f'line {starts[-1]} begins with "{label}", so it looks like a total and not a unit'
        raise InputError(problem, "Remove it.")
    columns, repeats = {}, np.ones(len(body), bool)
    for position, name in enumerate(header):
        cells = pc.utf8_trim_whitespace(pc.list_element(body, position))
        if name:
            repeats &= pc.equal(cells, name).to_numpy(zero_copy_only=False)
            columns[name] = pc.if_else(pc.is_in(cells, pa.array(MISSING, cells.type)), None, cells)
        elif position and not all_match(cells, ""):
            raise InputError(f"column {position + 1} has no name in line {header_line}", "Keep one header row.")
    if repeats.any():
        raise InputError(f"line {starts[repeats.argmax()]} repeats the header", "Remove it.")
    if _has_units_row(list(columns.values())):
        raise InputError(f"line {starts[0]} looks like units or labels and not data", "Keep one header row.")
    return columns


def _has_units_row(columns: list[pa.Array]) -> bool:
    """Whether the first row has no number, and has text at the top of several columns of numbers."""
    tops = [cells for cells in columns if cells[0].is_valid]
    if len(columns) < 2 or _numbers_in([cells[0].as_py() for cells in tops]):
        return False
    spoilt = sum(len(cells) - cells.null_count > 1 and all_match(cells[1:], NUMBER) for cells in tops)
    return spoilt > 1 or spoilt == len(tops) == 1
