"""Writing tables. Users' text stays text in every format."""

import html
import json
import re
import textwrap
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import pandas as pd

from simstudy.analysis.tables import Table

WIDTH = 80
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
}


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text)


def _spans(columns: list[tuple[str, ...]]) -> Iterator[list[tuple[str, int]]]:
    """For each header line, its labels and how many columns each covers."""
    for depth in range(len(columns[0]) if columns else 0):
        yield [(key[-1], len(list(run))) for key, run in groupby(column[: depth + 1] for column in columns)]


def _body(table: Table) -> Iterator[list[str]]:
    for i, labels in enumerate(table.rows):
        yield [*labels, *(column[i].strip() for column in table.cells)]


def _text(table: Table) -> list[str]:
    stub = [table.row_names, *table.rows]
    sizes = [max(map(len, labels)) for labels in zip(*stub, strict=True)]
    stubs = ["  ".join(label.ljust(size) for label, size in zip(row, sizes, strict=True)) for row in stub]
    widths = [2 + max(len(cells[0]), *map(len, key)) for key, cells in zip(table.columns, table.cells, strict=True)]
    panels: list[list[int]] = []
    for j, width in enumerate(widths):
        if not panels or len(stubs[0]) + sum(widths[k] for k in panels[-1]) + width > WIDTH:
            panels.append([])
        panels[-1].append(j)
    lines = textwrap.wrap(table.title, WIDTH)
    for panel in panels:
        columns, header = [table.columns[j] for j in panel], []
        for spans in _spans(columns):
            labels = [text for label, count in spans for text in [label, *[""] * (count - 1)]]
            header.append("".join(f"  {label}".ljust(widths[j]) for label, j in zip(labels, panel, strict=True)))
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
    return [f"**{escape(table.title)}**", "", *grid, "", *(f"- {escape(note)}" for note in table.notes)]


def _latex(table: Table) -> list[str]:
    def escape(text: str) -> str:
        return "".join(_LATEX.get(character, character) for character in _plain(text))

    lines = [r"\begin{table}", rf"\caption{{{escape(table.title)}}}"]
    lines += [rf"\begin{{tabular}}{{{'l' * len(table.row_names)}{'r' * len(table.columns)}}}", r"\toprule"]
    levels = list(_spans(table.columns))
    for spans in levels:
        names = [escape(name) if spans is levels[-1] else "" for name in table.row_names]
        lines.append(" & ".join(names + [rf"\multicolumn{{{n}}}{{c}}{{{escape(text)}}}" for text, n in spans]) + r" \\")
    lines += [r"\midrule", *(" & ".join(map(escape, row)) + r" \\" for row in _body(table))]
    notes = [rf"\par{{\footnotesize {escape(note)}}}" for note in table.notes]
    return [*lines, r"\bottomrule", r"\end{tabular}", *notes, r"\end{table}"]


def _html(table: Table) -> list[str]:
    lines, levels = ["<table>", f"<caption>{html.escape(table.title)}</caption>"], list(_spans(table.columns))
    for spans in levels:
        cells = [(name if spans is levels[-1] else "", 1) for name in table.row_names] + spans
        lines.append("<tr>" + "".join(f'<th colspan="{n}">{html.escape(text)}</th>' for text, n in cells) + "</tr>")
    lines += ["<tr>" + "".join(f"<td>{html.escape(cell)}</td>" for cell in row) + "</tr>" for row in _body(table)]
    return [*lines, "</table>", *(f"<p>{html.escape(note)}</p>" for note in table.notes)]


def render(tables: Sequence[Table], format: str) -> str:
    writer = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}[format]
    return "\n\n".join("\n".join(writer(table)) for table in tables) + "\n"


def _inert(cell: Any) -> Any:
    """An apostrophe before text that a spreadsheet would take for a formula."""
    risky = isinstance(cell, str) and cell.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{cell}" if risky and not re.fullmatch(r"[-+]?[\d.]+([eE][-+]?\d+)?", cell) else cell


def export(frame: pd.DataFrame, format: str) -> str:
    """CSV or JSON at full precision."""
    if format == "json":
        return json.dumps(frame.astype(object).where(frame.notna(), None).to_dict("records"), indent=1) + "\n"
    texts = {name: values.map(_inert) for name, values in frame.items() if not pd.api.types.is_numeric_dtype(values)}
    return frame.assign(**texts).rename(columns=_inert).to_csv(index=False, lineterminator="\n")
