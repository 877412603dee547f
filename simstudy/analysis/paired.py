"""Two methods compared on the replicates where both succeeded. Their shared noise cancels."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.moments import Moments
from simstudy.analysis.stored import StoredRun
from simstudy.analysis.summary import pool
from simstudy.analysis.tables import MEASURE_NAMES, Table, format_column
from simstudy.engine.layout import Layout
from simstudy.errors import InputError, unknown

Z = 1.959963984540054
COLUMNS = ["estimand", "variance_estimator", "measure", "first", "second", "difference", "mcse", "lower", "upper"]
# Each measure is a function of the mean of one feature.
FEATURES: dict[str, tuple[Callable[..., Any], Callable[[Any], Any]]] = {
    "bias": (lambda estimate, lower, upper, truth: estimate - truth, np.positive),
    "mse": (lambda estimate, lower, upper, truth: (estimate - truth) ** 2, np.positive),
    "rmse": (lambda estimate, lower, upper, truth: (estimate - truth) ** 2, np.sqrt),
    "rb": (lambda estimate, lower, upper, truth: 100 * (estimate / truth - 1), np.positive),
    "rrmse": (lambda estimate, lower, upper, truth: (100 * (estimate / truth - 1)) ** 2, np.sqrt),
    "coverage": (
        lambda estimate, lower, upper, truth: 100 * ((lower <= truth) & (truth <= upper)) + 0 * lower,
        np.positive,
    ),
    "length": (lambda estimate, lower, upper, truth: upper - lower, np.positive),
}


def _pairs(layout: Layout, first: str, second: str) -> Iterator[tuple[int, int, str, str]]:
    """Two cells, a label for their variance estimators, and a measure.

    Intervals are paired by their estimator's label; where no label is common, each meets each.
    """
    found: dict[tuple[int, str], tuple[dict[str, int], ...]] = defaultdict(lambda: ({}, {}))
    for row, cell in enumerate(layout.cells):
        if cell.method in (first, second) and not cell.component:
            found[cell.scenario, cell.estimand][cell.method == second][cell.variance_estimator] = row
    for a, b in filter(all, found.values()):
        for measure in list(FEATURES)[:5]:
            yield next(iter(a.values())), next(iter(b.values())), "", measure
        names = [(name, name) for name in a if name in b] or [(left, right) for left in a for right in b]
        for left, right in filter(all, names):
            for measure in list(FEATURES)[5:]:
                yield a[left], b[right], left if left == right else f"{left} / {right}", measure


def compare(run: StoredRun, first: str, second: str) -> pd.DataFrame:
    """Each measure of both methods, and the first less the second with its 95% Monte Carlo interval."""
    for method in (first, second):
        if method not in run.levels["method"]:
            raise unknown("method", method, run.levels["method"])
    if first == second:
        raise InputError("name two different methods")
    pairs = [list(_pairs(layout, first, second)) for layout in run.manifest.layouts]
    sums: dict[tuple[int, int], dict[int, Moments]] = defaultdict(dict)
    for task, results in run.store.results(run.manifest, lambda task: not task.reference):
        for number, (*rows, _, measure) in enumerate(pairs[task.group]):
            with np.errstate(all="ignore"):
                own = [FEATURES[measure][0](*results.values[[0, 2, 3, 4], row])[None] for row in rows]
            moments, earlier = Moments.of(own, np.isfinite(own[0] + own[1])), sums[task.group, number]
            earlier[task.population] = earlier[task.population] + moments if task.population in earlier else moments
    table = []
    for (group, number), populations in sums.items():
        layout, (row, _, estimators, measure) = run.manifest.layouts[group], pairs[group][number]
        (a, own_error, _), (b, _, _), (difference, error, count) = (
            [series[0] for series in pool(np.array([[*m.measure(function), m.count] for m in populations.values()]))]
            for function in _functions(FEATURES[measure][1])
        )
        if max(abs(difference), error) < 1e-6 * own_error:  # the same method but for rounding
            difference = error = 0.0
        scenario = layout.scenarios[layout.cells[row].scenario]
        labels = [*scenario.levels.values(), layout.cells[row].estimand, estimators, measure]
        limits = difference - Z * error, difference + Z * error
        table.append((scenario.number, [*labels, a, b, difference, error, *limits, int(count)]))
    table.sort(key=lambda pair: pair[0])
    return pd.DataFrame([row for _, row in table], columns=[*run.swept, *COLUMNS, "replicates"])


def _functions(outer: Callable[[Any], Any]) -> list[Callable[..., Any]]:
    return [lambda a, b: outer(a), lambda a, b: outer(b), lambda a, b: outer(a) - outer(b)]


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
