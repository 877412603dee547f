"""Checking studies against published cells and claims, or against recorded results."""

import logging
import shlex
import tempfile
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.analysis.summary import Summary, cell_index
from simstudy.checking.agreement import FAILING, Agreement, Comparison, closing_table
from simstudy.checking.baseline import CHANGED, TOLERANCE, baseline_table, moved_cells, read_baseline
from simstudy.cluster.options import Cluster
from simstudy.errors import InputError
from simstudy.files.export import export, to_json
from simstudy.report.formats import render
from simstudy.report.notes import run_notes
from simstudy.report.tables import Table
from simstudy.runner.plan import Plan, make_plan
from simstudy.runner.run import run_plan
from simstudy.runner.stored import StoredRun
from simstudy.store.folder import Store
from simstudy.study.bundled import paper_studies
from simstudy.study.load import Source, load_study, plain
from simstudy.study.schema import Published, Simulation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger("simstudy")


class Check:
    """What `simstudy.check` returns. It is true when `passed`, so `assert simstudy.check(...)` is a test."""

    def __init__(self, cells: list[dict[str, Any]], claims: list[dict[str, Any]], tables: list[Table]) -> None:
        self._records, self._tables = {"cells": cells, "claims": claims}, tables
        self.cells, self.claims = _frame(cells), pd.DataFrame(claims)
        self.passed: bool = not any(record["verdict"] in FAILING | CHANGED for record in [*cells, *claims])

    def table(self, format: str = "text") -> str:
        """JSON holds the cells and the claims, and CSV the cells."""
        if format == "json":
            return to_json({"passed": self.passed} | self._records)
        return export(self.cells, format) if format == "csv" else render(self._tables, format)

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


def _frame(cells: list[dict[str, Any]]) -> pd.DataFrame:
    """The labels of all studies come before the measure."""
    frame = pd.DataFrame(cells)
    last = list(cells[0])[list(cells[0]).index("measure") :] if cells else []
    return frame[[name for name in frame if name not in last] + last]


def _fresh_runs(plans: Sequence[Plan], cluster: Cluster, progress: bool) -> Iterator[tuple[Summary, StoredRun]]:
    """A check reuses nothing, because stored results would hide a change in the code."""
    with cluster.connected(
        python=any(plan.python for plan in plans), long=any(plan.long for plan in plans)
    ) as connected:
        for number, plan in enumerate(plans, 1):
            header, start = plan.study.header, time.monotonic()
            size = f"{header.populations} × {header.replicates:,} replicates"
            log.info("[%d/%d] %s: %s", number, len(plans), plan.study.name, size)
            with tempfile.TemporaryDirectory(prefix="simstudy-") as folder:
                summary = run_plan(plan, Store(Path(folder)), connected, progress=progress)
                log.info("  done in %.0f s", time.monotonic() - start)
                yield summary, StoredRun(Path(folder))


def _sources(study: Source | None) -> Sequence[Source]:
    return [study] if isinstance(study, Mapping) else paper_studies(study)


def _agreements(
    study: Source | None,
    cluster: Cluster,
    progress: bool,
    seed: int | None,
    populations: int | None,
    changes: Mapping[str, Any] | None,
) -> list[Agreement]:
    if populations is not None and populations < 3:
        raise InputError("a spread needs at least 3 populations", place="--populations")
    plans = []
    for source in _sources(study):
        own = load_study(plain(source), Simulation).header.published or Published()
        plans.append(
            make_plan(source, own.set | dict(changes or {}), seed=seed, populations=populations or own.populations)
        )
    comparisons = [Comparison(plan) for plan in plans]
    runs = zip(comparisons, _fresh_runs(plans, cluster, progress), strict=True)
    return [
        comparison.judge(summary.by_population(), list(run_notes(run, run.summary)))
        for comparison, (summary, run) in runs
    ]


def _as_check(agreements: Sequence[Agreement]) -> Check:
    cells, claims = ([own for a in agreements for own in getattr(a, kind)] for kind in ("cells", "claims"))
    return Check(cells, claims, [*(table for a in agreements for table in a.tables()), closing_table(agreements)])


