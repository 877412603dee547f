"""Writing tables. Users' text stays text in every format."""

import html
import re
import textwrap
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, groupby, islice, pairwise

from simstudy.errors import unknown
from simstudy.report.tables import Entry, Table

WIDTH, LATEX_WIDTH, LATEX_ROWS = 80, 78, 36
_GREEK_CAPITALS = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega"}
_GREEK = {"alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa", "mu", "nu", "rho", "tau", "chi"}
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"},
    **{"−": "$-$", "≤": r"$\leq$", "≥": r"$\geq$", "≈": r"$\approx$", "≠": r"$\neq$", "∞": r"$\infty$"},
}


def _plain(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]", " ", text)


def _spans(columns: Sequence[tuple[str, ...]]) -> Iterator[list[tuple[str, int]]]:
    """For each header line, its labels and how many columns each covers."""
    for depth in range(len(columns[0]) if columns else 0):
        yield [(key[-1], len(list(run))) for key, run in groupby(column[: depth + 1] for column in columns)]


def _aligned(column: list[Entry], pad: str = " ") -> list[str]:
    """Entries of one width, with their decimal points under each other."""
    if not any(re.match(r"-?\d", value) for value, _ in column):
        texts = [f"{value} {rest}".strip() for value, rest in column]
        width = max(map(len, texts))
        return [text.ljust(width, pad) for text in texts]
    split = [(*re.fullmatch(r"(.*?)(\.\d+|)", value, re.S).groups(), rest and f" {rest}") for value, rest in column]  # type: ignore[union-attr]
    left, right, after = (max(map(len, pieces)) for pieces in zip(*split, strict=True))
    return [whole.rjust(left, pad) + part.ljust(right, pad) + rest.ljust(after, pad) for whole, part, rest in split]


def _widths(table: Table, cells: list[list[str]], panel: list[int]) -> dict[int, int]:
    """Column widths with their gaps. A label too long for the columns under it widens the last of them."""
    widths = [2 + len(cells[j][0]) for j in panel]
    for spans in reversed(list(_spans([table.columns[j] for j in panel]))):
        end = 0
        for label, count in spans:
            end += count
            widths[end - 1] += max(0, 2 + len(label) - sum(widths[end - count : end]))
    return dict(zip(panel, widths, strict=True))


def _stubs(table: Table) -> list[str]:
    stub = [table.row_names, *table.rows]
    sizes = [max(map(len, labels)) for labels in zip(*stub, strict=True)]
    return ["  ".join(label.ljust(size) for label, size in zip(row, sizes, strict=True)) for row in stub]


def _panels(table: Table, cells: list[list[str]], room: int) -> list[list[int]]:
    """Columns side by side while they fit. Those under one heading stay together where they can."""

    def fits(panel: list[int]) -> bool:
        return sum(_widths(table, cells, panel).values()) <= room

    def units(columns: list[int], depth: int) -> Iterator[list[int]]:
        for _, run in groupby(columns, lambda j: (table.columns[j][:depth], j * (depth > len(table.columns[j])))):
            own = list(run)
            yield from [own] if fits(own) or len(own) == 1 else units(own, depth + 1)

    panels: list[list[int]] = []
    for unit in units(list(range(len(cells))), 1):
        if not panels or not fits(panels[-1] + unit):
            panels.append([])
        panels[-1] += unit
    return panels


