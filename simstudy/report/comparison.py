"""The table that sets two methods side by side."""

import pandas as pd

from simstudy.report.tables import Entry, Record, Table, columns_before, format_column
from simstudy.study.measures import MEASURE_NAMES
from simstudy.study.names import Names


def comparison_table(frame: pd.DataFrame, first: str, second: str, names: Names) -> Table:
    first, second, frame = names.level("method", first), names.level("method", second), names.shown(frame)
    varying = [name for name in columns_before(frame, "measure") if frame[name].nunique() > 1]
    records = frame.to_dict("records")
    return Table(
        f"{first} less {second}",
        row_names=[*map(names.of, varying), "measure"],
        rows=[_row_labels(record, varying) for record in records],
        columns=[(first,), (second,), ("Difference",)],
        entries=[
            [_entry(record, "first", errors=False) for record in records],
            [_entry(record, "second", errors=False) for record in records],
            [_difference(record) for record in records],
        ],
        notes=[
            "On the replicates where both methods succeeded. The difference's Monte Carlo SE is in brackets.",
            "A * marks a difference beyond 1.96 SE, which makes no allowance for the number of rows.",
        ],
    )


def _row_labels(record: Record, names: list[str]) -> tuple[str, ...]:
    levels = [str(record[name]) for name in names]
    return (*levels, MEASURE_NAMES[record["measure"]])


def _entry(record: Record, column: str, errors: bool) -> Entry:
    """Each row has the digits that suit the error of its difference."""
    as_summary = record | {"value": record[column], "failures": 0}
    return format_column([as_summary], digits=None, errors=errors)[0]


def _difference(record: Record) -> Entry:
    value, error = _entry(record, "difference", errors=True)
    excludes_zero = record["lower"] > 0 or record["upper"] < 0
    return value, f"{error} *" if excludes_zero else error