def _against_baselines(
    plans: Sequence[Plan], folder: Path, cluster: Cluster, progress: bool, tolerance: float
) -> Check:
    recorded = []
    for plan in plans:
        index = cell_index(plan.layouts(), plan.study.swept)
        recorded.append(read_baseline(folder / f"{plan.study.name}.csv", plan.study.swept, index))
    frames = {
        plan.study.name: moved_cells(baseline, run.summary, tolerance)
        for plan, baseline, (_, run) in zip(plans, recorded, _fresh_runs(plans, cluster, progress), strict=True)
    }
    cells = [{"study": name} | cell for name, frame in frames.items() for cell in frame.to_dict("records")]
    return Check(cells, [], [baseline_table(frames, folder, tolerance)])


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
    """Judge the published cells and claims of a study, of a bundled paper, or of all the bundled papers.

    With `baseline`, compare a run at the study's own seed with the summary recorded in that folder.
    """
    cluster = Cluster(workers, scheduler, client)
    if baseline is None:
        if tolerance is not None:
            raise InputError("this option is for --baseline", place="--tolerance")
        return _as_check(_agreements(study, cluster, progress, seed, populations, set))
    if seed is not None or populations is not None:
        raise InputError("a baseline is for the study's own seed and populations", place="--baseline")
    if tolerance is not None and not 0 <= tolerance <= 10:
        raise InputError(f"must be from 0 to 10 Monte Carlo SEs, not {tolerance}", place="--tolerance")
    plans = [make_plan(source, set) for source in _sources(study)]
    return _against_baselines(plans, Path(baseline), cluster, progress, TOLERANCE if tolerance is None else tolerance)


def _write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Store(path.parent).write(path.name, text.encode())


def record(
    study: Source | None, folder: Path, cluster: Cluster, progress: bool, changes: Mapping[str, Any]
) -> Iterator[Path]:
    """Write each study's baseline, which has the shape of summary.csv."""
    plans = [make_plan(source, changes) for source in _sources(study)]
    for plan in plans:
        path = folder / f"{plan.study.name}.csv"
        if path.exists() and b"measure,value,mcse" not in path.read_bytes().partition(b"\n")[0].replace(b'"', b""):
            raise InputError(
                "this file is not a baseline, so it is not written over", "Choose another folder.", str(path)
            )
    for plan, (_, run) in zip(plans, _fresh_runs(plans, cluster, progress), strict=True):
        _write(path := folder / f"{plan.study.name}.csv", export(run.summary, "csv"))
        yield path


def reproduce(
    paper: str | None,
    out: Path,
    cluster: Cluster,
    progress: bool,
    seed: int | None,
    populations: int | None,
    changes: Mapping[str, Any],
) -> Check:
    """As `check`, and write each table as Markdown and CSV, and one report of them all."""
    from simstudy.checking.page import papers_page

    agreements = _agreements(paper, cluster, progress, seed, populations, changes)
    for agreement in agreements:
        _write(out / f"{agreement.study}.md", render(agreement.tables(), "markdown"))
        if agreement.cells:
            cells = _frame(agreement.cells)
            _write(out / f"{agreement.study}.cells.csv", export(cells.round(6), "csv"))
    words = ["simstudy", "reproduce", *filter(None, [paper])]
    words += [
        f"--{name}={value}" for name, value in [("seed", seed), ("populations", populations)] if value is not None
    ]
    words += [f"--set={k}={','.join(map(str, v if isinstance(v, list) else [v]))}" for k, v in changes.items()]
    _write(out / "report.html", papers_page(agreements, [closing_table(agreements)], shlex.join(words)))
    return _as_check(agreements)


def reproduced_cells(folder: Path) -> pd.DataFrame:
    """The cells that `reproduce` wrote under a folder."""
    if not (paths := sorted(folder.rglob("*.cells.csv"))):
        raise InputError("it holds no published cells", "Give a folder that simstudy reproduce wrote.", str(folder))
    return pd.concat(map(pd.read_csv, paths), ignore_index=True)
