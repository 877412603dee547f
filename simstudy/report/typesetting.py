"""What the formats of a table share: its header's spans, aligned numbers, and cutting it to fit a page."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from simstudy.report.tables import Entry, Table

GAP = "  "  # before each column


class Span(NamedTuple):
    """A label in a header line."""

    label: str
    columns: int


@dataclass(frozen=True)
class Panel:
    """A part of a table that fits across a page."""

    heading: str  # the row labels that all its rows share
    table: Table


def printable(text: str) -> str:
    """With spaces for the characters that control a terminal, break a line or reverse the text."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", " ", text)


def header_lines(table: Table) -> list[list[Span]]:
    """Outermost first. Neighbours share a label only if they share all those above it."""
    if not table.columns:
        return []
    lines = []
    for depth in range(len(table.columns[0])):
        headings = [column[: depth + 1] for column in table.columns]
        lines.append([Span(heading[-1], len(list(run))) for heading, run in groupby(headings)])
    return lines


def aligned(column: list[Entry], pad: str = " ") -> list[str]:
    """Entries of one width, with their decimal points under each other."""
    has_numbers = any(re.match(r"-?\d", value) for value, _ in column)
    if not has_numbers:
        return _left_aligned([f"{value} {rest}".strip() for value, rest in column], pad)
    fractions = [_fraction(value) for value, _ in column]
    wholes = [value.removesuffix(_fraction(value)) for value, _ in column]
    rests = [f" {rest}" if rest else "" for _, rest in column]
    pieces = zip(_right_aligned(wholes, pad), _left_aligned(fractions, pad), _left_aligned(rests, pad), strict=True)
    return [whole + fraction + rest for whole, fraction, rest in pieces]


def _fraction(value: str) -> str:
    """The decimal point and the digits that end a value."""
    found = re.search(r"\.\d+\Z", value)
    return found[0] if found else ""


def _left_aligned(texts: Sequence[str], pad: str = " ") -> list[str]:
    width = max(map(len, texts))
    return [text.ljust(width, pad) for text in texts]


def _right_aligned(texts: Sequence[str], pad: str) -> list[str]:
    width = max(map(len, texts))
    return [text.rjust(width, pad) for text in texts]


def stub_lines(table: Table) -> list[str]:
    """The names of the row labels and then each row's labels, as lines of one width."""
    columns = [_left_aligned(labels) for labels in zip(table.row_names, *table.rows, strict=True)]
    return [GAP.join(labels) for labels in zip(*columns, strict=True)]


def _stub_width(table: Table) -> int:
    return len(stub_lines(table)[0])


def column_widths(table: Table) -> list[int]:
    """With their gaps. A label too long for the columns under it widens the last of them."""
    widths = [len(GAP + aligned(column)[0]) for column in table.entries]
    for spans in reversed(header_lines(table)):
        start = 0
        for span in spans:
            end = start + span.columns
            shortfall = len(GAP + span.label) - sum(widths[start:end])
            widths[end - 1] += max(0, shortfall)
            start = end
    return widths


def panels(table: Table, width: int, measured: Table | None = None) -> Iterator[Panel]:
    """The table in parts of at most `width` characters, where that is possible.

    `measured` is the same table with each text as long as it will be wide, where that is not its length.
    """
    measured = measured or table
    depth = _heading_depth(measured, width)
    inner, sized = (_without_outer_labels(own, depth) for own in (table, measured))
    for shared, run in groupby(range(len(table.rows)), lambda row: table.rows[row][:depth]):
        heading = ", ".join(f"{name} = {label}" for name, label in zip(table.row_names[:depth], shared, strict=True))
        rows = list(run)
        section = with_rows(sized, rows)
        for columns in _side_by_side(section, room=width - _stub_width(section)):
            yield Panel(heading, _with_columns(with_rows(inner, rows), columns))


def _heading_depth(table: Table, width: int) -> int:
    """While the row labels crowd the columns out, the outermost of them become headings."""
    left_by_columns = width - sum(column_widths(table))
    room = max(2 * width // 5, left_by_columns)
    depth = 0
    while depth < len(table.row_names) - 1 and _stub_width(_without_outer_labels(table, depth)) > room:
        depth += 1
    return depth


def _side_by_side(table: Table, room: int) -> list[list[int]]:
    """The columns of each panel. Those under one heading stay together where they can."""
    every_column = list(range(len(table.columns)))
    filled: list[list[int]] = []
    for columns in _kept_together(table, every_column, room, depth=1):
        if filled and _fits(table, filled[-1] + columns, room):
            filled[-1] += columns
        else:
            filled.append(columns)
    return filled


def _kept_together(table: Table, columns: list[int], room: int, depth: int) -> Iterator[list[int]]:
    """Runs of columns that share their first `depth` headings. A run that does not fit is cut at the next heading."""
    for heading, run in groupby(columns, lambda column: table.columns[column][:depth]):
        together = list(run)
        if len(heading) < depth:  # no heading is left to cut at
            yield from ([column] for column in together)
        elif len(together) == 1 or _fits(table, together, room):
            yield together
        else:
            yield from _kept_together(table, together, room, depth + 1)


def _fits(table: Table, columns: list[int], room: int) -> bool:
    return sum(column_widths(_with_columns(table, columns))) <= room


def with_rows(table: Table, rows: Sequence[int]) -> Table:
    entries = [[column[row] for row in rows] for column in table.entries]
    return replace(table, rows=[table.rows[row] for row in rows], entries=entries)


def _with_columns(table: Table, columns: list[int]) -> Table:
    entries = [table.entries[column] for column in columns]
    return replace(table, columns=[table.columns[column] for column in columns], entries=entries)


def _without_outer_labels(table: Table, depth: int) -> Table:
    return replace(table, row_names=table.row_names[depth:], rows=[labels[depth:] for labels in table.rows])
