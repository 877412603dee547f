"""Writing tables. Users' text stays text in every format."""

import html
import json
import math
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby, islice
from typing import Any

import pandas as pd

from simstudy.analysis.tables import Table
from simstudy.errors import unknown

WIDTH = 80
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"},
}


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", " ", text)


def _spans(columns: list[tuple[str, ...]]) -> Iterator[list[tuple[str, int]]]:
    """For each header line, its labels and how many columns each covers."""
    for depth in range(len(columns[0]) if columns else 0):
        yield [(key[-1], len(list(run))) for key, run in groupby(column[: depth + 1] for column in columns)]


def _body(table: Table) -> Iterator[list[str]]:
    for i, labels in enumerate(table.rows):
        yield [*labels, *(column[i].strip() for column in table.cells)]


def _widths(table: Table, panel: list[int]) -> dict[int, int]:
    """Column widths with their gaps. A label too long for the columns under it widens the last of them."""
    widths = [2 + len(table.cells[j][0]) for j in panel]
    for spans in reversed(list(_spans([table.columns[j] for j in panel]))):
        end = 0
        for label, count in spans:
            end += count
            widths[end - 1] += max(0, 2 + len(label) - sum(widths[end - count : end]))
    return dict(zip(panel, widths, strict=True))


def _text(table: Table) -> list[str]:
    stub = [table.row_names, *table.rows]
    sizes = [max(map(len, labels)) for labels in zip(*stub, strict=True)]
    stubs = ["  ".join(label.ljust(size) for label, size in zip(row, sizes, strict=True)) for row in stub]
    panels: list[list[int]] = []
    for j in range(len(table.columns)):
        if not panels or len(stubs[0]) + sum(_widths(table, [*panels[-1], j]).values()) > WIDTH:
            panels.append([])
        panels[-1].append(j)
    lines = textwrap.wrap(table.title, WIDTH)
    for panel in panels:
        widths, header = _widths(table, panel), []
        for spans in _spans([table.columns[j] for j in panel]):
            left = iter(widths.values())
            header.append("".join(f"  {label}".ljust(sum(islice(left, count))) for label, count in spans))
        lines += ["", *(" " * len(stubs[0]) + line for line in header[:-1]), stubs[0] + header[-1]]
        lines.append("-" * (len(stubs[0]) + len(header[-1])))
        for i, label in enumerate(stubs[1:]):
            lines.append(label + "".join(f"  {table.cells[j][i]}".ljust(widths[j]) for j in panel))
    notes = [line for note in table.notes for line in textwrap.wrap(note, WIDTH, subsequent_indent="  ")]
    return [_plain(line).rstrip() for line in [*lines, *[""] * bool(notes), *notes]]


def _markdown(table: Table) -> list[str]:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", _plain(text))

    header = [*table.row_names, *(", ".join(filter(None, key)) for key in table.columns)]
    rule = [":--"] * len(table.row_names) + ["--:"] * len(table.columns)
    grid = [f"| {' | '.join(map(escape, row))} |" for row in [header, rule, *_body(table)]]
    title = escape(table.title).strip()
    # A note that starts like a list item would become a nested list.
    notes = [re.sub(r"^(\d+(?=[.)] )|(?=[-+]))", r"\1\\", escape(note).strip()) for note in table.notes]
    return [*[f"**{title}**", ""] * bool(title), *grid, "", *(f"- {note}" for note in notes)]


def _latex(table: Table) -> list[str]:
    def escape(text: str) -> str:
        return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(character, character) for character in _plain(text)))

    def pair(cell: str) -> str:
        """The value in a column of its own, so that decimal points line up."""
        value, _, rest = cell.partition(" ")
        return f"{value.replace('-', '$-$')} & {escape(rest.strip())}"

    stub = len(table.row_names)
    alignment = "l" * stub + r"r@{\ }l" * len(table.columns)
    lines = [r"\begin{table}", rf"\caption{{{escape(table.title)}}}"]
    lines += [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    levels = list(_spans(table.columns))
    for spans in levels:
        names = [escape(name) if spans is levels[-1] else "" for name in table.row_names]
        labels = [rf"\multicolumn{{{2 * n}}}{{c}}{{{escape(text)}}}" for text, n in spans]
        lines.append(" & ".join(names + labels) + r" \\")
    lines.append(r"\midrule")
    lines += [" & ".join([*map(escape, row[:stub]), *map(pair, row[stub:])]) + r" \\" for row in _body(table)]
    notes = [rf"\par{{\footnotesize {escape(note)}}}" for note in table.notes]
    return [*lines, r"\bottomrule", r"\end{tabular}", *notes, r"\end{table}"]


def _html(table: Table) -> list[str]:
    lines, levels = ["<table>", f"<caption>{html.escape(table.title)}</caption>"], list(_spans(table.columns))
    for spans in levels:
        cells = [(name if spans is levels[-1] else "", 1) for name in table.row_names] + spans
        lines.append("<tr>" + "".join(f'<th colspan="{n}">{html.escape(text)}</th>' for text, n in cells) + "</tr>")
    aligned = '<td style="font-family: monospace; white-space: pre">'
    for i, labels in enumerate(table.rows):
        row = [f"<td>{html.escape(label)}</td>" for label in labels]
        row += [f"{aligned}{html.escape(column[i])}</td>" for column in table.cells]
        lines.append(f"<tr>{''.join(row)}</tr>")
    return [_plain(line) for line in [*lines, "</table>", *(f"<p>{html.escape(note)}</p>" for note in table.notes)]]


def render(tables: Sequence[Table], format: str) -> str:
    writers = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
    if format not in writers:
        raise unknown("format", format, writers)
    return "\n\n".join("\n".join(writers[format](table)) for table in tables) + "\n"


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and re.match(r"[\t\r]|\s*[-=+@]", cell)
    return f"'{cell}" if risky and not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", cell) else cell


def export(frame: pd.DataFrame, format: str) -> str:
    """CSV or JSON at full precision."""
    if format == "json":
        finite = frame.notna() & ~frame.isin([math.inf, -math.inf])  # JSON has no word for infinity either
        return json.dumps(frame.astype(object).where(finite, None).to_dict("records"), indent=1) + "\n"
    if format != "csv":
        raise unknown("format", format, ["csv", "json"])
    texts = {name: values.map(_inert) for name, values in frame.items() if not pd.api.types.is_numeric_dtype(values)}
    return frame.assign(**texts).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
