"""One HTML file that needs no network and runs no script."""

import base64
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from markupsafe import Markup

from simstudy.analysis.diagnostics import FAILED
from simstudy.report.description import description
from simstudy.report.findings import YARDSTICKS, findings
from simstudy.report.formats import render
from simstudy.report.plots import suitable
from simstudy.report.run_tables import TableOptions, is_overview, run_tables
from simstudy.report.style import Plot
from simstudy.report.tables import Table
from simstudy.runner.stored import StoredRun

FOLD_ROWS = 40
OPEN_ESTIMANDS = 3


class Block(NamedTuple):
    kind: str  # a branch of the template
    content: Any
    label: str = ""


def table_blocks(table: Table) -> list[Block]:
    """A long table is folded away. Its notes stay in view."""
    bare = replace(table, notes=[])
    fold = f"{table.title}: {len(table.rows):,} rows" if len(table.rows) > FOLD_ROWS else ""
    return [Block("table", Markup(render([bare], "html")), fold), *[Block("notes", table.notes)] * bool(table.notes)]


def image_block(figure: Plot) -> Block:
    return Block("image", base64.b64encode(figure._repr_png_()).decode(), figure.get_suptitle())


def render_page(title: str, sections: dict[str, list[Block]]) -> str:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template = (Path(__file__).parent / "page.html").read_text(encoding="utf-8")
    return environment.from_string(template).render(title=title, sections=sections)


def _diagnostics(run: StoredRun, failures: bool) -> list[Block]:
    rows = run.diagnostics[run.diagnostics["diagnostic"].astype(str).str.startswith(FAILED) == failures]
    if rows.empty:
        return [Block("text", "No replicate failed." if failures else "There are none.")]
    names, rows = [*run.swept, "method", "diagnostic"], run.names.shown(rows)
    labels = [tuple(str(label).removeprefix(FAILED) for label in row) for row in rows[names].itertuples(index=False)]
    shown = {"Failed": "nonzero"} if failures else {"Mean": "diagnostic_mean", "Largest": "diagnostic_max"}
    shown |= {"Of replicates": "replicates"}
    entries = [[(f"{v:,}" if isinstance(v, int) else f"{v:.3f}", "") for v in rows[name]] for name in shown.values()]
    heading = [*map(run.names.of, names[:-1]), "reason" if failures else "diagnostic"]
    return table_blocks(Table("By scenario and method", heading, labels, [(name,) for name in shown], entries, []))


def set_arguments(changes: Mapping[str, Any]) -> list[str]:
    """What follows each --set on a command line that makes these changes."""
    arguments = []
    for name, value in changes.items():
        levels = value if isinstance(value, list) else [value]
        words = [str(level).lower() if isinstance(level, bool) else str(level) for level in levels]
        arguments.append(f"{name}={','.join(words)}")
    return arguments


def _repeating(run: StoredRun) -> list[Block]:
    manifest = run.manifest
    versions = Block("text", f"Made with {', '.join(f'{name} {own}' for name, own in manifest['versions'].items())}.")
    if not manifest["study"]:
        return [versions]
    study = manifest["name"] + ("" if manifest["study_folder"] is None else ".toml")
    words = ["simstudy", "run", f"./{study}" if study.startswith("-") else study]
    words += [word for name in ("seed", "replicates", "populations") for word in (f"--{name}", str(manifest[name]))]
    for argument in set_arguments(manifest["set"]):
        words += ["--set", argument]
    where = Block("text", "The run's manifest.json holds the study's own text, and what identifies its data files.")
    return [Block("code", shlex.join(words)), versions, where]


def _findings(run: StoredRun) -> list[Block]:
    found = findings(run)
    blocks = [] if run.complete else [Block("text", "This run is not finished, so all of this may change.")]
    for number, (estimand, sentences) in enumerate(found.items()):
        name = f"{run.names.of('estimand')} = {run.names.level('estimand', estimand)}"
        folded = number >= OPEN_ESTIMANDS
        blocks += [Block("heading", name)] * (len(found) > 1 and not folded)
        blocks.append(Block("list", sentences or ["No method gave an estimate."], name if folded else ""))
    return [*blocks, Block("notes", [YARDSTICKS])]


def _results(run: StoredRun) -> list[Block]:
    blocks = [block for table in run_tables(run, run.summary, TableOptions()) for block in table_blocks(table)]
    if is_overview(run, run.summary, TableOptions()):
        tables = run_tables(run, run.summary, TableOptions(whole=True))
        marked_up = Markup("").join(Markup(render([replace(table, notes=[])], "html")) for table in tables)
        on_re = [note for note in tables[-1].notes if note.startswith("RE ")]
        blocks.append(Block("table", marked_up + Markup("<p>{}</p>").format(" ".join(on_re)), "Every scenario"))
    return blocks


def run_page(run: StoredRun) -> str:
    sections = {
        "What was found": _findings(run),
        "The study": [Block("terms", description(run))],
        "Results": _results(run),
        "Plots": [image_block(figure) for figure in suitable(run)],
        "Failures": _diagnostics(run, True),
        "Diagnostics": _diagnostics(run, False),
        "To repeat it": _repeating(run),
    }
    return render_page(run.title, sections)
