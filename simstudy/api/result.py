"""The result of a run."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.errors import unknown
from simstudy.files.export import export
from simstudy.language.options import at
from simstudy.methods.remarks import cautions_of
from simstudy.report.derived import with_expressions
from simstudy.report.formats import render
from simstudy.report.run_tables import run_tables
from simstudy.runner.stored import StoredRun
from simstudy.study.load import Source, plain
from simstudy.study.measures import MEDIANS, measures_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """What `simstudy.run`, `load` and `summarise` return. Only `replay` runs any of the study's code."""

    def __init__(self, folder: str | Path) -> None:
        self._run = StoredRun(Path(folder))
        self.folder: Path = self._run.store.folder
        self.complete: bool = self._run.complete
        self.summary: pd.DataFrame = self._run.summary.copy()
        self.diagnostics: pd.DataFrame = self._run.diagnostics.copy()
        self.cautions: pd.DataFrame = cautions_of(self._run.remarks)

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """One row a replicate, method, estimand and variance estimator; read on first use."""
        return self._run.store.replicates(self._run.manifest)

    def table(
        self,
        format: str = "text",
        *,
        rows: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        measures: Sequence[str] | None = None,
        reference: str | None = None,
        where: Mapping[str, Any] | None = None,
        digits: int | None = None,
        mcse: bool = True,
    ) -> str:
        """The study's tables with their notes, or one table laid out anew. CSV and JSON keep the summary's shape."""
        run, given = self._run, {"rows": rows, "columns": columns, "measures": measures}
        changes: dict[str, Any] = {k: [v] if isinstance(v, str) else list(v) for k, v in given.items() if v is not None}
        with at("measures"):
            wanted = measures_in(changes.get("measures", []))
        # A run of 0.2.0 has no medians in its summary.
        from_replicates = reference or set(MEDIANS).intersection(wanted) - set(run.summary["measure"])
        summary = run.summarise(reference).summary if from_replicates else run.summary
        summary = run.select(
            summary[summary["measure"].isin([*wanted, *run.summary["measure"].unique()])], plain(where)
        )
        if format in ("csv", "json"):
            run_tables(run, summary.head(0), changes, mcse, [])
            summary = with_expressions(summary, changes.get("measures", []))
            return export(summary[summary["measure"].isin(changes["measures"])] if measures else summary, format)
        notes = [f"RE is against {reference}."] * bool(reference)
        for name, levels in plain(where or {}).items():
            notes.append(
                f"Only {name} = {' or '.join(map(str, levels if isinstance(levels, list) else [levels]))} is shown."
            )
        return render(
            run_tables(run, summary, changes | ({} if digits is None else {"digits": digits}), mcse, notes), format
        )

    def compare(self, first: str, second: str, *, where: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Two methods on their common replicates: each measure, the difference, and its 95% Monte Carlo interval."""
        for name in set(where or {}) - {*self._run.swept, "estimand"}:
            raise unknown("name", name, [*self._run.swept, "estimand"], "where")
        return self._run.select(self._run.compare(first, second), plain(where))

    def plot(
        self,
        kind: str = "measures",
        *,
        measure: str | None = None,
        factor: str | None = None,
        where: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """A Matplotlib figure: measures, errors, sweep, zip, nested-loop or convergence."""
        from simstudy.report.plots import draw

        return draw(self._run, kind, measure=measure, factor=factor, where=plain(where))

    def report(self, path: str | Path | None = None) -> Path:
        """Write one HTML file, by default report.html in the run's folder."""
        from simstudy.report.page import run_page

        target, page = Path(path or self.folder / "report.html"), run_page(self._run)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(page, encoding="utf-8")
        return target

    def replay(
        self,
        replicate: int,
        *,
        population: int = 1,
        where: Mapping[str, Any] | None = None,
        study: Source | None = None,
        debug: bool = False,
    ) -> tuple[pd.DataFrame, pd.DataFrame]:
        """One replicate's rows and its sample, computed again in this process. This runs the study's plug-ins."""
        from simstudy.runner.replay import replay_stored

        return replay_stored(self._run.store, int(replicate), int(population), plain(where or {}), plain(study), debug)

    def __repr__(self) -> str:
        return self.table()

    def _repr_html_(self) -> str:
        return self.table("html")
