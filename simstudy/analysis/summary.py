"""From each task's share of a run, in order, to its summary and its diagnostics."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.diagnostics import DIAGNOSTIC_COLUMNS, Diagnostics, Tally, tally
from simstudy.analysis.dominance import dominated_cells
from simstudy.analysis.findings import Finding, weighed_remarks
from simstudy.analysis.measures import Sums, accumulate, measures, merge
from simstudy.analysis.medians import Medians, Middle
from simstudy.analysis.moments import Measured, Moments
from simstudy.analysis.of_intervals import lengths, rejections, share_between
from simstudy.analysis.pooling import pool
from simstudy.analysis.rows import ScenarioRow, in_study_order
from simstudy.analysis.shifted_coverage import shifted_coverage
from simstudy.engine.layout import LABELS, Layout, Task
from simstudy.engine.results import Results, measure_fact
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest
from simstudy.study.measures import (
    LAMBDA,
    MEDIAN_LENGTH,
    ON_REQUEST,
    OPTIONAL_MEASURES,
    POINT_MEASURES,
    POWER,
    SHIFTED_COVERAGE,
    VARIANCE_MEASURES,
)
from simstudy.variance.cautions.remarks import REMARK_COLUMNS
from simstudy.variance.estimators.own import OwnVariance

_LABELS = [*LABELS, "measure"]
_COLUMNS = [*_LABELS, "value", "mcse", "replicates", "failures"]


@dataclass
class Share:
    sums: Sums
    tallies: dict[tuple[str, str], Tally]
    errors: np.ndarray | Middle  # for their medians; only the middle ones, if the share may have to travel
    limits: np.ndarray  # as `shifted_coverage` takes them
    lengths: np.ndarray | Middle  # of the intervals, as `errors` are


def share_of(layout: Layout, results: Results, reference: str | None = None) -> Share:
    sums = accumulate(results.values, layout.references(reference))
    for name, rows in _recorded(layout).items():
        series_of = partial(_recorded_series, layout, results, rows)
        series = share_between(series_of("riv"), series_of("fmi")) if name == LAMBDA else series_of(name)
        with np.errstate(all="ignore"):
            sums[name] = Moments.of([series], ~np.isnan(series))
    if POWER in layout.optional:
        sums[POWER] = rejections(layout, results)
    shifted = layout.optional.get(SHIFTED_COVERAGE, [])
    limits = results.values[2:4, shifted] - results.values[-1, shifted]
    return Share(sums, tally(results), _errors(layout, results), limits, lengths(layout, results))


def _recorded_series(layout: Layout, results: Results, rows: list[int], name: str) -> np.ndarray:
    """(cells, replicates), with values in these rows."""
    series = np.full(results.failures.shape, np.nan)
    for row in rows:
        cell = layout.cells[row]
        series[row] = results.facts.get((layout.procedures[cell.procedure], measure_fact(name, cell.position)), np.nan)
    return series


def _errors(layout: Layout, results: Results) -> np.ndarray:
    """(estimates, replicates)."""
    estimates, *_, truths = results.values
    return estimates[layout.estimates] - truths[layout.estimates]


def _recorded(layout: Layout) -> dict[str, list[int]]:
    """The optional measures that are means of a recorded number."""
    return {name: rows for name, rows in layout.optional.items() if name not in ON_REQUEST}


@dataclass
class SummaryTables:
    summary: pd.DataFrame
    diagnostics: pd.DataFrame
    remarks: pd.DataFrame  # cautions, and what `auto` chose
    finished: int  # replicates, over all groups and populations


@dataclass
class _OpenPopulation:
    """The running sums of the population whose tasks are arriving."""

    group: int
    number: int
    medians: Medians = field(default_factory=Medians)
    lengths: Medians = field(default_factory=lambda: Medians([MEDIAN_LENGTH]))
    sums: Sums | None = None
    reference_sums: Sums | None = None
    tasks: list[Task] = field(default_factory=list)  # but those of the reference run
    limits: list[np.ndarray] = field(default_factory=list)


@dataclass
class _MeasuredPopulation:
    measures: dict[str, Measured]
    replicates: int


class Summary:
    """It holds running sums for the current population, and only the measures of the earlier ones.

    A task is added after its file is stored.
    """

    def __init__(self, store: Store, manifest: Manifest, reference: str | None = None) -> None:
        self._store = store
        self._manifest = manifest
        self._reference = reference
        self._layouts = manifest.layouts
        self._swept = manifest["swept"]
        self._open = _OpenPopulation(group=-1, number=0)
        self._measured: dict[int, dict[int, _MeasuredPopulation]] = defaultdict(dict)  # by group and population
        self._diagnostics = [Diagnostics(layout) for layout in manifest.layouts]

    def add(self, task: Task, share: Share) -> None:
        if (self._open.group, self._open.number) != (task.group, task.population):
            self._measure_open_population()
            self._open = _OpenPopulation(task.group, task.population)
        if task.reference:
            self._open.reference_sums = merge(self._open.reference_sums, share.sums)
        else:
            self._open.sums = merge(self._open.sums, share.sums)
            self._open.medians.add(share.errors)
            if self._layouts[task.group].optional.get(MEDIAN_LENGTH):
                self._open.lengths.add(share.lengths)
            self._open.limits += [share.limits] * bool(share.limits.size)
            self._open.tasks.append(task)
            self._diagnostics[task.group].add(share.tallies)

    def _measure_open_population(self) -> None:
        current = self._open
        if current.sums:
            layout = self._layouts[current.group]
            against_mse = np.array([layout.scenarios[cell.scenario].against_mse for cell in layout.cells])
            measured = measures(current.sums, current.reference_sums, against_mse)
            if layout.counts:
                _unpair(measured, layout, layout.references(self._reference))
            estimate_of_cell = np.searchsorted(layout.estimates, range(len(layout.cells)), "right") - 1
            measured |= current.medians.measures(estimate_of_cell, partial(self._stored, _errors))
            measured |= {name: current.sums[name].measure(np.positive) for name in _recorded(layout)}
            if POWER in layout.optional:
                measured[POWER] = current.sums[POWER].measure(np.positive)
            if rows := layout.optional.get(MEDIAN_LENGTH):
                # A cell without an interval gets a neighbour's value, but has no row in the summary.
                series_of_cell = np.searchsorted(rows, range(len(layout.cells))).clip(max=len(rows) - 1)
                measured |= current.lengths.measures(series_of_cell, partial(self._stored, lengths))
            if rows := layout.optional.get(SHIFTED_COVERAGE):
                measured[SHIFTED_COVERAGE] = shifted_coverage(current.limits, rows, measured["bias"].value)
            replicates = sum(task.size for task in current.tasks)
            self._measured[current.group][current.number] = _MeasuredPopulation(measured, replicates)

    def _stored(self, series: Callable[[Layout, Results], np.ndarray]) -> Iterator[np.ndarray]:
        for task, results in self._store.results(self._manifest, self._open.tasks, required=True):
            yield series(self._layouts[task.group], results)

    def tables(self, rules_alone: bool = False) -> SummaryTables:
        """Of what has been added so far. With `rules_alone`, the cautions take no notice of what was measured."""
        self._measure_open_population()
        summary: list[ScenarioRow] = []
        diagnostics: list[ScenarioRow] = []
        remarks: list[ScenarioRow] = []
        finished = 0
        for group, populations in self._measured.items():
            replicates = sum(population.replicates for population in populations.values())
            each = [population.measures for population in populations.values()]
            layout, pooled = self._layouts[group], pool(each)
            summary += _summary_rows(layout, pooled, replicates)
            diagnostics += self._diagnostics[group].rows(replicates)
            findings = Finding.of_cells(layout, pooled, each, self._level_of)
            if rules_alone:
                findings = [replace(finding, replicates=0) for finding in findings]
            remarks += weighed_remarks(layout, findings, self._diagnostics[group].remarks())
            remarks += [] if rules_alone else dominated_cells(layout, each)
            finished += replicates
        return SummaryTables(
            in_study_order(summary, self._swept, _COLUMNS),
            in_study_order(diagnostics, self._swept, DIAGNOSTIC_COLUMNS),
            in_study_order(remarks, self._swept, REMARK_COLUMNS),
            finished,
        )

    def _level_of(self, scenario: int) -> float:
        """Estimates made elsewhere, and the runs of 0.2.0, have only a list of the levels in use."""
        nominal = self._manifest.get("nominal")
        return nominal[scenario] if nominal else self._manifest["levels"][0]

    def by_population(self) -> pd.DataFrame:
        """The summary of each population on its own."""
        self._measure_open_population()
        rows = [
            ScenarioRow(row.scenario, [*row.entries, number])
            for group, populations in self._measured.items()
            for number, population in populations.items()
            for row in _summary_rows(self._layouts[group], population.measures, population.replicates)
        ]
        return in_study_order(rows, self._swept, [*_COLUMNS, "population"])


def _unpair(measured: dict[str, Measured], layout: Layout, references: list[int]) -> None:
    """Relative efficiency from independent samples, for the cells that cannot be paired with their reference."""
    mse, efficiency = measured["mse"], measured["re"]
    for cell, reference in enumerate(references):
        if reference >= 0 and not layout.paired(cell, reference):
            with np.errstate(all="ignore"):
                efficiency.value[cell] = ratio = mse.value[cell] / mse.value[reference]
                efficiency.error[cell] = np.hypot(mse.error[cell], ratio * mse.error[reference]) / mse.value[reference]
            efficiency.count = np.where(np.arange(len(references)) == cell, mse.count, efficiency.count)


def cell_index(layouts: list[Layout], swept: dict[str, list[Any]]) -> pd.DataFrame:
    """The labels of a summary's rows, in their order, before anything is computed."""
    return in_study_order([row for layout in layouts for _, row in _labelled_rows(layout)], swept, _LABELS)


