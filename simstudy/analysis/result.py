"""A finished run, read from its folder."""

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import pandas as pd

from simstudy.analysis.formats import export, render
from simstudy.analysis.tables import lay_out
from simstudy.engine.store import Store
from simstudy.errors import InputError, unknown

FORMATS = ["text", "markdown", "csv", "latex", "html", "json"]


class Result:
    """What `simstudy.run` and `simstudy.load` return. Opening a run executes nothing from it."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self._store = Store(self.folder)
        self._manifest = Store(folder).manifest()
        if not self._manifest["complete"]:
            raise InputError("this run is not finished", "Run the same command again to resume it.", str(folder))
        self.summary: pd.DataFrame = self._store.read_csv("summary.csv", self._manifest["swept"])
        self.diagnostics: pd.DataFrame = self._store.read_csv("diagnostics.csv", self._manifest["swept"])

    @cached_property
    def replicates(self) -> pd.DataFrame:
        """One row a replicate, method, estimand and variance estimator; read on first use."""
        return self._store.replicates(self._manifest)

    def table(self, format: str = "text") -> str:
        """The study's tables with their notes. CSV and JSON hold the whole summary instead."""
        if format not in FORMATS:
            raise unknown("format", format, FORMATS)
        if format in ("csv", "json"):
            return export(self.summary, format)
        tables, specs = [], self._manifest["tables"]
        for spec in specs:
            titles = [self._manifest["title"] if spec is specs[0] else None, spec["title"]]
            notes = list(self._notes()) if spec is specs[-1] else []
            tables.append(lay_out(self.summary, **spec | {"title": ": ".join(filter(None, titles)), "notes": notes}))
        return render(tables, format)

    def __str__(self) -> str:
        return self.table()

    def _notes(self) -> Iterator[str]:
        manifest = self._manifest
        several = manifest["populations"] > 1
        each = f" on each of {manifest['populations']} populations, averaged" if several else ""
        yield f"{manifest['replicates']:,} replicates{each}; seed {manifest['seed']}."
        if manifest["set"]:
            yield f"Changed from the study file: {', '.join(f'{k} = {v}' for k, v in manifest['set'].items())}."
        relative = self.summary[self.summary["measure"] == "rb"]
        if (relative["value"].isna() & (relative["failures"] == 0)).any():
            yield "Relative measures are undefined where the true value is 0; bias, se, mse and rmse still apply."
        poor = self.summary[(self.summary["failures"] > self.summary["replicates"]) & (self.summary["measure"] != "re")]
        for method, left in poor.groupby("method", sort=False)["replicates"].min().items():
            yield f"Warning: most replicates of {method} failed. As few as {left} remain, and may not be typical."
        for (method, name), rows in self.diagnostics.groupby(["method", "diagnostic"], sort=False):
            means, often = (
                rows["diagnostic_mean"],
                f"{rows['nonzero'].sum():,} of {rows['replicates'].sum():,}",
            )
            often += " replicates over all scenarios" if len(rows) > 1 else " replicates"
            if not method:
                yield f"Achieved {name}: {' to '.join(dict.fromkeys([f'{means.min():.1%}', f'{means.max():.1%}']))}."
            elif name.startswith("failed: "):
                yield f"{method} failed in {often}: {name.removeprefix('failed: ')}."
            elif (largest := rows["diagnostic_max"].max()) > 1:
                yield f"{method}, {name}: mean {means.mean():.2f}, at most {largest:g}, in {often}."
            elif largest:
                yield f"{method}, {name}: in {often}."
        yield from manifest["notes"]
