"""Checking studies against published cells and claims, or against recorded results."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.api.fresh_runs import FreshRunner
from simstudy.checking.agreement import Comparison, Findings, cell_values
from simstudy.checking.baseline import (
    CHANGED,
    TOLERANCE,
    baseline_path,
    baseline_table,
    moved_cells,
    read_baseline,
    require_replaceable,
)
from simstudy.checking.fit import enough_populations
from simstudy.checking.tables import FAILING, Verdict, misses
from simstudy.cluster.options import Cluster
from simstudy.errors import InputError, unknown
from simstudy.files.export import export, to_json
from simstudy.report.formats import render
from simstudy.report.notes import run_notes
from simstudy.report.run_tables import TableOptions, run_tables
from simstudy.report.tables import Table
from simstudy.runner.plan import Plan, make_plan
from simstudy.store.folder import Store
from simstudy.study.bundled import paper_studies
from simstudy.study.load import Source, read_published
from simstudy.study.schema import EVERY_READING, OtherReading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("simstudy")


class Check:
    """What `simstudy.check` returns. It is true when `passed`, so `assert simstudy.check(...)` is a test."""

    def __init__(self, cells: list[Verdict], claims: list[Verdict], tables: list[Table], strict: bool = False) -> None:
        self._records = {"cells": cells, "claims": claims}
        self._tables = tables
        self.cells = cells_frame(cells)
        self.claims = pd.DataFrame(claims)
        verdicts = {record["verdict"] for record in [*cells, *claims]}
        self.passed: bool = verdicts.isdisjoint(FAILING | CHANGED) and not (strict and any(map(misses, cells)))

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
        from simstudy.report.style import Canvas

        return published(self.cells if "published" in self.cells else pd.DataFrame(), Canvas())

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
    reading: str | None = None
    strict: bool = False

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
    strict: bool = False,
    reading: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    progress: bool = False,
) -> Check:
    """Judge the published cells and claims of a study, of a bundled paper, or of the five main papers.

    `strict` also fails on a judged cell that is not close. `reading` names another of the study's readings.
    With `baseline`, compare a run at the study's own seed with the summary recorded in that folder.
    """
    runner = FreshRunner(Cluster(workers, scheduler, client), progress)
    overrides = Overrides(seed, populations, set or {}, reading, strict)
    if baseline is None:
        if tolerance is not None:
            raise InputError("this option is for --baseline", place="--tolerance")
        return as_check(judge_published(study, overrides, runner))
    _refuse_published_options(overrides)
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
    _refuse_published_options(overrides)
    if tolerance is not None:
        log.warning("--tolerance has no effect with --record. Give it when you check against the baseline.")
    plans = [make_plan(source, overrides.changes) for source in _sources(study)]
    paths = [baseline_path(baseline, plan.study.name) for plan in plans]
    for path in paths:
        require_replaceable(path)
    for path, run in zip(paths, runner.runs(plans), strict=True):
        write_file(path, export(run.stored.summary, "csv"))
        yield path


def _refuse_published_options(overrides: Overrides) -> None:
    if overrides.strict or overrides.reading:
        raise InputError("--strict and --reading are for published cells", place="--baseline")


def as_check(findings: Findings) -> Check:
    return Check(findings.cells, findings.claims, findings.tables, findings.strict)


@dataclass
class Prepared:
    """A study as its [published] table and the user's options have it."""

    plan: Plan
    comparison: Comparison
    for_verdicts: int  # populations


def judge_published(study: Source | None, overrides: Overrides, runner: FreshRunner) -> Findings:
    prepared = [
        prepare(source, replace(overrides, reading=name)) for source, name in _readings(study, overrides.reading)
    ]
    agreements = []
    for one, run in zip(prepared, runner.runs([one.plan for one in prepared]), strict=True):
        summary = run.stored.summary
        estimates = [] if one.comparison.cells else run_tables(run.stored, summary, TableOptions())
        notes = list(run_notes(run.stored, summary)) if one.comparison.cells else []
        values = cell_values(run.summary.by_population())
        agreements.append(one.comparison.judge(values, one.for_verdicts, notes, estimates))
    return Findings(agreements, overrides.strict)


def _readings(study: Source | None, wanted: str | None) -> Sequence[tuple[Source, str | None]]:
    if wanted is None:
        return [(source, None) for source in _sources(study)]
    known = [(source, name) for source in _sources(study) for name in read_published(source).readings]
    if not known:
        raise InputError("there are no other readings", "Add [published.readings.NAME] to the study.", "--reading")
    if chosen := [(source, name) for source, name in known if wanted in (name, EVERY_READING)]:
        return chosen
    raise unknown("reading", wanted, [name for _, name in known], "--reading")


def prepare(source: Source, overrides: Overrides) -> Prepared:
    """Populations are added for the fit where the check is strict, or nobody has chosen their number."""
    if overrides.populations is not None and overrides.populations < 3:
        raise InputError("a spread needs at least 3 populations", place="--populations")
    published = read_published(source)
    as_read = published.readings[overrides.reading] if overrides.reading else OtherReading(text="", choices=0)
    changes = {**published.set, **as_read.set, **overrides.changes}
    populations = overrides.populations or published.populations
    plan = make_plan(source, changes, as_read.study, seed=overrides.seed, populations=populations)
    comparison = Comparison(plan, overrides.reading)
    may_add = not overrides.populations and (overrides.strict or "populations" not in published.model_fields_set)
    if may_add and comparison.judged:
        plan = plan.with_populations(max(populations, enough_populations(len(comparison.judged))))
    return Prepared(plan, comparison, populations)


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