def _labelled_rows(layout: Layout) -> Iterator[tuple[int, ScenarioRow]]:
    """The labels of each row of the summary, with the number of its cell."""
    first_of_estimate = set(layout.estimates)
    optional = {name: set(layout.optional.get(name, [])) for name in OPTIONAL_MEASURES}
    for number, cell in enumerate(layout.cells):
        labelled = [("", measure) for measure in POINT_MEASURES] if number in first_of_estimate else []
        if cell.variance_estimator:
            names = ["variance_mean"] if cell.component else VARIANCE_MEASURES
            labelled += [(cell.variance_estimator, measure) for measure in names]
        for estimator, measure in labelled:
            if measure not in optional or number in optional[measure]:
                yield (
                    number,
                    ScenarioRow(layout.scenarios[cell.scenario], [cell.method, cell.estimand, estimator, measure]),
                )


def _summary_rows(layout: Layout, by_measure: dict[str, Measured], replicates: int) -> Iterator[ScenarioRow]:
    for number, row in _labelled_rows(layout):
        measured = by_measure[row.entries[-1]]
        used = int(measured.count[number])
        # A method's function need not offer a variance or limits. Its failures are in the diagnostics.
        not_offered = not used and row.entries[2] == OwnVariance.kind
        failures = 0 if not_offered else (layout.counts[number] if layout.counts else replicates) - used
        numbers = [measured.value[number], measured.error[number], used, failures]
        yield ScenarioRow(row.scenario, [*row.entries, *numbers])
