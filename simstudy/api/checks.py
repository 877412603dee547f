"""Checking studies against published cells and claims, or against recorded results."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.api.fresh_runs import FreshRunner
from simstudy.checking.agreement import Comparison, Findings
from simstudy.checking.baseline import (
    CHANGED,
    TOLERANCE,
    baseline_path,
    baseline_table,
    moved_cells,
    read_baseline,
    require_replaceable,
)
from simstudy.checking.tables import FAILING, Verdict
from simstudy.cluster.options import Cluster
from simstudy.errors import InputError
from simstudy.files.export import export, to_json
from simstudy.report.formats import render
from simstudy.report.notes import run_notes
from simstudy.report.tables import Table
from simstudy.runner.plan import Plan, make_plan
from simstudy.store.folder import Store
from simstudy.study.bundled import paper_studies
from simstudy.study.load import Source, read_published

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("simstudy")


class Check:
    """What `simstudy.check` returns. It is true when `passed`, so `assert simstudy.check(...)` is a test."""

    def __init__(self, cells: list[Verdict], claims: list[Verdict], tables: list[Table]) -> None:
        self._records = {"cells": cells, "claims": claims}
        self._tables = tables
        self.cells = cells_frame(cells)
        self.claims = pd.DataFrame(claims)
        verdicts = {record["verdict"] for record in [*cells, *claims]}
        self.passed: bool = verdicts.isdisjoint(FAILING | CHANGED)

    def table(self, format: str = "text") -> str:
        """JSON holds the cells and the claims, and CSV the cells."""
        if format == "json":
            return to_json({"passed": self.passed} | self._records)
        if format == "csv":
            return export(self.cells, format)
        return render(self._tables, format)

    def plot(self) -> "Figure":
        """The published cells against the regenerated ones."""
        from simstudy.report.measure_plots import published

        return published(self.cells if "published" in self.cells else pd.DataFrame())

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table("html")


def cells_frame(cells: list[Verdict]) -> pd.DataFrame:
    """The labels of all studies come before the measure."""
    frame = pd.DataFrame(cells)
    first_columns = list(cells[0]) if cells else []
    from_measure_on = first_columns[first_columns.index("measure") :] if cells else []
    labels = [name for name in frame if name not in from_measure_on]
    return frame[labels + from_measure_on]


@dataclass
class Overrides:
    """What the user asks for in place of the study file's values."""

    seed: int | None
    populations: int | None
    changes: Mapping[str, Any]

    @property
    def redraws(self) -> bool:
        """Whether the seed or populations are other than a baseline's."""
        return self.seed is not None or self.populations is not None


def check(
    study: Source | None = None,
    *,
    baseline: str | Path | None = None,
    tolerance: float | None = None,
    seed: int | None = None,
    populations: int | None = None,
    set: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Check:
    """Judge the published cells and claims of a study, of a bundled paper, or of the five founding papers.

    With `baseline`, compare a run at the study's own seed with the summary recorded in that folder.
    """
    runner = FreshRunner(Cluster(workers, scheduler, client), progress)
    overrides = Overrides(seed, populations, changes=set or {})
    if baseline is None:
        if tolerance is not None:
            raise InputError("this option is for --baseline", place="--tolerance")
        findings = judge_published(study, overrides, runner)
        return Check(findings.cells, findings.claims, findings.tables)
    if overrides.redraws:
        raise InputError("a baseline is for the study's own seed and populations", place="--baseline")
    if tolerance is None:
        tolerance = TOLERANCE
    if not 0 <= tolerance <= 10:
        raise InputError(f"must be from 0 to 10 Monte Carlo SEs, not {tolerance}", place="--tolerance")
    plans = [make_plan(source, overrides.changes) for source in _sources(study)]
    return _against_baselines(plans, Path(baseline), tolerance, runner)


def record(
    study: Source | None, baseline: Path | None, tolerance: float | None, overrides: Overrides, runner: FreshRunner
) -> Iterator[Path]:
    """Write each study's baseline, which has the shape of summary.csv."""
    if baseline is None or overrides.redraws:
        raise InputError("it needs --baseline DIR, and takes the study's own seed and populations", place="--record")
    if tolerance is not None:
        log.warning("--tolerance has no effect with --record. Give it when you check against the baseline.")
    plans = [make_plan(source, overrides.changes) for source in _sources(study)]
    paths = [baseline_path(baseline, plan.study.name) for plan in plans]
    for path in paths:
        require_replaceable(path)
    for path, run in zip(paths, runner.runs(plans), strict=True):
        write_file(path, export(run.stored.summary, "csv"))
        yield path


def judge_published(study: Source | None, overrides: Overrides, runner: FreshRunner) -> Findings:
    if overrides.populations is not None and overrides.populations < 3:
        raise InputError("a spread needs at least 3 populations", place="--populations")
    plans = [_plan_as_published(source, overrides) for source in _sources(study)]
    comparisons = [Comparison(plan) for plan in plans]
    agreements = []
    for comparison, run in zip(comparisons, runner.runs(plans), strict=True):
        notes = list(run_notes(run.stored, run.stored.summary))
        agreements.append(comparison.judge(run.summary.by_population(), notes))
    return Findings(agreements)


def _plan_as_published(source: Source, overrides: Overrides) -> Plan:
    published = read_published(source)
    changes = {**published.set, **overrides.changes}
    populations = overrides.populations or published.populations
    return make_plan(source, changes, seed=overrides.seed, populations=populations)


def _against_baselines(plans: Sequence[Plan], folder: Path, tolerance: float, runner: FreshRunner) -> Check:
    baselines = []
    for plan in plans:
        path = baseline_path(folder, plan.study.name)
        baselines.append(read_baseline(path, plan.study.swept, plan.cell_index()))
    frames = {}
    for plan, recorded, run in zip(plans, baselines, runner.runs(plans), strict=True):
        frames[plan.study.name] = moved_cells(recorded, run.stored.summary, tolerance)
    cells = [{"study": name} | cell for name, frame in frames.items() for cell in frame.to_dict("records")]
    return Check(cells, claims=[], tables=[baseline_table(frames, folder, tolerance)])


def _sources(study: Source | None) -> Sequence[Source]:
    return [study] if isinstance(study, Mapping) else paper_studies(study)


def write_file(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Store(path.parent).write(path.name, text.encode())
