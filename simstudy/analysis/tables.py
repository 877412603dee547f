"""Laying a summary out as a table of text cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

MEASURE_NAMES = {
    "true_value": "True value",
    "bias": "Bias",
    "se": "SE",
    "mse": "MSE",
    "rmse": "RMSE",
    "rb": "RB %",
    "rrmse": "RRMSE %",
    "re": "RE",
    "variance_mean": "Mean variance",
    "variance_rb": "Variance RB %",
    "variance_rrmse": "Variance RRMSE %",
    "coverage": "Coverage %",
    "lower_error": "Lower error %",
    "upper_error": "Upper error %",
    "length": "Length",
}


@dataclass(frozen=True)
class Table:
    title: str
    row_names: list[str]
    rows: list[tuple[str, ...]]
    columns: list[tuple[str, ...]]  # outermost header first
    cells: list[list[str]]  # by column, each padded to one width
    notes: list[str]


def lay_out(
    summary: pd.DataFrame,
    *,
    title: str,
    rows: Sequence[str],
    columns: Sequence[str],
    measures: Sequence[str],
    digits: int | None,
    notes: Sequence[str],
) -> Table:
    """A dimension that varies but is not named goes in front of the rows, so cells never collide."""
    shown = summary[summary["measure"].isin(measures)]
    dimensions = list(summary.columns[: summary.columns.get_loc("value")])
    columns = [name for name in columns if name in dimensions] + ["measure"] * ("measure" not in [*rows, *columns])
    unnamed = [name for name in dimensions if name not in [*rows, *columns] and shown[name].nunique() > 1]
    rows = unnamed + [name for name in rows if name in dimensions]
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
        list(rows) or [""],
        [labels(key, rows) for key in row_keys],
        [labels(key, columns) for key in column_keys],
        [_column([records.get((row, column)) for row in row_keys], digits) for column in column_keys],
        ["Monte Carlo standard errors are in brackets.", *notes],
    )


def _column(records: list[Any], digits: int | None) -> list[str]:
    """`value (error) [failures]`. By default the digits show two figures of each estimand's largest error."""
    largest: dict[tuple[str, str], float] = {}
    for record in filter(None, records):
        if math.inf > record["mcse"] > 1e-12 * abs(record["value"]):
            kind = record["measure"], "" if "%" in MEASURE_NAMES[record["measure"]] else record["estimand"]
            largest[kind] = max(largest.get(kind, 0), record["mcse"])
    if digits is None:
        digits = min(max([0, *(1 - math.floor(math.log10(error)) for error in largest.values())]), 12) if largest else 2

    def parts(record: Any) -> tuple[str, str, str]:
        if record is None:
            return "", "", ""
        value = "undefined" if math.isnan(record["value"]) else f"{record['value']:z.{digits}f}"
        known = not (math.isnan(record["value"]) or math.isnan(record["mcse"]))
        error = f" ({record['mcse']:z.{digits}f})" if known else ""
        if record["mcse"] > 1e-9 * abs(record["value"]) and not error.strip(" (0.)"):
            error = f" (<{10**-digits:.{digits}f})"
        return value, error, f" [{record['failures']} failed]" if record["failures"] else ""

    split = [parts(record) for record in records]
    widths = [max(map(len, pieces)) for pieces in zip(*split, strict=True)]
    return [f"{value:>{widths[0]}}{error:{widths[1]}}{failed:{widths[2]}}" for value, error, failed in split]