def _sections(table: Table, width: int) -> Iterator[tuple[str, Table]]:
    """While the row labels crowd the columns out, the outermost of them become headings."""
    depth = 0

    def inner(rows: list[int]) -> Table:
        labels, entries = [table.rows[i][depth:] for i in rows], [[own[i] for i in rows] for own in table.entries]
        return replace(table, row_names=table.row_names[depth:], rows=labels, entries=entries)

    everything = list(range(len(table.rows)))
    needed = sum(_widths(table, list(map(_aligned, table.entries)), list(range(len(table.columns)))).values())
    while depth < len(table.row_names) - 1 and len(_stubs(inner(everything))[0]) > max(2 * width // 5, width - needed):
        depth += 1
    for key, rows in groupby(everything, lambda i: table.rows[i][:depth]):
        yield ", ".join(map("{} = {}".format, table.row_names, key)), inner(list(rows))


def _text(table: Table) -> list[str]:
    lines = textwrap.wrap(table.title, WIDTH)
    for heading, part in _sections(table, WIDTH):
        stubs, cells = _stubs(part), list(map(_aligned, part.entries))
        for panel in _panels(part, cells, WIDTH - len(stubs[0])):
            widths, header = _widths(part, cells, panel), []
            for spans in _spans([part.columns[j] for j in panel]):
                left = iter(widths.values())
                header.append("".join(f"  {label}".ljust(sum(islice(left, count))) for label, count in spans))
            lines += ["", *textwrap.wrap(heading, WIDTH), *(" " * len(stubs[0]) + line for line in header[:-1])]
            lines += [stubs[0] + header[-1], "-" * (len(stubs[0]) + len(header[-1]))]
            for i, label in enumerate(stubs[1:]):
                lines.append(label + "".join(f"  {cells[j][i]}".ljust(widths[j]) for j in panel))
    notes = [line for note in table.notes for line in textwrap.wrap(note, WIDTH, subsequent_indent="  ")]
    return [_plain(line).rstrip() for line in [*lines, *[""] * bool(notes), *notes]]


def _markdown(table: Table) -> list[str]:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&$~#])", r"\\\1", _plain(text))

    header = [*table.row_names, *(", ".join(filter(None, key)) for key in table.columns)]
    rule = [":--"] * len(table.row_names) + ["--:"] * len(table.columns)
    # A figure space is as wide as a digit, and is not trimmed from a cell.
    cells = [[cell.lstrip("\u2007") for cell in _aligned(column, "\u2007")] for column in table.entries]
    body = [[*labels, *(column[i] for column in cells)] for i, labels in enumerate(table.rows)]
    grid = [f"| {' | '.join(map(escape, row))} |" for row in [header, rule, *body]]
    title = escape(table.title).strip()
    # A note that starts like a list item would become a nested list.
    notes = [re.sub(r"^(\d+(?=[.)] )|(?=[-+]))", r"\1\\", escape(note).strip()) for note in table.notes]
    return [*[f"**{title}**", ""] * bool(title), *grid, *[""] * bool(notes), *(f"- {note}" for note in notes)]


def _latex_text(text: str) -> str:
    def symbol(character: str) -> str:
        greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
        name = greek[2].lower().replace("lamda", "lambda") if greek else ""
        if greek and (name in _GREEK_CAPITALS or (greek[1] == "SMALL" and name in _GREEK)):
            return f"$\\{name if greek[1] == 'SMALL' else name.title()}$"
        return _LATEX.get(character, character)

    return re.sub("-(?=-)", "-{}", "".join(map(symbol, unicodedata.normalize("NFC", _plain(text)))))


def _latex_tabular(table: Table, panel: list[int], rows: range) -> list[str]:
    """A value's whole part has a column of its own, so that decimal points line up."""

    def pair(value: str, rest: str) -> str:
        whole, point, part = value.partition(".")
        return f"{_latex_text(whole).replace('-', '$-$')} & {_latex_text(f'{point}{part} {rest}').replace(' ', '~')}"

    stub, levels = len(table.row_names), list(_spans([table.columns[j] for j in panel]))
    lines = [rf"\begin{{tabular}}{{{'l' * stub + 'r@{}l' * len(panel)}}}", r"\toprule"]
    for spans in levels:
        names = [_latex_text(name) if spans is levels[-1] else "" for name in table.row_names]
        labels = [rf"\multicolumn{{{2 * n}}}{{c}}{{{_latex_text(text)}}}" for text, n in spans]
        ends = list(accumulate([2 * n for _, n in spans], initial=stub))
        rules = "".join(rf"\cmidrule(lr){{{start + 1}-{end}}}" for start, end in pairwise(ends))
        lines += [" & ".join(names + labels) + r" \\", r"\midrule" if spans is levels[-1] else rules]
    for i in rows:
        cells = [*map(_latex_text, table.rows[i]), *(pair(*table.entries[j][i]) for j in panel)]
        lines.append(" & ".join(cells) + r" \\")
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _latex(table: Table) -> list[str]:
    """It needs booktabs alone. A table too wide or too long for a page continues in further floats."""
    floats = []
    for heading, part in _sections(table, LATEX_WIDTH):
        for panel in _panels(part, list(map(_aligned, part.entries)), LATEX_WIDTH - len(_stubs(part)[0])):
            for start in range(0, len(part.rows), LATEX_ROWS):
                rows = range(start, min(start + LATEX_ROWS, len(part.rows)))
                floats.append([rf"{_latex_text(heading)}\par"] * bool(heading) + _latex_tabular(part, panel, rows))
    notes = [rf"\par{{\footnotesize\raggedright {_latex_text(note)}\par}}" for note in table.notes]
    lines = []
    for number, body in enumerate(floats or [[]], 1):
        caption = _latex_text(table.title) + " (continued)" * (number > 1)
        lines += [r"\begin{table}[htbp]", *[r"\addtocounter{table}{-1}"] * (number > 1), rf"\caption{{{caption}}}"]
        lines += [r"\centering\footnotesize\smallskip", *body, *notes * (number >= len(floats)), r"\end{table}"]
        lines += [r"\clearpage"] * (number % 8 == 0)  # LaTeX can hold only so many floats.
    return lines


def _html(table: Table) -> list[str]:
    lines, levels = (
        ["<table>", f"<caption>{html.escape(table.title)}</caption>", "<thead>"],
        list(_spans(table.columns)),
    )
    for spans in levels:
        names = "".join(f"<th>{html.escape(name) * (spans is levels[-1])}</th>" for name in table.row_names)
        labels = "".join(f'<th colspan="{n}" style="text-align: center">{html.escape(text)}</th>' for text, n in spans)
        lines.append(f"<tr>{names}{labels}</tr>")
    lines += ["</thead>", "<tbody>"]
    aligned, cells = '<td style="font-family: monospace; white-space: pre">', list(map(_aligned, table.entries))
    for i, own in enumerate(table.rows):
        row = [f'<th scope="row">{html.escape(label)}</th>' for label in own]
        lines.append(f"<tr>{''.join([*row, *(f'{aligned}{html.escape(column[i])}</td>' for column in cells)])}</tr>")
    notes = ["<ul>", *(f"<li>{html.escape(note)}</li>" for note in table.notes), "</ul>"] * bool(table.notes)
    return [_plain(line) for line in [*lines, "</tbody>", "</table>", *notes]]


def render(tables: Sequence[Table], format: str) -> str:
    writers = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}
    if format not in writers:
        raise unknown("format", format, [*writers, "csv", "json"])
    return "\n\n".join("\n".join(writers[format](table)) for table in tables) + "\n"
