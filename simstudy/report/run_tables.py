"""A stored run's tables, with their footnotes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.report.derived import derived_notes, over_scenarios, with_expressions
from simstudy.report.notes import run_notes
from simstudy.report.remarks import marks, shown_remarks
from simstudy.report.tables import MARKS, Table, lay_out
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import MEDIANS, OPTIONAL_MEASURES, measures_in
from simstudy.study.schema import QUANTILE, TableSpec


def run_tables(
    run: StoredRun, summary: pd.DataFrame, changes: dict[str, Any], errors: bool, notes: Sequence[str]
) -> list[Table]:
    """The study's own tables; or, where the layout is changed, the first of them."""
    specs = [_rearranged(run, changes)] if changes.keys() - {"digits"} else run.manifest["tables"]
    marked = summary.assign(**{MARKS: marks(shown_remarks(run.remarks, summary), summary)})
    tables: list[Table] = []
    for given in specs:
        spec = TableSpec.parse(given | changes, {})
        titles = [spec.title] if tables else [run.title, spec.title]
        title = ": ".join(filter(None, titles))
        shown = with_expressions(marked, spec.measures)
        layout = spec.model_dump(exclude={"quantiles"}) | {"title": title}
        if spec.quantiles:
            shown = over_scenarios(shown, spec)
            if QUANTILE not in [*spec.rows, *spec.columns]:
                layout["columns"] = [
                    *spec.columns,
                    *["measure"] * ("measure" not in [*spec.rows, *spec.columns]),
                    QUANTILE,
                ]
        tables.append(lay_out(shown, **layout, errors=errors))
        notes = [*notes, *(note for note in derived_notes(summary, spec) if note not in notes)]
    legend = ["Monte Carlo standard errors are in brackets."] if errors else []
    tables[-1] = replace(tables[-1], notes=[*legend, *notes, *run_notes(run, summary)])
    return tables


def _rearranged(run: StoredRun, changes: dict[str, Any]) -> dict[str, Any]:
    """The first table's settings, less the names that `changes` places elsewhere."""
    spec = run.manifest["tables"][0] | {"title": None}
    placed = [*changes.get("rows", []), *changes.get("columns", [])]
    for side in ("rows", "columns"):
        spec[side] = [name for name in spec[side] if name not in placed]
    TableSpec.parse(spec | changes, {}).check([*run.swept, *run.manifest["study"].get("factors", [])])
    for name in measures_in(changes.get("measures", [])):
        if run.complete and name not in MEDIANS and not (run.summary["measure"] == name).any():
            if name in OPTIONAL_MEASURES:
                raise InputError(f'no cell has "{name}"', f"It is for {OPTIONAL_MEASURES[name]}.", "measures")
            raise InputError(f'no method has a variance estimator to give "{name}"', place="measures")
    return spec
