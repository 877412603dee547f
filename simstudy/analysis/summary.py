"""From each task's share of a run, in order, to `summary.csv` and `diagnostics.csv`."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.measures import Sums, accumulate, measures, merge
from simstudy.engine.layout import Layout, Task
from simstudy.engine.results import SAMPLE, Results
from simstudy.engine.store import Manifest
from simstudy.study.schema import MEASURES, POINT_MEASURES

Row = tuple[int, list[Any]]  # with its scenario's number
SUMMARY = ["method", "estimand", "variance_estimator", "measure", "value", "mcse", "replicates", "failures"]
DIAGNOSTICS = ["method", "diagnostic", "diagnostic_mean", "diagnostic_max", "nonzero", "replicates"]
FAILED, OTHER_REASONS, MAX_REASONS = "failed: ", "failed: other reasons", 10


class Share(NamedTuple):
    sums: Sums
    tallies: dict[tuple[str, str], np.ndarray]  # by procedure and name: the sum, largest, number not 0, and count


def share_of(layout: Layout, results: Results, reference: str | None = None) -> Share:
    facts = dict(sorted(results.facts.items()))
    for procedure, rows in results.rows.items():
        if (codes := results.failures[rows]).any():
            for code in sorted(np.unique(codes[codes != 0]), key=results.reasons.__getitem__):
                facts[procedure, FAILED + results.reasons[code]] = (codes == code).any(axis=0)
    known = {key: series[~np.isnan(series)].astype(float) for key, series in facts.items()}
    tallies = {key: np.array([v.sum(), v.max(initial=0), np.count_nonzero(v), len(v)]) for key, v in known.items()}
    return Share(accumulate(results.values, layout.references(reference)), tallies)


class Summary:
    """It holds running sums for the current population, and only the measures of the earlier ones."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        self._current: tuple[int, int, Sums | None, Sums | None] = (-1, 0, None, None)
        self._measured: dict[int, dict[int, dict[str, Any]]] = defaultdict(dict)  # by group and population
        self._tallies: dict[int, dict[str, dict[str, np.ndarray]]] = defaultdict(lambda: defaultdict(dict))
        self.done: dict[tuple[int, int], int] = defaultdict(int)  # replicates, by group and population

    def add(self, task: Task, share: Share) -> None:
        if self._current[:2] != (task.group, task.population):
            self._measure()
            self._current = (task.group, task.population, None, None)
        group, population, own, independent = self._current
        if task.reference:
            self._current = (group, population, own, merge(independent, share.sums))
            return
        self._current = (group, population, merge(own, share.sums), independent)
        self.done[group, population] += task.size
        for (procedure, name), tally in share.tallies.items():
            tallies = self._tallies[group][procedure]
            if (
                name.startswith(FAILED)
                and name not in tallies
                and sum(n.startswith(FAILED) for n in tallies) >= MAX_REASONS
            ):
                name = OTHER_REASONS
            earlier = tallies.get(name, np.zeros(4))
            tallies[name] = np.where([0, 1, 0, 0], np.maximum(earlier, tally), earlier + tally)

    def _measure(self) -> None:
        group, population, own, independent = self._current
        if own:
            layout = self.manifest.layouts[group]
            against_mse = np.array([layout.scenarios[cell.scenario].against_mse for cell in layout.cells])
            self._measured[group][population] = {name: rest for name, *rest in measures(own, independent, against_mse)}

    def _frame(self, rows: list[Row], columns: list[str]) -> pd.DataFrame:
        ordered = [row for _, row in sorted(rows, key=lambda pair: pair[0])]
        return pd.DataFrame(ordered, columns=[*self.manifest["swept"], *columns])

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The summary and the diagnostics of what has been added so far."""
        self._measure()
        summary: list[Row] = []
        diagnostics: list[Row] = []
        for group, populations in self._measured.items():
            layout, total = self.manifest.layouts[group], sum(self.done[group, number] for number in populations)
            each = list(populations.values())
            summary += _summary_rows(layout, {name: pool(np.array([p[name] for p in each])) for name in each[0]}, total)
            diagnostics += _diagnostic_rows(layout, self._tallies[group], total)
        return self._frame(summary, SUMMARY), self._frame(diagnostics, DIAGNOSTICS)

    def by_population(self) -> pd.DataFrame:
        """The summary of each population on its own."""
        self._measure()
        rows = [
            (number, [*row, population])
            for group, populations in self._measured.items()
            for population, measured in populations.items()
            for number, row in _summary_rows(self.manifest.layouts[group], measured, self.done[group, population])
        ]
        return self._frame(rows, [*SUMMARY, "population"])


def pool(results: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over populations of (value, error, count). Its error includes their variation."""
    values, errors, counts = results.transpose(1, 0, 2)
    error = np.sqrt((errors**2).sum(axis=0)) / len(values)
    if len(values) > 1:
        # With few populations their spread can fall below the replicates' own error by chance.
        error = np.fmax(error, values.std(axis=0, ddof=1) / np.sqrt(len(values)))
    return values.mean(axis=0), error, counts.sum(axis=0)


def cell_index(layouts: list[Layout], swept: dict[str, list[Any]]) -> pd.DataFrame:
    """The labels of a summary's rows, in their order, before anything is computed."""
    rows = [
        row
        for layout in layouts
        for row in _summary_rows(layout, dict.fromkeys(MEASURES, np.zeros((3, len(layout.cells)))), 0)
    ]
    return pd.DataFrame([row[:-4] for _, row in sorted(rows, key=lambda pair: pair[0])], columns=[*swept, *SUMMARY[:4]])


def _summary_rows(layout: Layout, pooled: dict[str, Any], total: int) -> Iterator[Row]:
    seen = set()
    for i, cell in enumerate(layout.cells):
        first, scenario = cell[:3] not in seen, layout.scenarios[cell.scenario]
        seen.add(cell[:3])
        for name, (values, errors, counts) in pooled.items():
            point = name in POINT_MEASURES
            if first if point else cell.variance_estimator and (name == "variance_mean" or not cell.component):
                row = [*scenario.levels.values(), cell.method, cell.estimand, "" if point else cell.variance_estimator]
                yield scenario.number, [*row, name, values[i], errors[i], int(counts[i]), total - int(counts[i])]


def _diagnostic_rows(layout: Layout, tallies: dict[str, dict[str, np.ndarray]], total: int) -> Iterator[Row]:
    owners = [(scenario, "", SAMPLE) for scenario in range(len(layout.scenarios))]
    owners += dict.fromkeys((cell.scenario, cell.method, layout.procedures[cell.procedure]) for cell in layout.cells)
    for index, method, procedure in owners:
        for name, (value, largest, nonzero, count) in tallies[procedure].items():
            count, scenario = total if name.startswith(FAILED) else int(count), layout.scenarios[index]
            row = [method, name, value / count if count else np.nan, largest, int(nonzero), count]
            yield scenario.number, [*scenario.levels.values(), *row]
