"""A table as LaTeX that needs booktabs alone."""

import re
import unicodedata
from collections.abc import Iterator

from simstudy.report.tables import Entry, Table
from simstudy.report.typesetting import Span, header_lines, panels, printable, with_rows

WIDTH = 78  # characters
ROWS_PER_FLOAT = 36
FLOATS_HELD = 8  # LaTeX can hold only so many before it must place them.
# The Greek letters that have a command, which excludes those that look like Latin ones.
_GREEK_IN_BOTH_CASES = {"gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega"}
_GREEK_SMALL_ONLY = {"alpha", "beta", "epsilon", "zeta", "eta", "iota", "kappa", "mu", "nu", "rho", "tau", "chi"}
_COMMANDS = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "−": "$-$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "≈": r"$\approx$",
    "≠": r"$\neq$",
    "∞": r"$\infty$",
}


def latex_lines(table: Table) -> list[str]:
    """A table too wide or too long for a page continues in further floats."""
    bodies = list(_float_bodies(table)) or [[]]
    bodies[-1] += [rf"\par{{\footnotesize\raggedright {_escape(note)}\par}}" for note in table.notes]
    title = _escape(table.title)
    lines = []
    for number, body in enumerate(bodies, 1):
        lines.append(r"\begin{table}[htbp]")
        if number == 1:
            lines.append(rf"\caption{{{title}}}")
        else:
            lines.append(r"\addtocounter{table}{-1}")
            lines.append(rf"\caption{{{title} (continued)}}")
        lines += [r"\centering\footnotesize\smallskip", *body, r"\end{table}"]
        if number % FLOATS_HELD == 0:
            lines.append(r"\clearpage")
    return lines


def _float_bodies(table: Table) -> Iterator[list[str]]:
    for panel in panels(table, WIDTH):
        heading = [rf"{_escape(panel.heading)}\par"] if panel.heading else []
        rows = range(len(panel.table.rows))
        for start in rows[::ROWS_PER_FLOAT]:
            page = with_rows(panel.table, rows[start : start + ROWS_PER_FLOAT])
            yield heading + _tabular(page)


def _tabular(table: Table) -> list[str]:
    """An entry takes two columns, the first for its whole part, so that decimal points line up."""
    stub_columns = len(table.row_names)
    alignments = ["l"] * stub_columns + ["r@{}l"] * len(table.columns)
    lines = [rf"\begin{{tabular}}{{{''.join(alignments)}}}", r"\toprule"]
    *outer, innermost = header_lines(table)
    for spans in outer:
        lines.append(_header_row([""] * stub_columns, spans))
        lines.append(_rules_under(spans, stub_columns))
    lines.append(_header_row(table.row_names, innermost))
    lines.append(r"\midrule")
    for row, labels in enumerate(table.rows):
        entries = [_entry(column[row]) for column in table.entries]
        lines.append(_row([*map(_escape, labels), *entries]))
    return [*lines, r"\bottomrule", r"\end{tabular}"]


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _header_row(names: list[str], spans: list[Span]) -> str:
    labels = [rf"\multicolumn{{{2 * span.columns}}}{{c}}{{{_escape(span.label)}}}" for span in spans]
    return _row([*map(_escape, names), *labels])


def _rules_under(spans: list[Span], stub_columns: int) -> str:
    rules = []
    first = stub_columns + 1
    for span in spans:
        last = first + 2 * span.columns - 1
        rules.append(rf"\cmidrule(lr){{{first}-{last}}}")
        first = last + 1
    return "".join(rules)


def _entry(entry: Entry) -> str:
    value, rest = entry
    whole, point, decimals = value.partition(".")
    left = _escape(whole).replace("-", "$-$")
    right = _escape(f"{point}{decimals} {rest}").replace(" ", "~")
    return f"{left} & {right}"


def _escape(text: str) -> str:
    composed = unicodedata.normalize("NFC", printable(text))
    escaped = "".join(map(_escape_character, composed))
    return re.sub("-(?=-)", "-{}", escaped)  # Two hyphens would become a dash.


def _escape_character(character: str) -> str:
    if character in "&%$#_{}":
        return "\\" + character
    if character in "[]*":  # These would be options of the line break before them.
        return "{" + character + "}"
    return _greek_command(character) or _COMMANDS.get(character, character)


def _greek_command(character: str) -> str | None:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, ""))
    if not greek:
        return None
    small = greek[1] == "SMALL"
    name = greek[2].lower().replace("lamda", "lambda")
    if small and name in _GREEK_IN_BOTH_CASES | _GREEK_SMALL_ONLY:
        return f"$\\{name}$"
    if name in _GREEK_IN_BOTH_CASES:
        return f"$\\{name.title()}$"
    return None
