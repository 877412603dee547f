"""A run as its folder holds it. Opening one executes nothing from it."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.paired import PAIRED_MEASURES, compare_methods
from simstudy.analysis.requested import with_measures
from simstudy.analysis.summary import Summary, SummaryTables, share_of
from simstudy.engine.layout import LABELS, Cell, Layout, ScenarioLabels, Task
from simstudy.errors import InputError, unknown
from simstudy.store.folder import DIAGNOSTICS_FILE, SUMMARY_FILE, Store
from simstudy.study.factors import choose_levels
from simstudy.study.names import Names
from simstudy.variance.cautions.remarks import REMARK_COLUMNS


@dataclass
class Series:
    """One scenario's replicates, its populations end to end."""

    levels: dict[str, Any]
    cells: list[Cell]
    references: list[int]
    against_mse: bool
    values: np.ndarray  # (estimate, variance, lower, upper, truth; cells; replicates)
    first_population: int  # how many of the replicates are from it


class _Place(NamedTuple):
    """Where a scenario is stored. Places sort in the study's order."""

    number: int
    group: int
    position: int  # among its layout's scenarios


class StoredRun:
    def __init__(self, folder: Path) -> None:
        self.manifest = Store(folder).manifest()
        self.store = Store(folder.absolute())
        self.swept: dict[str, list[Any]] = self.manifest["swept"]
        files = [self.store.folder / name for name in (SUMMARY_FILE, DIAGNOSTICS_FILE)]
        if self.manifest["state"] == "running" or any(file.exists() and not file.stat().st_size for file in files):
            tables = self.summarise()
            self.summary = tables.summary
            self.diagnostics = tables.diagnostics
            self.remarks = tables.remarks
            self.manifest["finished"] = tables.finished
        else:
            self.summary = self.store.read_csv(SUMMARY_FILE, self.swept)
            self.diagnostics = self.store.read_csv(DIAGNOSTICS_FILE, self.swept)
            self.remarks = pd.DataFrame(self.manifest.get("remarks", []), columns=[*self.swept, *REMARK_COLUMNS])
        self._series: dict[_Place, Series] = {}

    @property
    def complete(self) -> bool:
        return bool(self.manifest["state"] == "complete")

    @property
    def title(self) -> str:
        return f"{'' if self.complete else 'PARTIAL. '}{self.manifest['title']}"

    @cached_property
    def levels(self) -> dict[str, list[Any]]:
        cells = [cell for layout in self.manifest.layouts for cell in layout.cells]
        return self.swept | {name: list(dict.fromkeys(getattr(cell, name) for cell in cells)) for name in LABELS}

    @cached_property
    def names(self) -> Names:
        return Names(self.manifest.get("names", {}), self.levels)

    @cached_property
    def components(self) -> set[str]:
        """The labels of the parts of variances."""
        return {cell.variance_estimator for layout in self.manifest.layouts for cell in layout.cells if cell.component}

    @property
    def benchmarks(self) -> list[str]:
        """The methods that see the sample before nonresponse. Format 1 has only the study's text to tell by."""
        methods = self.manifest["study"].get("methods")
        tables = methods.items() if isinstance(methods, dict) else []
        full = [label for label, table in tables if isinstance(table, dict) and table.get("impute") == "full"]
        return list(self.manifest.get("benchmarks", full))

    def _scenarios_of(self, rows: pd.DataFrame) -> list[ScenarioLabels]:
        scenarios = (scenario for layout in self.manifest.layouts for scenario in layout.scenarios)
        by_levels = {tuple(scenario.levels[name] for name in self.swept): scenario for scenario in scenarios}
        return [by_levels[tuple(levels)] for levels in rows[list(self.swept)].to_numpy(object).tolist()]

    def references(self, rows: pd.DataFrame) -> list[str]:
        """The methods that RE is against in these rows."""
        return list(dict.fromkeys(scenario.reference for scenario in self._scenarios_of(rows)))

    def nominal_levels(self, rows: pd.DataFrame) -> pd.Series:
        """Of each row's intervals. Where they differ by scenario, format 1 does not say how."""
        levels, nominal = self.manifest["levels"], self.manifest.get("nominal")
        if len(levels) == 1 or not nominal:
            return pd.Series(levels[0] if len(levels) == 1 else np.nan, rows.index)
        return pd.Series([nominal[scenario.number] for scenario in self._scenarios_of(rows)], rows.index, dtype=float)

    def choose(self, where: Mapping[str, Any] | None) -> dict[str, list[Any]]:
        """All levels but those that `where` leaves out. It may call a level what the tables do."""
        return choose_levels(self.levels, where or {}, self.names.aliases(), self.manifest.get("families"))

    def summarise(self, reference: str | None = None, also: Collection[str] = ()) -> SummaryTables:
        """From the stored replicates, with relative efficiency against another method if one is named.

        `also` names measures that the study did not ask for.
        """
        if reference is not None and reference not in self.levels["method"]:
            raise unknown("method", reference, self.levels["method"], "reference")
        manifest = copy(self.manifest)
        manifest.layouts = [with_measures(layout, also) for layout in manifest.layouts]
        summary = Summary(self.store, manifest, reference)
        for task, results in self.store.results(manifest, manifest.tasks()):
            summary.add(task, share_of(manifest.layouts[task.group], results, reference))
        return summary.tables()

    def compare(self, first: str, second: str) -> pd.DataFrame:
        for method in (first, second):
            if method not in self.levels["method"]:
                raise unknown("method", method, self.levels["method"])
        if first == second:
            raise InputError("name two different methods")
        return self.compare_pairs([(first, second)], PAIRED_MEASURES)[first, second]

    def compare_pairs(
        self, pairs: list[tuple[str, str]], measures: Collection[str]
    ) -> dict[tuple[str, str], pd.DataFrame]:
        tasks = (task for task in self.manifest.tasks() if pairs and not task.reference)
        return compare_methods(self.manifest, self.store.results(self.manifest, tasks), pairs, measures)

    def select(self, frame: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
        """The rows at these levels. Measures of the point estimate belong to every variance estimator."""
        chosen = self.choose(where)
        for name in where or {}:
            levels = [*chosen[name], ""] if name == "variance_estimator" else chosen[name]
            frame = frame[frame[name].isin(levels)]
        return frame

    def series(self, where: Mapping[str, Any] | None, limit: int) -> tuple[list[Series], int]:
        """The first scenarios at these levels, and how many there are in all."""
        chosen = self.choose(where)
        places = sorted(
            _Place(scenario.number, group, position)
            for group, layout in enumerate(self.manifest.layouts)
            for position, scenario in enumerate(layout.scenarios)
            if scenario.within(chosen)
        )
        self._load([place for place in places[:limit] if place not in self._series])
        series = [self._series[place] for place in places[:limit] if place in self._series]
        if not series:
            raise InputError("no replicate of these scenarios has finished")
        return series, len(places)

    def _load(self, places: list[_Place]) -> None:
        layouts = self.manifest.layouts
        rows = {
            place: [row for row, cell in enumerate(layouts[place.group].cells) if cell.scenario == place.position]
            for place in places
        }
        groups = {place.group for place in places}
        tasks = (task for task in self.manifest.tasks() if task.group in groups and not task.reference)
        parts: dict[_Place, dict[Task, np.ndarray]] = defaultdict(dict)
        for task, results in self.store.results(self.manifest, tasks):
            for place in places:
                if place.group == task.group:
                    parts[place][task] = results.values[:, rows[place]]
        for place, by_task in parts.items():
            self._series[place] = _join(layouts[place.group], rows[place], by_task)


def _join(layout: Layout, rows: list[int], by_task: dict[Task, np.ndarray]) -> Series:
    """From the values of one scenario's `rows` in each task."""
    cells = [layout.cells[row] for row in rows]
    scenario = layout.scenarios[cells[0].scenario]
    in_layout = layout.references()
    references = [max(in_layout[row] - rows[0], -1) for row in rows]
    first_population = min(task.population for task in by_task)
    first_count = sum(task.size for task in by_task if task.population == first_population)
    values = np.concatenate(list(by_task.values()), axis=2)
    return Series(scenario.levels, cells, references, scenario.against_mse, values, first_count)
