"""Laying a summary out as a table of text cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from simstudy.study.measures import MEASURE_NAMES

Entry = tuple[str, str]  # a value, and what follows it


@dataclass(frozen=True)
class Table:
    title: str
    row_names: list[str]
    rows: Sequence[tuple[str, ...]]
    columns: Sequence[tuple[str, ...]]  # outermost header first
    entries: list[list[Entry]]  # by column
    notes: list[str]


def lay_out(
    summary: pd.DataFrame,
    *,
    title: str,
    rows: Sequence[str],
    columns: Sequence[str],
    measures: Sequence[str],
    digits: int | None,
    errors: bool = True,
) -> Table:
    """A dimension that varies but is not named goes in front of the rows, so cells never collide."""
    shown = summary[summary["measure"].isin(measures)]
    dimensions = list(summary.columns[: summary.columns.get_loc("value")])
    if "variance_estimator" not in columns:
        # Measures of the point estimate share a row with their method's first variance estimator.
        named = shown["variance_estimator"] != ""
        first = shown[named].groupby("method")["variance_estimator"].first().to_dict()
        inherited = [first.get(method, "") for method in shown["method"]]
        shown = shown.assign(variance_estimator=shown["variance_estimator"].where(named, inherited))
    columns = [name for name in columns if name in dimensions] + ["measure"] * ("measure" not in [*rows, *columns])
    unnamed = [name for name in dimensions if name not in [*rows, *columns] and shown[name].nunique() > 1]
    last = [name for name in unnamed if name == "variance_estimator"]
    rows = [name for name in unnamed if name not in last] + [name for name in rows if name in dimensions] + last
    order = {name: {level: i for i, level in enumerate(shown[name].unique())} for name in dimensions}
    order["measure"] = {name: i for i, name in enumerate(measures)}
    records = {
        (tuple(record[name] for name in rows), tuple(record[name] for name in columns)): record
        for record in shown.to_dict("records")
    }

    def keys(side: int, names: Sequence[str]) -> list[tuple[Any, ...]]:
        found = {key[side] for key in records}
        return sorted(found, key=lambda key: [order[name][level] for name, level in zip(names, key, strict=True)])

    def labels(key: tuple[Any, ...], names: Sequence[str]) -> tuple[str, ...]:
        pairs = zip(names, key, strict=True)
        return tuple(MEASURE_NAMES[level] if name == "measure" else str(level) for name, level in pairs) or ("",)

    row_keys, column_keys = keys(0, rows), keys(1, columns)
    return Table(
        title,
        [name.replace("variance_estimator", "variance") for name in rows] or [""],
        [labels(key, rows) for key in row_keys],
        [labels(key, columns) for key in column_keys],
        [format_column([records.get((row, column)) for row in row_keys], digits, errors) for column in column_keys],
        [],
    )


def format_column(records: list[Any], digits: int | None, errors: bool) -> list[Entry]:
    """`value (error) [failures]`. By default the digits show two figures of the largest error of each kind."""

    def kind(record: Any) -> tuple[str, str]:
        unit_free = "%" in MEASURE_NAMES[record["measure"]] or record["measure"] == "re"
        return record["measure"], "" if unit_free else record["estimand"]

    sizes: dict[tuple[str, str], list[float]] = {}
    for record in filter(None, records):
        if math.inf > record["mcse"] > 1e-12 * abs(record["value"]):
            sizes.setdefault(kind(record), []).append(record["mcse"])

    def entry(record: Any) -> Entry:
        if record is None:
            return "", ""
        value, error, failed = (
            record["value"],
            record["mcse"],
            f"[{record['failures']} failed]" * bool(record["failures"]),
        )
        if math.isnan(value):
            return "undefined", failed
        places = digits
        if places is None and kind(record) in sizes:
            # One wild cell must not cost the others their digits, so the largest is capped by the median.
            own = sorted(sizes[kind(record)])
            places = min(max(1 - math.floor(math.log10(min(own[-1], 10 * own[(len(own) - 1) // 2]))), 0), 12)
        elif places is None:
            places = min(max(3 - math.floor(math.log10(abs(value) or 1)), 0), 12)
        bracket = f"({error:z.{places}f})" if errors and not math.isnan(error) else ""
        if bracket and error > 1e-9 * abs(value) and not bracket.strip("(0.)"):
            bracket = f"(<{10**-places:.{places}f})"
        return f"{value:z.{places}f}", f"{bracket} {failed}".strip()

    return [entry(record) for record in records]
