"""The rows of a summary that a plot shows, and their division by factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.report.layouts import varying_factors
from simstudy.runner.stored import StoredRun
from simstudy.study.measures import MEASURE_NAMES

Where = Mapping[str, Any] | None
Levels = dict[str, Any]
SERIES = "$series"


@dataclass
class Plotted:
    run: StoredRun
    measure: str
    rows: pd.DataFrame  # with the column SERIES
    series: list[str]

    @classmethod
    def of(cls, run: StoredRun, measure: str, where: Where) -> "Plotted":
        if measure not in MEASURE_NAMES:
            raise unknown("measure", measure, MEASURE_NAMES)
        rows = run.select(run.summary, where)
        if (rows := rows[rows["measure"] == measure]).empty:
            raise InputError(f"this run has no {measure} to plot")
        shown = run.names.shown(rows)
        series = shown["method"] + (": " + shown["variance_estimator"]).where(shown["variance_estimator"] != "", "")
        return cls(run, measure, rows.assign(**{SERIES: series}), series.unique().tolist())

    @property
    def heading(self) -> str:
        return MEASURE_NAMES[self.measure]

    @property
    def factors(self) -> list[str]:
        """Those that vary."""
        return varying_factors(self.run, self.rows)

    def levels(self, factor: str) -> list[Any]:
        return self.rows[factor].unique().tolist()

    def combinations(self, factors: Sequence[str]) -> list[Levels]:
        return [levels for levels, _ in groups(self.rows, factors)]

    def positions(self, rows: pd.DataFrame, factors: Sequence[str]) -> list[int]:
        """Of each row, among the `combinations`."""
        numbers = {tuple(levels.values()): number for number, levels in enumerate(self.combinations(factors))}
        return [numbers[tuple(levels)] for levels in rows[list(factors)].to_numpy(object).tolist()]

    def placed(self, *sides: Sequence[str] | None) -> list[str]:
        """The factors that the user has put somewhere."""
        names = [name for side in sides for name in side or []]
        for name in names:
            if name not in self.factors:
                raise unknown("swept factor", name, self.factors)
        if len(set(names)) < len(names):
            raise InputError("a factor stands twice in factor, rows and columns")
        return names


def groups(rows: pd.DataFrame, names: Sequence[str]) -> list[tuple[Levels, pd.DataFrame]]:
    parts = rows.groupby(list(names), sort=False) if names else [((), rows)]
    return [(dict(zip(names, key, strict=True)), own) for key, own in parts]
