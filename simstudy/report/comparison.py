"""The table that sets two methods side by side."""

import pandas as pd

from simstudy.report.tables import Table, format_column
from simstudy.study.measures import MEASURE_NAMES


def comparison_table(frame: pd.DataFrame, first: str, second: str) -> Table:
    names = [name for name in frame.columns[: frame.columns.get_loc("measure")] if frame[name].nunique() > 1]
    records = frame.assign(failures=0).to_dict("records")
    columns = [
        [format_column([record | {"value": record[name]}], None, name == "difference")[0] for record in records]
        for name in ("first", "second", "difference")
    ]
    clear = [record["lower"] > 0 or record["upper"] < 0 for record in records]
    columns[2] = [(value, rest + " *" * marked) for (value, rest), marked in zip(columns[2], clear, strict=True)]
    notes = [
        "On the replicates where both methods succeeded. The difference's Monte Carlo SE is in brackets.",
        "A * marks a difference beyond 1.96 SE, which makes no allowance for the number of rows.",
    ]
    rows = [(*(str(record[name]) for name in names), MEASURE_NAMES[record["measure"]]) for record in records]
    headings = [(first,), (second,), ("Difference",)]
    stub = [name.replace("variance_estimator", "variance") for name in names]
    return Table(f"{first} less {second}", [*stub, "measure"], rows, headings, columns, notes)
