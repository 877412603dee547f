"""A run as its folder holds it. Opening one executes nothing from it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from simstudy.analysis.summary import FAILED, Summary, share_of
from simstudy.analysis.tables import Table, lay_out
from simstudy.engine.layout import Cell
from simstudy.engine.store import SUMMARIES, Store
from simstudy.errors import InputError, unknown
from simstudy.study.factors import choose_levels
from simstudy.study.schema import TableSpec

LABELS = ["method", "estimand", "variance_estimator"]


class Series(NamedTuple):
    """One scenario's replicates, its populations end to end."""

    levels: dict[str, Any]
    cells: list[Cell]
    references: list[int]
    against_mse: bool
    values: np.ndarray  # (estimate, variance, lower, upper, truth; cells; replicates)
    first_population: int  # how many of the replicates are from it


class StoredRun:
    def __init__(self, folder: Path) -> None:
        self.manifest = Store(folder).manifest()
        self.store = Store(folder.absolute())
        self.swept: dict[str, list[Any]] = self.manifest["swept"]
        if self.manifest["state"] == "running":
            summary = self.summarise()
            self.summary, self.diagnostics = summary.frames()
            self.manifest["finished"] = sum(summary.done.values())
        else:
            self.summary, self.diagnostics = (self.store.read_csv(name, self.swept) for name in SUMMARIES)
        self._series: dict[tuple[int, int], Series] = {}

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

    def summarise(self, reference: str | None = None) -> Summary:
        """From the stored replicates, with relative efficiency against another method if one is named."""
        if reference is not None and reference not in self.levels["method"]:
            raise unknown("method", reference, self.levels["method"], "reference")
        summary = Summary(self.manifest)
        for task, results in self.store.results(self.manifest):
            summary.add(task, share_of(self.manifest.layouts[task.group], results, reference))
        return summary

    def select(self, frame: pd.DataFrame, where: Mapping[str, Any] | None) -> pd.DataFrame:
        """The rows at these levels. Measures of the point estimate belong to every variance estimator."""
        chosen = choose_levels(self.levels, where or {})
        for name in where or {}:
            frame = frame[frame[name].isin(chosen[name] + [""] * (name == "variance_estimator"))]
        return frame

    def tables(self, summary: pd.DataFrame, changes: dict[str, Any], errors: bool, notes: Sequence[str]) -> list[Table]:
        """The study's own tables; or, where the layout is changed, the first of them."""
        specs = self.manifest["tables"]
        if changes.keys() - {"digits"}:
            placed = [*changes.get("rows", []), *changes.get("columns", [])]
            kept = {side: [name for name in specs[0][side] if name not in placed] for side in ("rows", "columns")}
            specs = [specs[0] | kept | {"title": None}]
            TableSpec.parse(specs[0] | changes, {}).check([*self.swept, *self.manifest["study"].get("factors", [])])
            for name in changes.get("measures", []) if self.complete else []:
                if not (self.summary["measure"] == name).any():
                    raise InputError(f'no method has a variance estimator to give "{name}"', place="measures")
        tables: list[Table] = []
        for spec in (TableSpec.parse(spec | changes, {}) for spec in specs):
            title = ": ".join(filter(None, [None if tables else self.title, spec.title]))
            tables.append(lay_out(summary, **spec.model_dump() | {"title": title}, errors=errors))
        legend = ["Monte Carlo standard errors are in brackets."] * errors
        return [*tables[:-1], replace(tables[-1], notes=[*legend, *notes, *self.notes(summary)])]

    def series(self, where: Mapping[str, Any] | None, limit: int) -> tuple[list[Series], int]:
        """The first scenarios at these levels, and how many there are in all."""
        chosen, layouts = choose_levels(self.levels, where or {}), self.manifest.layouts
        found = sorted(
            (own.number, group, index)
            for group, layout in enumerate(layouts)
            for index, own in enumerate(layout.scenarios)
            if all(level in chosen[name] for name, level in own.levels.items())
        )
        wanted = [(group, index) for _, group, index in found[:limit]]
        self._load([key for key in wanted if key not in self._series])
        if not (series := [self._series[key] for key in wanted if key in self._series]):
            raise InputError("no replicate of these scenarios has finished")
        return series, len(found)

    def _load(self, keys: list[tuple[int, int]]) -> None:
        layouts, groups = self.manifest.layouts, {group for group, _ in keys}
        rows = {key: [row for row, cell in enumerate(layouts[key[0]].cells) if cell.scenario == key[1]] for key in keys}
        parts: dict[tuple[int, int], list[tuple[int, np.ndarray]]] = {}
        for task, results in self.store.results(self.manifest, lambda t: t.group in groups and not t.reference):
            for key in (key for key in keys if key[0] == task.group):
                parts.setdefault(key, []).append((task.population, results.values[:, rows[key]]))
        for key, own in parts.items():
            layout, scenario = layouts[key[0]], layouts[key[0]].scenarios[key[1]]
            references = [max(row - rows[key][0], -1) for row in np.array(layout.references())[rows[key]]]
            first = sum(values.shape[2] for population, values in own if population == own[0][0])
            values = np.concatenate([values for _, values in own], axis=2)
            cells = [layout.cells[row] for row in rows[key]]
            self._series[key] = Series(scenario.levels, cells, references, scenario.against_mse, values, first)

    def notes(self, summary: pd.DataFrame) -> Iterator[str]:
        """On the run, and on the scenarios and methods that are in this part of its summary."""
        manifest = self.manifest
        if not self.complete:
            planned = manifest["replicates"] * manifest["populations"] * len(manifest.layouts)
            share = manifest["finished"] / planned
            yield f"Partial: {share:.1%} of the run is in these tables. Run the same command again to finish it."
        if manifest["seed"] is not None:
            each = f" on each of {manifest['populations']} populations, averaged" * (manifest["populations"] > 1)
            each += " planned" * (not self.complete)
            count = manifest["replicates"]
            yield f"{count:,} replicate{'s' * (count > 1)}{each}; seed {manifest['seed']}."
        if manifest["set"]:
            yield f"Changed from the study file: {', '.join(f'{k} = {v}' for k, v in manifest['set'].items())}."
        relative = summary[summary["measure"] == "rb"]
        if (relative["value"].isna() & (relative["failures"] == 0)).any():
            yield "Relative measures are undefined where the true value is 0; bias, se, mse and rmse still apply."
        poor = summary[(summary["failures"] > summary["replicates"]) & (summary["measure"] != "re")]
        lost = set(poor["method"][poor["variance_estimator"] == ""])
        for (method, estimator), left in poor.groupby(LABELS[::2], sort=False)["replicates"].min().items():
            if not (estimator and method in lost):
                what = f"{estimator} variances" if estimator else "replicates"
                yield f"Warning: most {what} of {method} failed. As few as {left} remain, and may not be typical."
        yield from self._diagnostic_notes(summary)
        yield from manifest["notes"]

    def _diagnostic_notes(self, summary: pd.DataFrame) -> Iterator[str]:
        shown = self.diagnostics[self.diagnostics["method"].isin(["", *summary["method"].unique()])]
        for factor in self.swept:
            shown = shown[shown[factor].isin(summary[factor].unique())]
        # Exceptions from one line of a plug-in make one note, whatever values their messages hold.
        kinds = shown["diagnostic"].astype(str).str.replace(r"( raised \w+( at line \d+)?): .*", r"\1", regex=True)
        for (method, _), rows in shown.groupby(["method", kinds], sort=False):
            name, scenarios = rows["diagnostic"].iloc[0], rows.drop_duplicates([*self.swept, "method"])
            name += ", and the like" * (rows["diagnostic"].nunique() > 1)
            means, largest = rows["diagnostic_mean"], rows["diagnostic_max"].max()
            often = f"{rows['nonzero'].sum():,} of {scenarios['replicates'].sum():,} replicates"
            often += f" over {len(scenarios)} scenarios" * (len(scenarios) > 1)
            if not method:
                yield f"Achieved {name}: {' to '.join(dict.fromkeys([f'{means.min():.1%}', f'{means.max():.1%}']))}."
            elif name.startswith(FAILED):
                yield f"{method} failed in {often}: {name.removeprefix(FAILED).rstrip('.')}."
            elif largest > 1:
                yield f"{method}, {name}: mean {means.mean():.2f}, at most {largest:g}, in {often}."
            elif largest:
                yield f"{method}, {name}: in {often}."
