"""Inferring a paper's unstated settings from its calibration cells, and judging its other cells at them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.api.checks import Overrides, as_check, prepare
from simstudy.api.fresh_runs import FreshRunner
from simstudy.checking.agreement import Findings, cell_values
from simstudy.checking.search import Range, Search, Trial, parse_range
from simstudy.errors import InputError, counted, unknown
from simstudy.files.export import export, to_json
from simstudy.report.formats import render
from simstudy.report.tables import Table, plain_entries
from simstudy.study.load import Source

SEARCH_POPULATIONS = 16


@dataclass
class Inferred:
    search: Search
    findings: Findings | None  # where some setting fits

    @property
    def passed(self) -> bool:
        return self.findings is not None and as_check(self.findings).passed

    def _named(self, trial: Trial) -> dict[str, Any]:
        return dict(zip(self.search.ranges, trial.setting, strict=True))

    def _in_order(self) -> list[Trial]:
        ranges = list(self.search.ranges.values())

        def place(trial: Trial) -> list[float]:
            pairs = zip(ranges, trial.setting, strict=True)
            return [value if isinstance(given, Range) else given.index(value) for given, value in pairs]

        return sorted(self.search.trials, key=place)

    def table(self, format: str) -> str:
        trials = self._in_order()
        tried = [{"setting": self._named(trial), "distance": trial.distance, "fits": trial.fits} for trial in trials]
        if format == "json":
            best = self._named(self.search.best) if self.findings else None
            found = {"passed": self.passed, "best": best, "choices": len(self.search.ranges), "tried": tried}
            findings = self.findings or Findings([])
            return to_json(found | {"cells": findings.cells, "claims": findings.claims})
        if format == "csv":
            return export(pd.json_normalize(tried), format)
        table = Table(
            "Settings tried on the calibration cells",
            row_names=list(self.search.ranges),
            rows=[tuple(map(str, trial.setting)) for trial in trials],
            columns=[("Distance",), ("Fits",)],
            entries=plain_entries([f"{trial.distance:.2f}", "yes" if trial.fits else "no"] for trial in trials),
            notes=list(self._notes()),
        )
        return render([table, *(self.findings.tables if self.findings else [])], format)

    def _notes(self) -> Iterator[str]:
        search = self.search
        best = ", ".join(f"{name} = {value}" for name, value in self._named(search.best).items())
        yield "Distance is that of the furthest calibration cell, where 1 is the limit of close."
        used = f"{counted(len(search.ranges), 'free choice')}, and tried {counted(len(search.trials), 'setting')}"
        yield f"The search used {used} on populations 1 to {SEARCH_POPULATIONS} of the study's own seed."
        if not search.fitting:
            yield f"FAILED: no setting fits. The nearest is {best}."
            return
        for position, (name, given) in enumerate(search.ranges.items()):
            values = search.values(position, search.fitting)
            if isinstance(given, Range):
                open_ended = min(values) == given.low or max(values) == given.high
                beyond = " That reaches the end of its range, so values beyond may fit too." * open_ended
                yield f"{name} fits from {min(values)} to {max(values)}.{beyond}"
            else:
                yield f"{name} fits at {', '.join(map(str, values))}."
        yield f"The best is {best}."


def infer(
    study: Source, vary: Mapping[str, Any], populations: int | None, changes: Mapping[str, Any], runner: FreshRunner
) -> Inferred:
    search = Search({name: parse_range(name, given) for name, given in vary.items()})
    _check_factors(study, search, Overrides(None, populations, changes))

    def overrides(setting: tuple[Any, ...], populations: int | None) -> Overrides:
        return Overrides(None, populations, {**changes, **dict(zip(vary, setting, strict=True))}, strict=True)

    while settings := search.next_settings():
        prepared = [prepare(study, overrides(setting, SEARCH_POPULATIONS)) for setting in settings]
        for setting, one, run in zip(settings, prepared, runner.runs([one.plan for one in prepared]), strict=True):
            columns = one.comparison.columns(cell_values(run.summary.by_population()))
            search.trials.append(Trial.of(setting, columns, one.comparison.calibration))
    if not search.fitting:
        return Inferred(search, None)

    final = prepare(study, overrides(search.best.setting, populations))
    fresh = final.plan.study.header.populations
    (values,) = [
        cell_values(run.summary.by_population())[:, SEARCH_POPULATIONS:]
        for run in runner.runs([final.plan.with_populations(SEARCH_POPULATIONS + fresh)])
    ]
    shifts = np.array([trial.means - search.best.means for trial in _spread_over(search.fitting, fresh)]).T
    notes = [
        f"At the best setting, on {fresh} populations that the search did not see.",
        "Both ranges are widened by as much as the other settings that fit would move the cell.",
    ]
    agreement = final.comparison.judge(values, fresh, notes, [], shifts)
    return Inferred(search, Findings([agreement], strict=True))


def _spread_over(trials: list[Trial], count: int) -> list[Trial]:
    """One for each population."""
    return [trials[number * len(trials) // count] for number in range(count)]


def _check_factors(study: Source, search: Search, overrides: Overrides) -> None:
    prepared = prepare(study, overrides)
    loaded = prepared.plan.study
    if not prepared.comparison.calibration:
        hint = "Give the standing calibration to the cells that the search may use."
        raise InputError("this study has no calibration cells", hint, loaded.place)
    for name in search.ranges:
        if name not in loaded.header.factors:
            raise unknown("factor", name, loaded.header.factors, "--vary")
        if name in loaded.drawing_factors:
            raise InputError(f'"{name}" sets the seed or the replicates, which are never searched', place="--vary")
        if name in overrides.changes:
            raise InputError(f'"{name}" is also given to --set', place="--vary")
        if any(name in cell.labels for cell in prepared.comparison.cells):
            raise InputError(f'"{name}" labels the published cells, so the paper states it', place="--vary")
