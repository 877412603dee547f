"""Reading a user's table: CSV and its relatives, or Parquet."""

import csv
import re
import unicodedata
from collections import Counter
from io import StringIO
from itertools import islice
from pathlib import Path

import pandas as pd
import pyarrow as pa

from simstudy.errors import InputError
from simstudy.files.text import read_text

MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "."]
UNSUPPORTED = [".xlsx", ".xls", ".ods", ".sas7bdat", ".xpt", ".dta", ".sav", ".rds", ".rdata", ".gz", ".zip"]


def read_table(
    path: Path, *, encoding: str | None = None, separator: str | None = None, decimal: str | None = None
) -> pd.DataFrame:
    """Columns of numbers become numeric. Others, and identifiers with leading zeros, stay text."""
    if path.suffix.lower() in UNSUPPORTED:
        raise InputError("this kind of file cannot be read", "Save it as CSV or Parquet.", str(path))
    if path.suffix.lower() in (".parquet", ".pq"):
        try:
            return pd.read_parquet(path)
        except (OSError, pa.ArrowException) as error:
            raise InputError(f"cannot read this as Parquet: {error}", place=str(path)) from None
    remedy = 'Save it as UTF-8, or name its encoding, as in population.encoding = "cp1252".'
    text = read_text(path, encoding, remedy=remedy)
    try:
        if decimal not in (None, ".", ",") or len(separator or ",") != 1:
            raise InputError('the separator must be one character, and the decimal mark "." or ","')
        if declared := re.match(r"sep=(.)\n", text):
            separator, text = separator or declared[1], text[declared.end() - 1 :]
        separator = separator or max(",;\t|", key=lambda candidate: _usual_width(text, candidate))
        table = _split(text, separator)
        return pd.DataFrame({name: _convert(table[name], separator, decimal) for name in table})
    except csv.Error as error:
        raise InputError(f"not a readable table: {error}", place=str(path)) from None
    except InputError as error:
        raise error.within(str(path)) from None


def _usual_width(text: str, separator: str) -> tuple[float, int]:
    """How many of the first rows share one width above 1, and that width."""
    rows = islice(csv.reader(StringIO(text[:100_000]), delimiter=separator), 50)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(((count, width) for width, count in widths.items()), default=(0, 1))


def _split(text: str, separator: str) -> pd.DataFrame:
    reader = csv.reader(StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    width = _usual_width(text, separator)[1]
    # A title above the header has one filled cell.
    filled = [sum(bool(cell.strip()) for cell in row) for _, row in rows[:20]]
    first = next((i for i, count in enumerate(filled) if count > 1), 0) if width > 1 else 0
    if width == 2 and first and len(rows[0][1]) == 2 and not rows[0][1][0].strip():
        first = 0
    if len(rows) < first + 2:
        raise InputError("it has no rows of data under a header")
    header = [unicodedata.normalize("NFC", name.strip()) for name in rows[first][1]]
    body = rows[first + 1 :]
    if all(len(row) == len(header) + 1 for _, row in body):
        # Either every row ends in a separator, or R has written row names.
        header = ["", *header] if any(row[-1].strip() for _, row in body) else [*header, ""]
    for line, row in body:
        if len(row) != len(header):
            hint = "Mend that line, or name the separator with population.separator."
            raise InputError(f"line {line} has {len(row)} fields, but the header has {len(header)}", hint)
    for name, count in Counter(filter(None, header)).items():
        if count > 1:
            raise InputError(f'{count} columns are called "{name}"')
    table = pd.DataFrame([row for _, row in body], columns=header, index=[line for line, _ in body], dtype="string")
    for position, name in enumerate(header[1:], 1):
        if not name and (table.iloc[:, position].str.strip() != "").any():
            raise InputError(f"column {position + 1} has no name in line {rows[first][0]}", "Keep one header row.")
    line, last = body[-1]
    if re.fullmatch(r"(grand )?(totals?|sum):?", last[0].strip(), re.IGNORECASE):
        raise InputError(f'line {line} begins with "{last[0]}", so it looks like a total and not a unit', "Remove it.")
    table = table.loc[:, table.columns != ""]
    if (repeated := (table == table.columns).all(axis=1)).any():
        raise InputError(f"line {repeated.idxmax()} repeats the header")
    return table


def _convert(cells: pd.Series, separator: str, decimal: str | None) -> pd.Series:
    cells = cells.str.strip().reset_index(drop=True)
    cells = cells.mask(cells.isin(MISSING))
    given = cells.dropna().str.replace("\u2212", "-")
    if not given.str.fullmatch(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?").all():
        return cells.str.normalize("NFC")
    if given.str.fullmatch(r"0\d+|\d{16,}").any():
        return cells
    marked = given[given.str.contains("[.,]")]
    marks = {mark for mark in ".," if marked.str.contains(mark, regex=False).any()}
    grouped = len(marked) and marked.str.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}").all()
    unsure = grouped and not decimal and ("," in marks or separator == ";")
    if unsure or len(marks | ({decimal} if decimal else set())) > 1:
        hint = 'Remove any thousands separators, and name the decimal mark, as in population.decimal = ",".'
        raise InputError(f'the column "{cells.name}" has numbers such as {marked.iloc[0]} that read two ways', hint)
    return (
        given.str.replace(",", ".")
        .astype(float if marks or given.str.contains("[eE]").any() else "Int64")
        .reindex(cells.index)
    )
