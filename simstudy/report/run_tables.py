"""A stored run's tables, with their footnotes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.report.notes import run_notes
from simstudy.report.remarks import marks, shown_remarks
from simstudy.report.tables import MARKS, Table, lay_out
from simstudy.runner.stored import StoredRun
from simstudy.study.schema import TableSpec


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
        tables.append(lay_out(marked, **spec.model_dump() | {"title": title}, errors=errors))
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
    for name in changes.get("measures", []):
        if run.complete and not (run.summary["measure"] == name).any():
            raise InputError(f'no method has a variance estimator to give "{name}"', place="measures")
    return spec
