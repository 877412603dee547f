"""A stored run's tables, with their footnotes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from simstudy.report.derived import derived_notes, over_scenarios, with_expressions
from simstudy.report.layouts import Part, is_large, parts
from simstudy.report.notes import run_notes
from simstudy.report.overview import largest_errors, overview_note, overview_parts
from simstudy.report.remarks import marks, shown_remarks
from simstudy.report.tables import MARKS, Table, lay_out
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import measures_in
from simstudy.study.names import listed
from simstudy.study.schema import QUANTILE


@dataclass
class TableOptions:
    """What the user asks for in place of the study's own tables."""

    changes: dict[str, Any] = field(default_factory=dict)  # of a table's settings
    errors: bool = True
    reference: str | None = None
    whole: bool = False  # every scenario, even of a large study
    notes: Sequence[str] = ()
    format: str = "html"


def is_overview(run: StoredRun, summary: pd.DataFrame, options: TableOptions) -> bool:
    return not (options.whole or options.reference or options.changes.keys() - {"digits"}) and is_large(run, summary)


def run_tables(run: StoredRun, summary: pd.DataFrame, options: TableOptions) -> list[Table]:
    marked = summary.assign(**{MARKS: marks(shown_remarks(run.remarks, summary), summary)})
    standing_alone = options.format == "latex"  # Each float repeats the notes that it needs.
    errors = options.errors
    legend = ["Monte Carlo standard errors are in brackets."] if errors else []
    if is_overview(run, summary, options):
        chosen = [replace(part, spec=part.spec.changed(**options.changes)) for part in overview_parts(run, marked)]
        if errors and options.format == "text":
            errors, legend = False, [largest_errors(chosen)]
        legend.append(overview_note(run, summary))
    else:
        chosen = list(parts(run, marked, options.changes))
    tables: list[Table] = []
    for part in chosen:
        table = _table(run, part, errors, with_title=standing_alone or not tables)
        tables.append(replace(table, notes=[*legend, *_notes_on_measures(run, part, options.reference)]))
    of_run = [*options.notes, *run_notes(run, summary)]
    if standing_alone:
        return _with_their_cautions(tables, of_run)
    notes = list(dict.fromkeys([*(note for table in tables for note in table.notes), *of_run]))
    return [replace(table, notes=notes if table is tables[-1] else []) for table in tables]


def _table(run: StoredRun, part: Part, errors: bool, with_title: bool) -> Table:
    spec, names = part.spec, run.names
    opening = ": ".join(filter(None, [run.title if with_title else "", spec.title]))
    levels = names.scenario(part.fixed)
    title = f"{opening} ({levels})" if opening and levels else opening or levels
    shown = with_expressions(names.shown(part.summary), spec.measures)
    columns = spec.columns
    if spec.quantiles:
        shown = over_scenarios(shown, spec)
        if QUANTILE not in [*spec.rows, *columns]:
            columns = [*columns, *["measure"] * ("measure" not in [*spec.rows, *columns]), QUANTILE]
    layout = {"rows": spec.rows, "columns": columns, "measures": spec.measures, "digits": spec.digits}
    return lay_out(shown, title=title, errors=errors, heading=names.of, **layout)  # type: ignore[arg-type]


def _notes_on_measures(run: StoredRun, part: Part, reference: str | None) -> Iterator[str]:
    if "re" in measures_in(part.spec.measures):
        references = [reference] if reference else run.references(part.summary)
        against = listed([run.names.level("method", method) for method in references], "or")
        by_scenario = ", as each scenario has it" if len(references) > 1 else ""
        yield f"RE is against {against}{by_scenario}: a method's MSE over the reference's."
        if part.summary["failures"][part.summary["measure"] == "re"].any():
            yield "Beside RE, a replicate counts as failed if either method has no estimate in it."
    yield from derived_notes(part.summary, part.spec)


def _with_their_cautions(tables: list[Table], of_run: list[str]) -> list[Table]:
    """A caution stands under each table that has its mark, and the other notes under the last."""
    placed: set[str] = set()
    result = []
    for table in tables:
        used = {f"†{number}" for column in table.entries for _, rest in column for number in rest.split("†")[1:]}
        own = [note for note in of_run if note.partition(" ")[0] in used]
        placed.update(own)
        result.append(replace(table, notes=[*table.notes, *own]))
    result[-1].notes.extend(note for note in of_run if note not in placed)
    return result
