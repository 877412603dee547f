"""The result of a run."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from simstudy.errors import unknown
from simstudy.files.export import export
from simstudy.language.options import at
from simstudy.report.derived import with_expressions
from simstudy.report.formats import render
from simstudy.report.run_tables import TableOptions, is_overview, run_tables
from simstudy.runner.stored import StoredRun
from simstudy.study.factors import choose_levels
from simstudy.study.load import Source, plain
from simstudy.study.measures import FROM_REPLICATES, MEASURES, measures_in
from simstudy.study.names import listed
from simstudy.variance.cautions.remarks import cautions_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

THE_REST = (
    "For every scenario, give simstudy table the option --all; or choose with --where, --rows and --columns. "
    "simstudy report says where each method breaks down."
)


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
        all: bool = False,
    ) -> str:
        """The study's tables with their notes, or one table laid out anew. CSV and JSON keep the summary's shape.

        A large study without tables of its own gets an overview, unless `all` is true.
        """
        run, where = self._run, dict(plain(where or {}))
        if "measure" in where:
            measures = measures or choose_levels({"measure": MEASURES}, {"measure": where["measure"]})["measure"]
            del where["measure"]
        given = {"rows": rows, "columns": columns, "measures": measures}
        changes: dict[str, Any] = {k: [v] if isinstance(v, str) else list(v) for k, v in given.items() if v is not None}
        with at("measures"):
            wanted = measures_in(changes.get("measures", []))
        lacking = set(FROM_REPLICATES).intersection(wanted) - set(run.summary["measure"])
        summary = run.summarise(reference, also=lacking).summary if reference or lacking else run.summary
        summary = run.select(summary[summary["measure"].isin([*wanted, *run.summary["measure"].unique()])], where)
        if format in ("csv", "json"):
            run_tables(run, summary.head(0), TableOptions(changes))
            summary = with_expressions(summary, changes.get("measures", []))
            return export(summary[summary["measure"].isin(changes["measures"])] if measures else summary, format)
        chosen, names = run.choose(where), run.names
        notes = [
            f"Only {names.of(name)} = {listed([names.level(name, own) for own in chosen[name]], 'or')} is shown."
            for name in where
        ]
        changes |= {} if digits is None else {"digits": digits}
        options = TableOptions(changes, mcse, reference, all, notes, format)
        tables = run_tables(run, summary, options)
        if format != "latex" and is_overview(run, summary, options):
            tables[-1].notes.append(THE_REST)
        return render(tables, format)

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
        rows: Sequence[str] | None = None,
        columns: Sequence[str] | None = None,
        size: tuple[float, float] | None = None,
        title: str | None = None,
        font_size: float | None = None,
    ) -> "Figure":
        """A Matplotlib figure: measures, errors, sweep, heat-map, zip, nested-loop or convergence.

        Where each estimand has a figure of its own, this is the first that `where` allows. `size` is in inches.
        """
        from simstudy.report.plots import figures
        from simstudy.report.style import Canvas

        sides = {name: [own] if isinstance(own, str) else own for name, own in [("rows", rows), ("columns", columns)]}
        canvas = Canvas(size, title, font_size)
        return next(figures(self._run, kind, canvas, plain(where), measure=measure, factor=factor, **sides))[1]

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
