"""Storing estimates that were simulated elsewhere as a run, so that every table and plot applies."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np
import pandas as pd

from simstudy._version import __version__
from simstudy.analysis.requested import with_measures
from simstudy.analysis.summary import Summary, share_of
from simstudy.engine.frames import to_columns
from simstudy.engine.layout import Cell, Layout, ScenarioLabels
from simstudy.engine.results import Results
from simstudy.errors import InputError, unknown
from simstudy.files.numbers import NUMBER
from simstudy.files.reading import Roles
from simstudy.language.identity import digest
from simstudy.language.options import at
from simstudy.runner.run import write_summaries
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest, layout_entries
from simstudy.store.parquet import encode_results
from simstudy.study.factors import OUTPUT_COLUMNS
from simstudy.study.measures import MEDIAN_LENGTH, POWER
from simstudy.study.schema import default_tables
from simstudy.survey.population import Population

TASK_SIZE = 2**16
CELL_LABELS = ["method", "estimand"]


@dataclass
class _Scenario:
    layout: Layout
    results: Results  # of all its replicates


@dataclass
class EstimateColumns:
    """The names of the columns of a table with one row an estimate."""

    estimate: str
    truth: float | str
    se: str | None
    method: str | None
    by: Sequence[str]
    replicate: str | None
    df: str | None
    level: float
    lower: str | None
    upper: str | None
    null: float | str = 0.0

    @property
    def roles(self) -> Roles:
        either = [given for given in (self.truth, self.null) if isinstance(given, str)]
        numbers = set(filter(None, [self.estimate, *either, self.se, self.df, self.lower, self.upper]))
        identifiers = set(filter(None, [self.method, self.replicate]))
        typed_number = {given for given in either if re.fullmatch(NUMBER, given)}
        return Roles(numbers | identifiers | set(self.by), numbers, identifiers, optional=typed_number)


@dataclass(kw_only=True)
class ExternalEstimates(EstimateColumns):
    table: pd.DataFrame

    def write(self, store: Store, title: str) -> None:
        if self.table.empty:
            raise InputError("the table has no rows")
        for name in self._factors:
            if name in OUTPUT_COLUMNS:
                raise InputError(f'"{name}" is the name of an output column', "Rename it.", "--by")
        values = self._values()
        rows = self._row_labels()
        scenarios = list(self._scenarios(rows, values))
        manifest = self._manifest(title, rows, [scenario.layout for scenario in scenarios])
        with store.claim() as earlier:
            if earlier and earlier["study"]:
                raise InputError("it holds the run of a study", "Choose another folder with --out.", str(store.folder))
            store.begin(manifest)
            summary = Summary(store, manifest)
            for task in manifest.tasks():
                scenario = scenarios[task.group]
                results = scenario.results.part(slice(task.start, task.stop))
                store.write_task(manifest, task, encode_results(results, scenario.layout, task))
                summary.add(task, share_of(scenario.layout, results))
            write_summaries(store, manifest, summary.tables(), "complete")

    @property
    def _factors(self) -> list[str]:
        """A column in `by` that is called "estimand" labels the estimands; the others are factors."""
        return [name for name in dict.fromkeys(self.by) if name != "estimand"]

    def _numbers(self, name: str, option: str) -> np.ndarray:
        with at(option):
            if name not in self.table:
                raise unknown("column", name, map(str, self.table))
            column = Population(to_columns(self.table[[name]]), (1, len(self.table)), [])
            return column.numeric(name)[0]

    def _finite(self, name: str, option: str) -> np.ndarray:
        """An infinite estimate or standard error is a failure, as a missing one is."""
        values = self._numbers(name, option)
        return np.where(np.isinf(values), np.nan, values)

    @property
    def _interval(self) -> str:
        """Its label in the output; empty if there is none."""
        return self.se or ("limits" if self.lower else "")

    def _labels(self, name: str, option: str) -> pd.Series:
        if name not in self.table:
            raise unknown("column", name, map(str, self.table), option)
        if missing := self.table[name].isna().sum():
            raise InputError(
                f'"{name}" is missing in {missing} rows',
                "If NA is a label, name the markers of a gap with --missing.",
                option,
            )
        labels = self.table[name].reset_index(drop=True)
        return labels if pd.api.types.is_numeric_dtype(labels) else labels.astype(str)

    def _values(self) -> np.ndarray:
        """The estimate, its variance, the interval's two ends and the truth, as (5, rows)."""
        if not 0 < self.level < 1:
            raise InputError(f"must be between 0 and 1, not {self.level}", place="--level")
        estimate = self._finite(self.estimate, "--estimate")
        truth = self._for_each_row(self.truth, "true value", "--truth")
        se = self._standard_errors(estimate)
        if self.lower or self.upper:
            return np.array([estimate, se**2, *self._limits(estimate), truth])
        margin = self._quantiles() * se
        return np.array([estimate, se**2, estimate - margin, estimate + margin, truth])

    def _limits(self, estimate: np.ndarray) -> np.ndarray:
        if not self.lower or not self.upper or self.df:
            raise InputError("--lower and --upper go together, and take the place of --df")
        limits = np.array([self._numbers(self.lower, "--lower"), self._numbers(self.upper, "--upper")])
        if reversed_limits := (limits[0] > limits[1]).sum():
            raise InputError(f"it is above the upper limit in {reversed_limits} rows", place="--lower")
        return np.where(np.isnan(limits).any(axis=0) | np.isnan(estimate), np.nan, limits)

    def _for_each_row(self, given: float | str, what: str, option: str) -> np.ndarray:
        """From a number or a column."""
        values = self._numbers(given, option) if isinstance(given, str) else np.full(len(self.table), given, float)
        if missing := (~np.isfinite(values)).sum():
            raise InputError(f"the {what} is missing in {missing} rows", place=option)
        return values

    def _nulls(self, rows: pd.DataFrame, cell_numbers: np.ndarray) -> list[float] | None:
        """Of one scenario's cells."""
        by_cell = pd.Series(self._null_of_rows[rows.index]).groupby(cell_numbers)
        if (by_cell.nunique() > 1).any():
            hint = "Name the columns that it depends on with --by."
            raise InputError("the null value differs between replicates of one method and scenario", hint, "--null")
        return by_cell.first().tolist() if by_cell.first().any() else None

    @cached_property
    def _null_of_rows(self) -> np.ndarray:
        if self.null and not self._interval:
            raise InputError("power needs intervals", "Give --se, or --lower and --upper.", "--null")
        return self._for_each_row(self.null, "null value", "--null")

    def _standard_errors(self, estimate: np.ndarray) -> np.ndarray:
        if not self.se:
            return np.full(len(estimate), np.nan)
        nan_without_estimate = 0 * estimate
        se = self._finite(self.se, "--se") + nan_without_estimate
        if negative := (se < 0).sum():
            raise InputError(f"{negative} standard errors are negative", place="--se")
        return se

    def _quantiles(self) -> np.ndarray:
        """Half the width of each row's interval, in standard errors."""
        probability = 0.5 + self.level / 2
        if not self.df:
            return np.full(len(self.table), NormalDist().inv_cdf(probability))
        from scipy.special import stdtrit

        degrees = self._numbers(self.df, "--df")
        if wrong := (degrees <= 0).sum():
            raise InputError(f"it is not positive in {wrong} rows", place="--df")
        return np.where(np.isinf(degrees), NormalDist().inv_cdf(probability), stdtrit(degrees, probability))

    def _row_labels(self) -> pd.DataFrame:
        levels = {name: self._labels(name, "--by") for name in self._factors}
        rows = pd.DataFrame(levels, index=pd.RangeIndex(len(self.table)))
        rows["method"] = self._labels(self.method, "--method").astype(str) if self.method else "all"
        rows["estimand"] = self._labels("estimand", "--by").astype(str) if "estimand" in self.by else self.estimate
        rows["replicate"] = self._labels(self.replicate, "--replicate") if self.replicate else 0
        return rows

    def _scenarios(self, rows: pd.DataFrame, values: np.ndarray) -> Iterator[_Scenario]:
        factors = self._factors
        groups = [group for _, group in rows.groupby(factors, sort=False)] if factors else [rows]
        reference = rows["method"].iloc[0]
        for number, group in enumerate(groups):
            # tolist gives Python values, which keep their type in the manifest.
            levels = {name: group[name].head(1).tolist()[0] for name in factors}
            labels = ScenarioLabels(number, levels, reference, against_mse=False)
            yield self._scenario(group, values[:, group.index], labels)

    def _scenario(self, rows: pd.DataFrame, values: np.ndarray, labels: ScenarioLabels) -> _Scenario:
        cell_numbers = rows.groupby(CELL_LABELS, sort=False).ngroup().to_numpy()
        replicate_numbers = self._replicate_numbers(rows)
        replicates = int(replicate_numbers.max()) + 1
        cells = self._cells(rows)
        source = digest(values.tobytes() + cell_numbers.tobytes() + replicate_numbers.tobytes())
        procedures = [str(cell.procedure) for cell in cells]
        layout = Layout(
            source, procedures, [labels], cells, TASK_SIZE, replicates, nulls=self._nulls(rows, cell_numbers)
        )
        layout = with_measures(layout, [POWER, MEDIAN_LENGTH])
        counts = np.bincount(cell_numbers)
        if not self.replicate and np.ptp(counts):
            layout.counts = counts.tolist()
        results = Results.empty(layout, replicates)
        results.values[:, cell_numbers, replicate_numbers] = values
        estimate, variance, lower, _, _ = results.values
        if self._interval:
            results.failures[np.isnan(lower)] = results.reasons.code(
                f"no {'limits' if self.lower else 'degrees of freedom'} in the file"
            )
        if self.se:
            results.failures[np.isnan(variance)] = results.reasons.code("no standard error in the file")
        results.failures[np.isnan(estimate)] = results.reasons.code("no estimate in the file")
        if layout.counts:
            results.failures[np.arange(replicates) >= counts[:, None]] = 0
        return _Scenario(layout, results)

    def _cells(self, rows: pd.DataFrame) -> list[Cell]:
        """Each is the only output of its own procedure."""
        pairs = rows[CELL_LABELS].drop_duplicates().itertuples(index=False)
        return [
            Cell(
                scenario=0,
                method=method,
                estimand=estimand,
                variance_estimator=self._interval,
                component=False,
                procedure=number,
                position=0,
            )
            for number, (method, estimand) in enumerate(pairs)
        ]

    def _replicate_numbers(self, rows: pd.DataFrame) -> np.ndarray:
        if not self.replicate:
            return rows.groupby(CELL_LABELS, sort=False).cumcount().to_numpy()
        if repeated := rows.duplicated([*CELL_LABELS, "replicate"]).sum():
            problem = f"{repeated} rows repeat a replicate of their method and scenario"
            raise InputError(problem, "Name the columns that tell them apart with --method and --by.", "--replicate")
        numbers, _ = pd.factorize(rows["replicate"], sort=True)
        return numbers

    def _manifest(self, title: str, rows: pd.DataFrame, layouts: list[Layout]) -> Manifest:
        replicate_counts = [layout.replicates or 0 for layout in layouts]
        tables = default_tables(
            self._factors, rows["estimand"].nunique(), bool(self._interval), ["bias", "se", "mse", "re"]
        )
        if self._interval and not self.se:
            tables[-1] = tables[-1].changed(title="Intervals", measures=["coverage", "length"])
        truth = f"the column {self.truth}" if isinstance(self.truth, str) else f"{self.truth:g}"
        description = f"The estimates are the column {self.estimate}, and their true value is {truth}."
        if self.null:
            null = f"the column {self.null}" if isinstance(self.null, str) else f"{self.null:g}"
            description += f" Power is against {null}."
        return Manifest(
            {
                "name": title,
                "title": title,
                "seed": None,
                "replicates": max(replicate_counts),
                "populations": 1,
                "reference_replicates": 0,
                "study": {},
                "study_folder": None,
                "set": {},
                "inputs": {},
                "swept": {name: rows[name].unique().tolist() for name in self._factors},
                "levels": [self.level],
                "tables": [table.model_dump() for table in tables],
                "notes": list(self._notes(layouts)),
                "description": {"Estimates": [description]},
                "versions": {"simstudy": __version__},
                **layout_entries(layouts),
            }
        )

    def _notes(self, layouts: list[Layout]) -> Iterator[str]:
        replicate_counts = [count for layout in layouts for count in layout.counts or [layout.replicates or 0]]
        fewest = min(replicate_counts)
        most = max(replicate_counts)
        size = f"{most:,}" if fewest == most else f"{fewest:,} to {most:,}"
        yield f"{size} replicates, made elsewhere."
        if self.lower:
            yield f"Intervals are the file's own, with a stated level of {100 * self.level:g}%."
        elif self.se:
            distribution = "t" if self.df else "normal"
            yield f"Intervals are {distribution}, at a level of {100 * self.level:g}%."
        if self.method and any(layout.counts for layout in layouts):
            yield (
                "Methods whose numbers of rows differ are not paired, so their RE takes them as independent. "
                "--replicate names a column to pair them by."
            )
        elif self.method and not self.replicate:
            yield "Methods are paired by the order of their rows. --replicate names a column to pair them by."
