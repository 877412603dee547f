"""Storing estimates that were simulated elsewhere as a run, so that every table and plot applies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from simstudy._version import __version__
from simstudy.analysis.summary import Summary, share_of
from simstudy.engine.frames import to_columns
from simstudy.engine.layout import Cell, Layout, ScenarioLabels
from simstudy.engine.results import Results
from simstudy.errors import InputError, unknown
from simstudy.language.identity import digest
from simstudy.language.options import at
from simstudy.runner.run import write_summaries
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest, layout_to_json
from simstudy.store.parquet import encode_results
from simstudy.study.factors import OUTPUT_COLUMNS
from simstudy.study.schema import default_tables
from simstudy.survey.population import Population

TASK_SIZE = 2**16


@dataclass
class ExternalEstimates:
    """A table with one row an estimate, and the names of its columns."""

    table: pd.DataFrame
    estimate: str
    truth: float | str
    se: str | None
    method: str | None
    by: Sequence[str]
    replicate: str | None
    df: str | None
    level: float

    def _numbers(self, name: str, option: str) -> np.ndarray:
        with at(option):
            if name not in self.table:
                raise unknown("column", name, map(str, self.table))
            return Population(to_columns(self.table[[name]]), (1, len(self.table)), []).numeric(name)[0]

    def _labels(self, name: str, option: str) -> pd.Series:
        if name not in self.table:
            raise unknown("column", name, map(str, self.table), option)
        if gaps := self.table[name].isna().sum():
            raise InputError(f'"{name}" is missing in {gaps} rows', place=option)
        values = self.table[name].reset_index(drop=True)
        return values if pd.api.types.is_numeric_dtype(values) else values.astype(str)

    def _values(self) -> np.ndarray:
        if not 0 < self.level < 1:
            raise InputError(f"must be between 0 and 1, not {self.level}", place="--level")
        estimate = self._numbers(self.estimate, "--estimate")
        truth = (
            self._numbers(self.truth, "--truth") if isinstance(self.truth, str) else np.full(len(estimate), self.truth)
        )
        if wrong := (~np.isfinite(truth)).sum():
            raise InputError(f"the true value is missing in {wrong} rows", place="--truth")
        se = self._numbers(self.se, "--se") + 0 * estimate if self.se else np.full(len(estimate), np.nan)
        if wrong := (se < 0).sum():
            raise InputError(f"{wrong} standard errors are negative", place="--se")
        multiple = NormalDist().inv_cdf(0.5 + self.level / 2)
        if self.df:
            from scipy.special import stdtrit

            multiple = stdtrit(self._numbers(self.df, "--df"), 0.5 + self.level / 2)
        return np.array([estimate, se**2, estimate - multiple * se, estimate + multiple * se, truth])

    def _scenario(self, rows: pd.DataFrame, values: np.ndarray, labels: ScenarioLabels) -> tuple[Layout, Results]:
        keys = ["method", "estimand"]
        numbers = rows.groupby(keys, sort=False).ngroup().to_numpy()
        if not self.replicate:
            positions = rows.groupby(keys, sort=False).cumcount().to_numpy()
        elif repeated := rows.duplicated([*keys, "replicate"]).sum():
            problem = f"{repeated} rows repeat a replicate of their method and scenario"
            raise InputError(problem, "Name the columns that tell them apart with --method and --by.", "--replicate")
        else:
            positions = pd.factorize(rows["replicate"], sort=True)[0]
        pairs = rows[keys].drop_duplicates().itertuples(index=False)
        cells = [Cell(0, method, name, self.se or "", False, k, 0) for k, (method, name) in enumerate(pairs)]
        own, count = values[:, rows.index], int(positions.max()) + 1
        source = digest(own.tobytes() + numbers.tobytes() + positions.tobytes())
        layout = Layout(source, [str(number) for number in range(len(cells))], [labels], cells, TASK_SIZE, count)
        results = Results.empty(layout, count)
        results.values[:, numbers, positions] = own
        no_estimate, no_interval = np.isnan(results.values[[0, 2]])
        results.failures[no_interval & bool(self.se)] = results.reasons.code("no standard error in the file")
        results.failures[no_estimate] = results.reasons.code("no estimate in the file")
        return layout, results

    def write(self, store: Store, title: str) -> None:
        """A column in `by` that is called "estimand" labels the estimands; the others are factors."""
        if self.table.empty:
            raise InputError("the table has no rows")
        factors = [name for name in dict.fromkeys(self.by) if name != "estimand"]
        for name in OUTPUT_COLUMNS.intersection(factors):
            raise InputError(f'"{name}" is the name of an output column', "Rename it.", "--by")
        values = self._values()
        rows = pd.DataFrame({name: self._labels(name, "--by") for name in factors}, pd.RangeIndex(len(self.table)))
        rows["method"] = self._labels(self.method, "--method").astype(str) if self.method else "all"
        rows["estimand"] = self._labels("estimand", "--by").astype(str) if "estimand" in self.by else self.estimate
        rows["replicate"] = self._labels(self.replicate, "--replicate") if self.replicate else 0
        parts = []
        for number, (_, own) in enumerate(rows.groupby(factors, sort=False) if factors else [((), rows)]):
            levels = {name: own[name].iloc[:1].tolist()[0] for name in factors}
            parts.append(self._scenario(own, values, ScenarioLabels(number, levels, rows["method"].iloc[0], False)))
        manifest = self._manifest(title, rows, factors, [layout for layout, _ in parts])
        with store.claim() as earlier:
            if earlier and earlier["study"]:
                raise InputError("it holds the run of a study", "Choose another folder with --out.", str(store.folder))
            store.begin(manifest)
            summary = Summary(manifest)
            for task in manifest.tasks():
                layout, whole = parts[task.group]
                span = slice(task.start, task.stop)
                results = replace(
                    whole, values=whole.values[:, :, span].copy(), failures=whole.failures[:, span].copy()
                )
                store.write_task(manifest, task, encode_results(results, layout, task))
                summary.add(task, share_of(layout, results))
            write_summaries(store, manifest, summary.tables(), "complete")

    def _manifest(self, title: str, rows: pd.DataFrame, factors: list[str], layouts: list[Layout]) -> Manifest:
        counts = [layout.replicates or 0 for layout in layouts]
        notes = [f"{' to '.join(dict.fromkeys([f'{min(counts):,}', f'{max(counts):,}']))} replicates, made elsewhere."]
        if self.se:
            notes.append(f"Intervals are {'t' if self.df else 'normal'}, at a level of {100 * self.level:g}%.")
        if self.method and not self.replicate:
            notes.append("Methods are paired by the order of their rows. --replicate names a column to pair them by.")
        content: dict[str, Any] = {"name": title, "title": title, "seed": None, "replicates": max(counts)}
        content |= {"populations": 1, "reference_replicates": 0, "study": {}, "study_folder": None, "set": {}}
        content |= {"inputs": {}, "swept": {name: rows[name].unique().tolist() for name in factors}}
        tables = default_tables(factors, rows["estimand"].nunique(), bool(self.se), ["bias", "se", "mse", "re"])
        content |= {"levels": [self.level], "tables": [table.model_dump() for table in tables], "notes": notes}
        truth = f"the column {self.truth}" if isinstance(self.truth, str) else f"{self.truth:g}"
        described = [f"The estimates are the column {self.estimate}, and their true value is {truth}."]
        content |= {"description": {"Estimates": described}, "versions": {"simstudy": __version__}}
        return Manifest(content | {"layouts": [layout_to_json(layout) for layout in layouts]})
