"""Two methods compared on the replicates where both succeeded. Their shared noise cancels."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.moments import Measured, Moments, Z
from simstudy.analysis.pooling import average
from simstudy.analysis.rows import ScenarioRow, in_study_order
from simstudy.engine.layout import Layout, Task
from simstudy.engine.results import VALUES, Results
from simstudy.errors import InputError
from simstudy.store.manifest import Manifest


def _error(values: Mapping[str, np.ndarray]) -> np.ndarray:
    return values["estimate"] - values["truth"]


def _relative_error(values: Mapping[str, np.ndarray]) -> np.ndarray:
    return 100 * (values["estimate"] / values["truth"] - 1)


def _covered(values: Mapping[str, np.ndarray]) -> np.ndarray:
    inside = (values["lower"] <= values["truth"]) & (values["truth"] <= values["upper"])
    return np.where(np.isnan(values["lower"]), np.nan, 100.0 * inside)


@dataclass(frozen=True)
class PairedMeasure:
    """A function of the mean of one feature of the replicates."""

    feature: Callable[[Mapping[str, np.ndarray]], np.ndarray]
    of_mean: Callable[[Any], Any] = np.positive
    of_interval: bool = False


PAIRED_MEASURES = {
    "bias": PairedMeasure(_error),
    "mse": PairedMeasure(lambda values: _error(values) ** 2),
    "rmse": PairedMeasure(lambda values: _error(values) ** 2, np.sqrt),
    "rb": PairedMeasure(_relative_error),
    "rrmse": PairedMeasure(lambda values: _relative_error(values) ** 2, np.sqrt),
    "coverage": PairedMeasure(_covered, of_interval=True),
    "length": PairedMeasure(lambda values: values["upper"] - values["lower"], of_interval=True),
}
_NUMBERS = ["first", "second", "difference", "mcse", "lower", "upper", "replicates"]
COMPARISON_COLUMNS = ["estimand", "variance_estimator", "measure", *_NUMBERS]


@dataclass
class _Pair:
    """One measure of two cells, with its running sums by population."""

    rows: tuple[int, int]
    estimators: str
    measure: str
    sums: dict[int, Moments] = field(default_factory=dict)

    def add(self, population: int, results: Results) -> None:
        feature = PAIRED_MEASURES[self.measure].feature
        with np.errstate(all="ignore"):
            first, second = (feature(dict(zip(VALUES, results.values[:, [row]], strict=True))) for row in self.rows)
        moments = Moments.of([first, second], np.isfinite(first + second))
        self.sums[population] = self.sums[population] + moments if population in self.sums else moments

    def _pooled(self, function: Callable[..., Any]) -> Measured:
        return average([moments.measure(function) for moments in self.sums.values()])

    def numbers(self) -> list[float]:
        of_mean = PAIRED_MEASURES[self.measure].of_mean
        first = self._pooled(lambda a, b: of_mean(a))
        second = self._pooled(lambda a, b: of_mean(b))
        between = self._pooled(lambda a, b: of_mean(a) - of_mean(b))
        difference, error = between.value[0], between.error[0]
        if max(abs(difference), error) < 1e-6 * first.error[0]:  # the same method but for rounding
            difference = error = 0.0
        limits = [difference - Z * error, difference + Z * error]
        return [first.value[0], second.value[0], difference, error, *limits, int(between.count[0])]


def _pairs(layout: Layout, first: str, second: str) -> Iterator[_Pair]:
    """Intervals are paired by their estimator's label; where no label is common, each meets each."""
    # By scenario and estimand, then by method, then by variance estimator.
    rows: dict[tuple[int, str], dict[str, dict[str, int]]] = defaultdict(lambda: {first: {}, second: {}})
    for row, cell in enumerate(layout.cells):
        if cell.method in (first, second) and not cell.component:
            rows[cell.scenario, cell.estimand][cell.method][cell.variance_estimator] = row
    for by_method in rows.values():
        left, right = by_method[first], by_method[second]
        if not left or not right:
            continue
        if not layout.paired(min(left.values()), min(right.values())):
            problem = f'"{first}" and "{second}" have different numbers of rows, so their order does not pair them'
            raise InputError(problem, "Summarise the file again, and name the column that does with --replicate.")
        for name, measure in PAIRED_MEASURES.items():
            if not measure.of_interval:
                yield _Pair((min(left.values()), min(right.values())), "", name)
        common = [(label, label) for label in left if label in right]
        for one, other in common or itertools.product(left, right):
            for name, measure in PAIRED_MEASURES.items():
                if one and other and measure.of_interval:
                    yield _Pair((left[one], right[other]), one if one == other else f"{one} / {other}", name)


def compare_methods(
    manifest: Manifest,
    stored: Iterable[tuple[Task, Results]],
    methods: list[tuple[str, str]],
    measures: Collection[str],
) -> dict[tuple[str, str], pd.DataFrame]:
    """For each two methods: each measure of both, and the first less the second with its 95% Monte Carlo interval."""
    pairs = {
        two: [[pair for pair in _pairs(layout, *two) if pair.measure in measures] for layout in manifest.layouts]
        for two in methods
    }
    for task, results in stored:
        for by_layout in pairs.values():
            for pair in by_layout[task.group]:
                pair.add(task.population, results)
    return {two: _frame(manifest, by_layout) for two, by_layout in pairs.items()}


def _frame(manifest: Manifest, pairs: list[list[_Pair]]) -> pd.DataFrame:
    rows = []
    for layout, layout_pairs in zip(manifest.layouts, pairs, strict=True):
        for pair in layout_pairs:
            if pair.sums:
                cell = layout.cells[pair.rows[0]]
                entries = [cell.estimand, pair.estimators, pair.measure, *pair.numbers()]
                rows.append(ScenarioRow(layout.scenarios[cell.scenario], entries))
    return in_study_order(rows, manifest["swept"], COMPARISON_COLUMNS)
