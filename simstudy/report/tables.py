"""Laying a summary out as a table of text cells."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median_low
from typing import Any

import pandas as pd

from simstudy.analysis.moments import ROUNDING
from simstudy.study.measures import MEASURE_NAMES
from simstudy.study.schema import QUANTILE

MARKS = "caution marks"  # an optional column of the summary, which is printed beside each value
Entry = tuple[str, str]  # a value, and what follows it
Record = dict[str, Any]  # a row of a summary
Kind = tuple[str, str]  # a measure, and the estimand whose unit it has
MAX_DECIMALS = 12
SELF_EXPLAINING = {"measure", "method", "estimand", "variance_estimator", QUANTILE}


@dataclass(frozen=True)
class Table:
    title: str
    row_names: list[str]
    rows: Sequence[tuple[str, ...]]
    columns: Sequence[tuple[str, ...]]  # outermost header first
    entries: list[list[Entry]]  # by column
    notes: list[str]
    names_last: bool = False  # the last header line holds the levels of the factor that the line above it names


@dataclass
class _Side:
    """The dimensions that go down a table, or across it. A key holds a level of each."""

    names: list[str]
    ranks: dict[str, dict[Any, int]]  # by dimension and level

    def key(self, record: Record) -> tuple[Any, ...]:
        return tuple(record[name] for name in self.names)

    def sorted_keys(self, records: list[Record]) -> list[tuple[Any, ...]]:
        return sorted({self.key(record) for record in records}, key=self._rank)

    def _rank(self, key: tuple[Any, ...]) -> list[int]:
        return [self.ranks[name][level] for name, level in zip(self.names, key, strict=True)]

    def labels(self, key: tuple[Any, ...]) -> tuple[str, ...]:
        if not self.names:
            return ("",)
        levels = zip(self.names, key, strict=True)
        return tuple(MEASURE_NAMES.get(level, level) if name == "measure" else str(level) for name, level in levels)

    @property
    def ends_in_factor(self) -> bool:
        return bool(self.names) and self.names[-1] not in SELF_EXPLAINING

    def headings(self, key: tuple[Any, ...], heading: Callable[[str], str]) -> tuple[str, ...]:
        """Of a column. A factor's name stands beside an outer level, and above the innermost ones."""
        labels = self.labels(key)
        pairs = zip(self.names, labels, strict=False)
        named = [label if name in SELF_EXPLAINING else f"{heading(name)} = {label}" for name, label in pairs]
        return (*named[:-1], heading(self.names[-1]), labels[-1]) if self.ends_in_factor else tuple(named or labels)


def lay_out(
    summary: pd.DataFrame,
    *,
    title: str,
    rows: Sequence[str],
    columns: Sequence[str],
    measures: Sequence[str],
    digits: int | None,
    errors: bool = True,
    heading: Callable[[str], str] = str,
) -> Table:
    """A dimension that varies but is not named goes in front of the rows, so cells never collide."""
    shown = summary[summary["measure"].isin(measures)]
    if "variance_estimator" not in columns:
        shown = _beside_first_estimator(shown)
    dimensions = columns_before(summary, "value")
    column_names = [name for name in columns if name in dimensions]
    if "measure" not in [*rows, *columns] or len(measures) == 1:
        rows = [name for name in rows if name != "measure"]
        column_names = ["measure", *(name for name in column_names if name != "measure")]
    unnamed = [name for name in dimensions if name not in [*rows, *column_names] and shown[name].nunique() > 1]
    row_names = _with_unnamed([name for name in rows if name in dimensions], unnamed)

    ranks = {name: _ranks(shown[name].unique()) for name in dimensions}
    ranks["measure"] = _ranks(measures)
    down = _Side(row_names, ranks)
    across = _Side(column_names, ranks)
    records = shown.to_dict("records")
    row_keys = down.sorted_keys(records)
    column_keys = across.sorted_keys(records)
    by_place = {(down.key(record), across.key(record)): record for record in records}
    grid = [[by_place.get((row, column)) for row in row_keys] for column in column_keys]
    in_percent = {kind: own for kind, own in _errors_by_kind(records).items() if not kind[1]}
    return Table(
        title,
        row_names=[heading(name) for name in row_names] or [""],
        rows=[down.labels(key) for key in row_keys],
        columns=[across.headings(key, heading) for key in column_keys],
        entries=[format_column(column, digits, errors, in_percent) for column in grid],
        notes=[],
        names_last=across.ends_in_factor,
    )


