"""A table as LaTeX that needs booktabs alone, and fits the text block of the article class."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from simstudy.report.latex_text import ems, escape
from simstudy.report.tables import Entry, Table
from simstudy.report.typesetting import Span, header_lines, panels, with_rows

TEXT_WIDTH = 345  # points
RAISED = 0.8  # the width of a superscript, beside that of the text
ON_LABEL = "\ue000"  # between a row's label and its marks
_MARK = re.compile(r"†\d+")
LINES_PER_FLOAT = 46
NOTE_WIDTH = 85  # characters
FLOATS_HELD = 8  # LaTeX can hold only so many before it must place them.
_FOLLOWING = re.compile(r"(?P<error>\([^)]*\))? ?(?:\[(?P<failed>\d+) failed\])? ?(?P<marks>.*)")
FAILED_NOTE = "A raised number in square brackets counts the replicates that failed."


class _Setting(NamedTuple):
    size: str
    em: float  # in points, as is half the gap between columns
    gap: float
    stacked: bool  # whether errors stand under their values


# In order of preference. A table that fits none is cut into panels in the last but one.
SETTINGS = [
    _Setting("small", 9.25, 4.5, False),
    _Setting("footnotesize", 8.5, 3.5, False),
    _Setting("footnotesize", 8.5, 2.5, True),
    _Setting("scriptsize", 8.0, 2.5, True),
]


@dataclass
class _Cell:
    value: str
    error: str
    raised: str

    @classmethod
    def of(cls, entry: Entry) -> "_Cell":
        parts = _FOLLOWING.fullmatch(entry[1])
        assert parts
        failed = f"[{parts['failed']}]" if parts["failed"] else ""
        return cls(entry[0], parts["error"] or "", failed + parts["marks"])

    def footprint(self, setting: _Setting) -> Entry:
        """An entry with a character for each point that this one takes before and after its decimal point."""
        (whole, point, decimals), (first, mark, last) = self.value.partition("."), self.error.partition(".")
        left, right = ems(whole), ems(point + decimals) + RAISED * ems(self.raised)
        if setting.stacked:
            left, right = max(left, ems(first)), max(right, ems(mark + last))
        elif self.error:
            right += ems(f" {self.error}")
        return "0" * round(left * setting.em), "x" * round(right * setting.em + 2 * setting.gap - 3)


def _with_shared_marks_on_labels(table: Table) -> Table:
    """A caution on every cell of a row stands once, on the row's last label."""
    rows, entries = list(table.rows), [list(column) for column in table.entries]
    for row in range(len(rows)) if len(entries) > 2 else []:
        marks = [set(_MARK.findall(column[row][1])) for column in entries if column[row][0]]
        if shared := sorted(set.intersection(*marks) if marks else []):
            rows[row] = (*rows[row][:-1], f"{rows[row][-1]}{ON_LABEL}{''.join(shared)}")
            for column in entries:
                value, rest = column[row]
                column[row] = value, "".join(part for part in re.split(r"(†\d+)", rest) if part not in shared).strip()
    return replace(table, rows=rows, entries=entries)


def latex_lines(table: Table) -> list[str]:
    """A table too long for a page continues in further floats."""
    setting, parts = _fitted(_with_shared_marks_on_labels(table))
    failures = any("failed]" in rest for column in table.entries for _, rest in column)
    blocks = [block for heading, part in parts for block in _tabulars(heading, part, setting.stacked)]
    for note in [*table.notes[:1], *[FAILED_NOTE] * failures, *table.notes[1:]]:
        blocks.append(([_note(note)], math.ceil(len(note) / NOTE_WIDTH)))
    floats: list[list[str]] = [[]]
    room = LINES_PER_FLOAT
    for lines, height in blocks:
        if floats[-1] and height > room:
            floats.append([])
            room = LINES_PER_FLOAT
        floats[-1] += lines
        room -= height
    title, lines = escape(table.title), []
    for number, body in enumerate(floats, 1):
        lines.append(r"\begin{table}[htbp]")
        if number == 1:
            lines.append(rf"\caption{{{title}}}")
        else:
            lines += [r"\addtocounter{table}{-1}", rf"\caption{{{title} (continued)}}"]
        lines += [rf"\centering\{setting.size}\setlength{{\tabcolsep}}{{{setting.gap:g}pt}}", *body, r"\end{table}"]
        if number % FLOATS_HELD == 0:
            lines.append(r"\clearpage")
    return lines


