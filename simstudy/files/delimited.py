"""CSV and its relatives: finding the separator and the header, and refusing what could be misread."""

import csv
import re
import unicodedata
from collections import Counter
from io import StringIO
from itertools import islice
from pathlib import Path
from typing import TextIO

import pyarrow as pa

from simstudy.errors import InputError
from simstudy.files.code_pages import guess_code_page
from simstudy.files.numbers import NUMBER, all_match
from simstudy.files.reading import DEFAULT_MARKERS, Reading, Roles
from simstudy.files.records import Record, Splitter, next_block
from simstudy.files.stored import StoredText, refuse_duplicates
from simstudy.files.text import NotUnicode, open_text

HEAD_SIZE = 2**19  # characters, from which the layout is found
HEAD_ROWS = 50  # at the least
BLOCK_SIZE = 2**22


def read_delimited(path: Path, reading: Reading, roles: Roles) -> StoredText:
    separator = "\t" if reading.separator == r"\t" else reading.separator
    if separator and (len(separator) != 1 or separator in '"\r\n\0'):
        raise InputError("the separator must be one character", f"For example, {reading.setting('separator', ';')}.")

    def decoded(encoding: str | None) -> StoredText:
        with open_text(path, encoding) as text:
            return split_table(text, separator, reading, roles)

    try:
        return decoded(reading.encoding)
    except NotUnicode as error:
        guess = guess_code_page(path, roles.words)
        hint = f"Save it as UTF-8, or name its encoding, as in {reading.setting('encoding', guess or 'cp1252')}."
        refusal = InputError(error.problem, hint)
    if reading.encoding or not guess:
        raise refusal
    try:
        stored = decoded(guess)
    except NotUnicode:
        raise refusal from None
    stored.guessed_encoding = guess
    return stored


def split_table(text: TextIO, separator: str | None, reading: Reading, roles: Roles) -> StoredText:
    start = next_block(text, HEAD_SIZE)
    if declared := re.match(r'sep=([^"\n])\n', start):
        separator, start = separator or declared[1], start[declared.end() - 1 :]
    separator = separator or max("\t;,|", key=lambda candidate: _fit(start, candidate))
    width = _fit(start, separator)[2]
    splitter = Splitter(text, separator, one_column=width == 1)
    head = list(splitter.records(start))
    while len(head) < HEAD_ROWS and (block := splitter.block(HEAD_SIZE)):
        head += splitter.records(block)

    first = _header_position([record.cells for record in head[:20]], width)
    if len(head) < first + 2:
        raise InputError("it has no rows of data under a header")
    body = head[first + 1 :]
    quoted_start = "".join(start.split("\n")[body[0].line - 1 : body[0].line]).startswith('"')
    header = _header(head[first], body, may_have_row_names=separator != "," or quoted_start, reading=reading)
    for record in body:
        _check_row(record, header, reading)
    first_rows = _columns(body, list(range(len(header))))

    names = list(filter(None, header))
    wanted = roles.select(names)
    kept = {"", names[0], *wanted}
    positions = [position for position, name in enumerate(header) if name in kept]
    columns, last_line = _to_the_end(splitter, header, {k: first_rows[k] for k in positions}, body[-1].line, reading)
    for position, cells in columns.items():
        if position and not header[position] and not all_match(cells, r"\s*"):
            raise InputError(f"column {position + 1} has no name in line {head[first].line}", "Keep one header row.")
    if _has_units_row([[record.cells[k].strip() for record in body] for k, name in enumerate(header) if name]):
        raise InputError(f"line {body[0].line} looks like units or labels and not data", "Keep one header row.")
    return StoredText(
        names,
        {name: columns[header.index(name)] for name in wanted},
        {name: cells for name, cells in zip(header, first_rows, strict=True) if name},
        separator,
        reading.decimal,
        None if header[0] else columns[0],
        [line for line in splitter.empty_lines if head[first].line < line < last_line],
    )


