"""From a run's parts, in order, to `summary.csv` and `diagnostics.csv`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.measures import Measures
from simstudy.engine.plan import Group, Plan
from simstudy.engine.store import Part
from simstudy.study.schema import POINT_MEASURES

Row = tuple[int, dict[str, Any]]  # with its scenario's number
SUMMARY = ["method", "estimand", "variance_estimator", "measure", "value", "mcse", "replicates", "failures"]
DIAGNOSTICS = ["method", "diagnostic", "diagnostic_mean", "diagnostic_max", "nonzero", "replicates"]


def summarise(plan: Plan, parts: Iterable[Part]) -> tuple[pd.DataFrame, pd.DataFrame]:
    summary: list[Row] = []
    diagnostics: list[Row] = []
    groups = {group.digest: group for group in plan.groups}
    for digest, own in groupby(parts, lambda part: part.task.group.digest):
        group, results, tallies = groups[digest], defaultdict(list), defaultdict(lambda: np.zeros(4))  # type: ignore[var-annotated]
        for _, of_population in groupby(own, lambda part: part.task.population):
            measures = _measures(plan, group)
            for part in of_population:
                measures.add(part.values, part.task.reference)
                for procedure, name, total, largest, nonzero, count in [] if part.task.reference else part.tallies:
                    tally = tallies[procedure, name]
                    tally += total, max(largest - tally[1], 0), nonzero, count
            for name, *result in measures.results():
                results[name].append(result)
        total = plan.study.header.replicates * plan.study.header.populations
        summary += _summary_rows(group, {name: _pool(np.array(each)) for name, each in results.items()}, total)
        diagnostics += _diagnostic_rows(group, tallies, total)

    def frame(rows: list[Row], columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            [row for _, row in sorted(rows, key=lambda row: row[0])], columns=[*plan.study.swept, *columns]
        )

    return frame(summary, SUMMARY), frame(diagnostics, DIAGNOSTICS)


def _measures(plan: Plan, group: Group) -> Measures:
    positions = {(cell.scenario, cell.method, cell.output.estimand): i for i, cell in enumerate(group.cells)}
    references, against_mse = [], []
    for cell in group.cells:
        spec = plan.study.scenarios[cell.scenario].spec
        references.append(positions[cell.scenario, spec.reference or next(iter(spec.methods)), cell.output.estimand])
        against_mse.append(spec.variance_target == "mse")
    return Measures(np.array(references), np.array(against_mse))


def _pool(results: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean over populations of (value, error, count). Its error includes their variation."""
    values, errors, counts = results.transpose(1, 0, 2)
    error = np.sqrt((errors**2).sum(axis=0)) / len(values)
    if len(values) > 1:
        # With few populations their spread can fall below the replicates' own error by chance.
        error = np.fmax(error, values.std(axis=0, ddof=1) / np.sqrt(len(values)))
    return values.mean(axis=0), error, counts.sum(axis=0)


def _summary_rows(group: Group, pooled: dict[str, Any], total: int) -> Iterator[Row]:
    seen = set()
    for i, cell in enumerate(group.cells):
        estimand, estimator, component = cell.output
        first = (cell.scenario, cell.method, estimand) not in seen
        seen.add((cell.scenario, cell.method, estimand))
        for name, (values, errors, counts) in pooled.items():
            point = name in POINT_MEASURES
            if first if point else estimator and (name == "variance_mean" or not component):
                row = [cell.method, estimand, "" if point else estimator, name, values[i], errors[i]]
                row += [int(counts[i]), total - int(counts[i])]
                yield cell.scenario, group.scenarios[cell.scenario] | dict(zip(SUMMARY, row, strict=True))


def _diagnostic_rows(group: Group, tallies: dict[tuple[int, str], np.ndarray], total: int) -> Iterator[Row]:
    owners = [(scenario, "", -1) for scenario in group.scenarios]
    owners += dict.fromkeys((cell.scenario, cell.method, cell.procedure) for cell in group.cells)
    for scenario, method, procedure in owners:
        for (number, name), (value, largest, nonzero, count) in tallies.items():
            if number == procedure:
                count = total if name.startswith("failed") else int(count)
                row = [method, name, value / count if count else np.nan, largest, int(nonzero), count]
                yield scenario, group.scenarios[scenario] | dict(zip(DIAGNOSTICS, row, strict=True))
