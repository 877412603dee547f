"""What `apply` read and did, in words."""

from collections.abc import Iterator

import numpy as np

from simstudy.errors import counted
from simstudy.files.column import Column
from simstudy.real.completion import imputed_counts
from simstudy.real.sample import Prepared, RealSample
from simstudy.real.step_account import step_lines
from simstudy.study.roles import uses_of
from simstudy.survey.columns import is_gap


def account(sample: RealSample) -> list[str]:
    table = sample.table
    lines = [f"Read {len(table):,} rows, and {len(table.columns):,} of {len(table.header):,} columns."]
    for prepared in sample.scenarios:
        lines.append(prepared.design.description())
        used = uses_of(prepared.scenario.procedures, prepared.scenario.spec.scope).roles.names
        for name, values in prepared.data.columns.items():
            if name in used and (facts := list(_facts(prepared, name, values[0], table.columns.get(name)))):
                lines.append(f"{name}: {'; '.join(facts)}.")
        for procedure in prepared.scenario.procedures:
            if procedure.method.properties.imputes:
                counts = [
                    f"{counted(count, 'value')} of {item}"
                    for item, count in imputed_counts(prepared, procedure).items()
                ]
                lines.append(f"{procedure.label} imputed {' and '.join(counts) or 'nothing'}.")
            lines += step_lines(prepared, procedure)
    return list(dict.fromkeys(lines))


def _facts(prepared: Prepared, name: str, values: np.ndarray, column: Column | None) -> Iterator[str]:
    gaps = is_gap(values)
    if scope := prepared.data.scopes.get(name):
        ignored = (~gaps & ~scope.applies[0]).sum()
        applies = f"applies to {scope.applies.sum():,} rows"
        yield f"{applies}, so {ignored:,} values in others are ignored" if ignored else applies
        gaps &= scope.applies[0]
    if gaps.any() and column:
        markers = column.markers.reindex(np.flatnonzero(prepared.design.kept)[gaps])
        counts = ('"' + markers.astype("string") + '"').fillna("empty").value_counts()
        listed = ", ".join(f"{count:,} {marker}" for marker, count in counts.head(8).items())
        yield f"{counted(gaps.sum(), 'gap')} ({listed})"
    elif gaps.any():
        yield counted(gaps.sum(), "gap")
    if column and column.labels and (column.shows_labels or column.levels):
        yield f"a category of {column.values.nunique():,} labelled codes"
    elif column and set(column.labels) == {0, 1}:
        yield f'1 is "{column.labels[1]}" and 0 is "{column.labels[0]}"'