def _to_the_end(
    splitter: Splitter, header: list[str], head: dict[int, pa.Array], last_line: int, reading: Reading
) -> tuple[dict[int, pa.Array], int]:
    """The whole of the columns whose `head` is given, by position; and the line of the last row."""
    positions, blocks = list(head), [list(head.values())]
    while block := splitter.block(BLOCK_SIZE):
        if plain := splitter.plain_columns(block, header, positions):
            blocks.append(plain)
            last_line = splitter.lines_done
        elif records := list(splitter.records(block)):
            for record in records:
                _check_row(record, header, reading)
            blocks.append(_columns(records, positions))
            last_line = records[-1].line
    if re.fullmatch(r"(grand )?(totals?|sum):?", label := blocks[-1][0][-1].as_py().strip(), re.IGNORECASE):
        raise InputError(
            f'line {last_line} begins with "{label}", so it looks like a total and not a unit', "Remove it."
        )
    return dict(zip(positions, map(pa.concat_arrays, zip(*blocks, strict=True)), strict=True)), last_line


def _columns(records: list[Record], positions: list[int]) -> list[pa.Array]:
    return [pa.array([record.cells[position] for record in records], pa.large_string()) for position in positions]


def _fit(text: str, separator: str) -> tuple[int, int, int]:
    """How many of the first rows share one width above 1, how many are split at all, and that width."""
    rows = islice(csv.reader(StringIO(text[:100_000]), delimiter=separator, skipinitialspace=True), HEAD_ROWS)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    return max(((count, widths.total(), width) for width, count in widths.items()), default=(0, 0, 1))


def _numbers_in(row: list[str]) -> int:
    return sum(bool(re.fullmatch(NUMBER, cell.strip())) for cell in row)


def _is_gap(cell: str) -> bool:
    return cell.strip() in ("", *DEFAULT_MARKERS)


def _header_position(rows: list[list[str]], width: int) -> int:
    """A title has one filled cell, or is a short line above a full row of names."""
    if width == 1:
        return next((i for i, row in enumerate(rows) if row[0]), 0)
    for i, row in enumerate(rows):
        filled = [bool(cell.strip()) for cell in row]
        if sum(filled) == 1 and not (width == 2 and filled == [False, True]):  # That is R's header for one column.
            continue
        full = next((j for j in range(i, len(rows)) if len(rows[j]) >= width), i)
        names = not _numbers_in(rows[full]) and not any(map(_is_gap, rows[full][1:]))
        return full if names and any(map(_numbers_in, rows[full + 1 : full + 2])) else i
    return 0


def _header(record: Record, body: list[Record], may_have_row_names: bool, reading: Reading) -> list[str]:
    """With an empty name for a column that has none."""
    header = [unicodedata.normalize("NFC", name.strip()) for name in record.cells]
    if _numbers_in(header) == len(header):
        hint = f"Add a header. For one column with decimal commas, set {reading.setting('separator', ';')}."
        raise InputError(f"line {record.line} holds numbers and not column names", hint)
    refuse_duplicates(header)
    if all(len(row.cells) == len(header) + 1 for row in body):
        # Every row ends in a separator, or R has written row names. Unquoted decimal commas must not pass for those.
        if not any(row.cells[-1].strip() for row in body):
            return [*header, ""]
        if may_have_row_names and len({row.cells[0] for row in body}) == len(body):
            return ["", *header]
    return header


def _check_row(record: Record, header: list[str], reading: Reading) -> None:
    if len(record.cells) != len(header):
        hint = f"Mend that line, or name the separator, as in {reading.setting('separator', ';')}."
        raise InputError(f"line {record.line} has {len(record.cells)} fields, but the header has {len(header)}", hint)
    if all(cell.strip() == name for cell, name in zip(record.cells, header, strict=True) if name):
        raise InputError(f"line {record.line} repeats the header", "Remove it.")


def _has_units_row(columns: list[list[str]]) -> bool:
    """Whether the first row has no number, and has text at the top of several columns of numbers."""
    tops = [[cell for cell in cells if not _is_gap(cell)] for cells in columns if not _is_gap(cells[0])]
    if len(columns) < 2 or _numbers_in([cells[0] for cells in tops]):
        return False
    spoilt = sum(0 < _numbers_in(cells) == len(cells) - 1 for cells in tops)
    return spoilt > 1 or spoilt == len(tops) == 1