def _fitted(table: Table) -> tuple[_Setting, list[tuple[str, Table]]]:
    def cut(table: Table, setting: _Setting) -> list[tuple[str, Table]]:
        def padded(labels: Sequence[str]) -> tuple[str, ...]:
            return tuple(label.ljust(round(ems(label) * setting.em + 2 * setting.gap - 2)) for label in labels)

        measured = replace(
            table,
            row_names=list(padded(table.row_names)),
            rows=list(map(padded, table.rows)),
            columns=list(map(padded, table.columns)),
            entries=[[_Cell.of(entry).footprint(setting) for entry in column] for column in table.entries],
        )
        return [(panel.heading, panel.table) for panel in panels(table, TEXT_WIDTH, measured)]

    for setting, form in itertools.product(SETTINGS, [table, _naming_last_factor_once(table)]):
        if len(parts := cut(form, setting)) <= 1:
            return setting, parts
    return SETTINGS[-2], cut(table, SETTINGS[-2])


def _naming_last_factor_once(table: Table) -> Table:
    """In the top line, and not over each run of its levels."""
    if not table.names_last or not table.columns or len(table.columns[0]) < 4:
        return table
    columns = [(f"{top}, by {name}", *outer, level) for top, *outer, name, level in table.columns]
    return replace(table, columns=columns, names_last=False)


def _note(text: str) -> str:
    mark = re.match(r"†\d+ ", text)
    body = _raised(mark[0].strip()) + escape(text[mark.end() :]) if mark else escape(text)
    return rf"\par{{\footnotesize\raggedright {body}\par}}"


def _tabulars(heading: str, table: Table, stacked: bool) -> Iterator[tuple[list[str], int]]:
    """Each with its height in lines. Rows that share their outer labels stay on one page where they can."""
    stacked = stacked and any(_Cell.of(entry).error for column in table.entries for entry in column)
    above = 3 + len(header_lines(table)) + bool(heading)
    each = 2.3 if stacked else 1.15
    most = int((LINES_PER_FLOAT - above - 4) / each)
    start, count = 0, len(table.rows)
    while start < count:
        last = min(start + most, count)
        breaks = (
            row for row in range(last, start, -1) if row == count or _shared(table, row) < len(table.row_names) - 1
        )
        stop = next(breaks, last)
        lines = [r"\par\smallskip", *[rf"{escape(heading)}\par"] * bool(heading)]
        lines += [*_tabular(with_rows(table, range(start, stop)), stacked), r"\par\smallskip"]
        yield lines, math.ceil(above + each * (stop - start))
        start = stop


def _shared(table: Table, row: int) -> int:
    """How many of its outer labels a row has in common with the one above."""
    pairs = zip(table.rows[row], table.rows[row - 1], strict=True) if row else []
    return next((depth for depth, (own, above) in enumerate(pairs) if own != above), 0)


def _tabular(table: Table, stacked: bool) -> list[str]:
    """An entry takes two columns, the first for its whole part, so that decimal points line up."""
    stub_columns = len(table.row_names)
    alignments = ["l"] * stub_columns + ["r@{}l"] * len(table.columns)
    lines = [rf"\begin{{tabular}}{{@{{}}{''.join(alignments)}@{{}}}}", r"\toprule"]
    *outer, innermost = header_lines(table)
    for spans in outer:
        lines += [_header_row([""] * stub_columns, spans), _rules_under(spans, stub_columns)]
    lines += [_header_row(table.row_names, innermost), r"\midrule"]
    grouped = len({labels[0] for labels in table.rows}) <= len(table.rows) / 2
    for row, labels in enumerate(table.rows):
        shared = _shared(table, row)
        if row and grouped and not shared:
            lines.append(r"\addlinespace")
        stub = [*[""] * shared, *map(_label, labels[shared:])]
        cells = [_Cell.of(column[row]) for column in table.entries]
        if stacked:
            lines.append(_row([*stub, *(_number(cell.value) + _raised(cell.raised) for cell in cells)]) + "[-1pt]")
            lines.append(_row([*[""] * stub_columns, *(_number(cell.error) for cell in cells)]) + "[2pt]")
        else:
            errors = [f"~{escape(cell.error)}" if cell.error else "" for cell in cells]
            entries = (
                _number(cell.value) + error + _raised(cell.raised) for cell, error in zip(cells, errors, strict=True)
            )
            lines.append(_row([*stub, *entries]))
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _header_row(names: list[str], spans: list[Span]) -> str:
    labels = [rf"\multicolumn{{{2 * span.columns}}}{{c}}{{{escape(span.label)}}}" for span in spans]
    return _row([*map(escape, names), *labels])


def _rules_under(spans: list[Span], stub_columns: int) -> str:
    rules = []
    first = stub_columns + 1
    for span in spans:
        last = first + 2 * span.columns - 1
        rules.append(rf"\cmidrule({'l' if span is spans[-1] else 'lr'}){{{first}-{last}}}")
        first = last + 1
    return "".join(rules)


def _label(text: str) -> str:
    label, _, marks = text.partition(ON_LABEL)
    return escape(label) + _raised(marks)


def _number(text: str) -> str:
    whole, point, decimals = text.partition(".")
    return f"{escape(whole).replace('-', '$-$')} & {escape(point + decimals)}"


def _raised(text: str) -> str:
    return rf"\textsuperscript{{{escape(text)}}}" if text else ""