def columns_before(frame: pd.DataFrame, name: str) -> list[str]:
    return list(frame.columns[: frame.columns.get_loc(name)])


def plain_entries(rows: Iterable[Sequence[object]]) -> list[list[Entry]]:
    """A table's entries, from rows of values that nothing follows."""
    return [[(str(value), "") for value in column] for column in zip(*rows, strict=True)]


def _beside_first_estimator(summary: pd.DataFrame) -> pd.DataFrame:
    """Measures of the point estimate share a row with their method's first variance estimator."""
    has_estimator = summary["variance_estimator"] != ""
    first = summary[has_estimator].groupby("method")["variance_estimator"].first().to_dict()
    inherited = [first.get(method, "") for method in summary["method"]]
    return summary.assign(variance_estimator=summary["variance_estimator"].where(has_estimator, inherited))


def _with_unnamed(named: list[str], unnamed: list[str]) -> list[str]:
    """A variance estimator belongs to its method, so it alone goes behind."""
    in_front = [name for name in unnamed if name != "variance_estimator"]
    behind = [name for name in unnamed if name == "variance_estimator"]
    return in_front + named + behind


def _ranks(levels: Iterable[Any]) -> dict[Any, int]:
    return {level: rank for rank, level in enumerate(levels)}


def _more_than_rounding(record: Record) -> bool:
    return bool(record["mcse"] > ROUNDING * abs(record["value"]))


def _errors_by_kind(records: Sequence[Record | None]) -> dict[Kind, list[float]]:
    errors = defaultdict(list)
    for record in filter(None, records):
        if _more_than_rounding(record) and record["mcse"] < math.inf:
            errors[_kind(record)].append(record["mcse"])
    return errors


def format_column(
    records: Sequence[Record | None], digits: int | None, errors: bool, shared: dict[Kind, list[float]] | None = None
) -> list[Entry]:
    """`value (error) [failures]`. By default the digits show two figures of the largest error of each kind.

    For the kinds in `shared`, those are the errors of a whole table.
    """
    by_kind = _errors_by_kind(records) | (shared or {})
    typical = {kind: _typical_error(own) for kind, own in by_kind.items()}
    entries = []
    for record in records:
        if record is None:
            entries.append(("", ""))
        elif math.isnan(record["value"]):
            entries.append(("undefined", _failures(record)))
        else:
            decimals = _decimals(record["value"], typical.get(_kind(record))) if digits is None else digits
            entries.append(_entry(record, decimals, errors))
    return entries


def _kind(record: Record) -> Kind:
    """Values of one kind have the same unit."""
    measure = record["measure"]
    unit_free = "%" in MEASURE_NAMES.get(measure, "") or measure in ("re", "fmi", "lambda")
    return measure, "" if unit_free else record["estimand"]


def _typical_error(errors: list[float]) -> float:
    """One wild cell must not cost the others their digits, so the largest is capped by the median."""
    return min(max(errors), 10 * median_low(errors))


def _decimals(value: float, error: float | None) -> int:
    return _decimals_to_show(error, figures=2) if error else _decimals_to_show(abs(value) or 1, figures=4)


def _decimals_to_show(size: float, figures: int) -> int:
    decimals = figures - 1 - math.floor(math.log10(size))
    return min(max(decimals, 0), MAX_DECIMALS)


def _entry(record: Record, decimals: int, errors: bool) -> Entry:
    bracket = _bracketed_error(record, decimals) if errors else ""
    following = [bracket, _failures(record), record.get(MARKS)]
    return f"{record['value']:z.{decimals}f}", " ".join(filter(None, following))


def _bracketed_error(record: Record, decimals: int) -> str:
    error = record["mcse"]
    if math.isnan(error):
        return ""
    rounded = f"{error:z.{decimals}f}"
    if _more_than_rounding(record) and float(rounded) == 0:
        return f"(<{10**-decimals:.{decimals}f})"
    return f"({rounded})"


def _failures(record: Record) -> str:
    return f"[{record['failures']} failed]" if record["failures"] else ""
