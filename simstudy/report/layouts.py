"""Which tables a run gets, and what goes down and across each."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pandas as pd

from simstudy.errors import InputError
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import FROM_REPLICATES, OPTIONAL_MEASURES, measures_in
from simstudy.study.schema import TableSpec

MOST_COLUMNS = 9
MOST_ROWS = 60  # of a run's default tables together, beyond which an overview stands in for them


@dataclass
class Part:
    """One table, before it is laid out."""

    spec: TableSpec
    summary: pd.DataFrame
    fixed: dict[str, Any]  # the levels that its title names


def has_own_tables(run: StoredRun) -> bool:
    return bool(run.manifest["study"].get("tables"))


def varying_factors(run: StoredRun, summary: pd.DataFrame) -> list[str]:
    return [name for name in run.swept if summary[name].nunique() > 1]


def is_large(run: StoredRun, summary: pd.DataFrame) -> bool:
    rows = summary["measure"].isin(["bias", "coverage"]).sum()
    return not has_own_tables(run) and rows > MOST_ROWS and bool(varying_factors(run, summary))


def parts(run: StoredRun, summary: pd.DataFrame, changes: dict[str, Any]) -> Iterator[Part]:
    """The study's own tables; or, where the layout is changed, the first of them."""
    stored = run.manifest["tables"]
    if not has_own_tables(run) and varying_factors(run, summary):
        stored = [spec | {"rows": [name for name in spec["rows"] if name != "estimand"]} for spec in stored]
    specs = [_rearranged(run, stored[0], changes)] if changes.keys() - {"digits"} else stored
    free = not has_own_tables(run) and not changes.keys() & {"rows", "columns"} and len(run.swept) > 1
    # The levels of an estimand with `by` share a table.
    families = summary["estimand"].astype(object).replace(run.manifest.get("families", {}))
    for estimand_free, given in ((_lacks_estimand(spec | changes), spec) for spec in specs):
        spec = TableSpec.parse(given | changes, {})
        apart = estimand_free and families.nunique() > 1
        for estimand, rows in summary.groupby(families, sort=False) if apart else [(None, summary)]:
            by_level = estimand_free and rows["estimand"].nunique() > 1
            own = spec.changed(rows=["estimand", *spec.rows]) if by_level else spec
            part = Part(own, rows, {"estimand": estimand} if apart else {})
            yield from _with_factors_across(run, part) if free else [part]


def _lacks_estimand(spec: dict[str, Any]) -> bool:
    return "estimand" not in [*spec["rows"], *spec["columns"]]


def _with_factors_across(run: StoredRun, part: Part) -> Iterator[Part]:
    """As many of the last factors as fit, and a table for each measure if they do not fit side by side."""
    varying = varying_factors(run, part.summary)
    fixed = part.fixed | {name: level for name in run.swept if name not in varying for level in part.summary[name][:1]}

    def count(names: list[str]) -> int:
        return math.prod(part.summary[name].nunique() for name in names)

    across: list[str] = []
    for name in reversed(varying if len(varying) > 1 else []):
        if count([name, *across]) <= MOST_COLUMNS:
            across.insert(0, name)
    measures = part.spec.measures
    together = count(across) * len(measures) <= MOST_COLUMNS or not across
    rows = [name for name in part.spec.rows if name not in [*across, *fixed]]
    for chosen in [measures] if together else [[measure] for measure in measures]:
        yield Part(part.spec.changed(rows=rows, columns=across, measures=chosen), part.summary, fixed)


def _rearranged(run: StoredRun, first: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """The first table's settings, less the names that `changes` places elsewhere."""
    spec = first | {"title": None}
    placed = [*changes.get("rows", []), *changes.get("columns", [])]
    for side in ("rows", "columns"):
        spec[side] = [name for name in spec[side] if name not in placed]
    TableSpec.parse(spec | changes, {}).check([*run.swept, *run.manifest["study"].get("factors", [])])
    for name in measures_in(changes.get("measures", [])):
        if run.complete and not (run.summary["measure"] == (needed := FROM_REPLICATES.get(name, name))).any():
            if needed in OPTIONAL_MEASURES:
                raise InputError(f'no cell has "{name}"', f"It is for {OPTIONAL_MEASURES[name]}.", "measures")
            raise InputError(f'no method has a variance estimator to give "{name}"', place="measures")
    return spec
