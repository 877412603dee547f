"""Writing tables. Users' text stays text in every format."""

import html
import re
import textwrap
from collections.abc import Sequence

from simstudy.errors import unknown
from simstudy.report.latex import latex_lines
from simstudy.report.tables import Table
from simstudy.report.typesetting import GAP, Span, aligned, column_widths, header_lines, panels, printable, stub_lines

WIDTH = 80
FIGURE_SPACE = "\u2007"  # as wide as a digit, and not trimmed from a Markdown cell


def render(tables: Sequence[Table], format: str) -> str:
    writers = {"text": _text_lines, "markdown": _markdown_lines, "latex": latex_lines, "html": _html_lines}
    if format not in writers:
        raise unknown("format", format, [*writers, "csv", "json"])
    written = ["\n".join(writers[format](table)) for table in tables]
    return "\n\n".join(written) + "\n"


def _text_lines(table: Table) -> list[str]:
    lines = textwrap.wrap(table.title, WIDTH)
    for panel in panels(table, WIDTH):
        lines += [""] * bool(lines)
        lines += textwrap.wrap(panel.heading, WIDTH)
        lines += _text_grid(panel.table)
    notes = [line for note in table.notes for line in textwrap.wrap(note, WIDTH, subsequent_indent="  ")]
    if notes:
        lines += ["", *notes]
    return [printable(line).rstrip() for line in lines]


def _text_grid(table: Table) -> list[str]:
    names, *stubs = stub_lines(table)
    widths = column_widths(table)
    *outer, innermost = [_text_header(spans, widths) for spans in header_lines(table)]
    lines = [" " * len(names) + header for header in outer]
    lines.append(names + innermost)
    lines.append("-" * len(names + innermost))
    columns = [aligned(column) for column in table.entries]
    for row, stub in enumerate(stubs):
        cells = [(GAP + column[row]).ljust(width) for column, width in zip(columns, widths, strict=True)]
        lines.append(stub + "".join(cells))
    return lines


def _text_header(spans: list[Span], widths: list[int]) -> str:
    line = ""
    start = 0
    for span in spans:
        end = start + span.columns
        line += (GAP + span.label).ljust(sum(widths[start:end]))
        start = end
    return line


def _markdown_lines(table: Table) -> list[str]:
    lines = []
    if title := markdown_escape(table.title).strip():
        lines += [f"**{title}**", ""]
    columns = [(*labels[:-2], " = ".join(labels[-2:])) if table.names_last else labels for labels in table.columns]
    headings = [", ".join(filter(None, labels)) for labels in columns]
    alignments = [":--"] * len(table.row_names) + ["--:"] * len(table.columns)
    lines.append(_markdown_row([*table.row_names, *headings]))
    lines.append(_markdown_row(alignments))
    entries = [aligned(column, FIGURE_SPACE) for column in table.entries]
    for row, labels in enumerate(table.rows):
        cells = [column[row].lstrip(FIGURE_SPACE) for column in entries]
        lines.append(_markdown_row([*labels, *cells]))
    if table.notes:
        lines += ["", *map(_markdown_note, table.notes)]
    return lines


def _markdown_row(cells: list[str]) -> str:
    return f"| {' | '.join(map(markdown_escape, cells))} |"


def _markdown_note(note: str) -> str:
    text = markdown_escape(note).strip()
    # A note that starts like a list item would become a nested list.
    text = re.sub(r"^(\d+(?=[.)] )|(?=[-+]))", r"\1\\", text)
    return f"- {text}"


def markdown_escape(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", printable(text))


def _html_lines(table: Table) -> list[str]:
    lines = ["<table>", f"<caption>{html.escape(table.title)}</caption>"]
    lines += ["<thead>", *_html_header(table), "</thead>"]
    lines += ["<tbody>", *_html_body(table), "</tbody>"]
    lines.append("</table>")
    if table.notes:
        items = [f"<li>{html.escape(note)}</li>" for note in table.notes]
        lines += ["<ul>", *items, "</ul>"]
    return [printable(line) for line in lines]


def _html_header(table: Table) -> list[str]:
    headers = header_lines(table)
    lines = []
    for number, spans in enumerate(headers, 1):
        names = table.row_names if number == len(headers) else [""] * len(table.row_names)
        cells = [f"<th>{html.escape(name)}</th>" for name in names]
        for span in spans:
            cells.append(f'<th colspan="{span.columns}" style="text-align: center">{html.escape(span.label)}</th>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return lines


def _raised(entry: str) -> str:
    """The marks keep their width, so that the decimal points stay in line."""
    return re.sub(
        r"(†\d+)+",
        r'<sup style="font-size: inherit; vertical-align: 0.3em; line-height: 0">\g<0></sup>',
        html.escape(entry),
    )


def _html_body(table: Table) -> list[str]:
    columns = [aligned(column) for column in table.entries]
    lines = []
    for row, labels in enumerate(table.rows):
        cells = [f'<th scope="row">{html.escape(label)}</th>' for label in labels]
        for column in columns:
            cells.append(f'<td style="font-family: monospace; white-space: pre">{_raised(column[row])}</td>')
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return lines
