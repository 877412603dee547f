"""Splitting delimited text into rows, a block at a time, so that only the wanted columns are ever held."""

import csv
import re
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple, TextIO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from simstudy.errors import InputError
from simstudy.files.text import checked


class Record(NamedTuple):
    line: int  # that it starts on
    cells: list[str]


def next_block(text: TextIO, size: int, lines_before: int = 0) -> str:
    """Whole lines."""
    return checked(text.read(size) + text.readline(), lines_before)


class Splitter:
    """Python's parser defines what a row is. Arrow's is many times quicker, and is used where it must agree."""

    def __init__(self, text: TextIO, separator: str, one_column: bool) -> None:
        self.lines_done = 0
        self.empty_lines: list[int] = []  # that were left out, and could be units with no value
        self._one_column = one_column
        self._text = text
        self._separator = separator
        mark = re.escape(separator)
        field = rf' *+(?:"(?:[^"]|"")*+" *+|(?!")[^{mark}\n]*+)'
        self._closed = re.compile(rf"{field}(?:{mark}{field})*\n?")
        self._space_before_quote = re.compile(rf'(?:^|{mark}) +"', re.MULTILINE)

    def block(self, size: int) -> str:
        return next_block(self._text, size, self.lines_done)

    def records(self, block: str) -> Iterator[Record]:
        """Those that are not empty. One that runs past the block is read to its end."""
        lines = [line + "\n" for line in block.removesuffix("\n").split("\n")]
        in_block, before = len(lines), self.lines_done

        def supply() -> Iterator[str]:
            yield from lines[:in_block]
            for line in self._text:
                lines.append(line)
                yield line
            yield "\n"

        reader = csv.reader(supply(), delimiter=self._separator, skipinitialspace=True)
        while (first := reader.line_num) < in_block:
            line = before + first + 1
            try:
                cells = next(reader)
            except csv.Error as error:
                raise InputError(
                    f"line {line} cannot be read: {error}", "Look for a quote that is not closed."
                ) from None
            self.lines_done = before + reader.line_num
            # A quote left open would swallow the following rows without a word.
            if reader.line_num > first + 1 and not self._closed.fullmatch("".join(lines[first : reader.line_num])):
                raise InputError(f"line {line} opens a quote that is not closed", "Mend that line.")
            if "".join(cells).strip() or (self._one_column and lines[first] == '""\n'):
                yield Record(line, cells)
            elif len(cells) > 1 or self._one_column:
                self.empty_lines.append(line)

    def plain_columns(self, block: str, header: list[str], positions: list[int]) -> list[pa.Array] | None:
        """None unless each line is one full row, which is not empty and does not begin as the header does."""
        last_line = block[block.rfind("\n", 0, -1) + 1 :]
        odd_quotes = ' "' in block and self._space_before_quote.search(block) or not self._closed.fullmatch(last_line)
        if odd_quotes or self._separator == " " or not self._separator.isascii():
            return None
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(block.encode()),
                arrow_csv.ReadOptions(column_names=list(map(str, range(len(header)))), use_threads=False),
                arrow_csv.ParseOptions(delimiter=self._separator, newlines_in_values=True, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    include_columns=list(map(str, positions)),
                    column_types=dict.fromkeys(map(str, positions), pa.large_string()),
                ),
            )
        except pa.ArrowException:
            return None
        columns = [pc.ascii_ltrim(column.combine_chunks(), " ") for column in table.columns]
        trimmed = [pc.utf8_trim_whitespace(cells) for cells in columns]
        empty = reduce(pc.and_, (pc.equal(cells, "") for cells in trimmed))
        doubtful = pc.any(pc.or_(empty, pc.equal(trimmed[0], header[positions[0]]))).as_py()
        if doubtful or len(table) != block.count("\n") + (not block.endswith("\n")):
            return None
        self.lines_done += len(table)
        return columns
