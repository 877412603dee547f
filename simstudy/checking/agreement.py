"""Whether published cells lie within their spread over regenerated populations, and whether claims hold.

A published value is one draw from the distribution that K regenerated populations sample. It agrees when
it lies in their prediction interval, widened by half a printed unit. fit.py has the sharper test.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from simstudy.checking.fit import Fit, enough_populations, fit_cells, threshold
from simstudy.checking.prediction import Column
from simstudy.checking.published import UNJUDGED, Case, PublishedCell, PublishedClaim, read_cells, read_claim
from simstudy.checking.readings import cells_as_read, describe_readings
from simstudy.checking.tables import Verdict, closing_table, study_tables
from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.report.tables import Table
from simstudy.runner.plan import Plan
from simstudy.study.factors import column_for
from simstudy.study.measures import RATES

LENIENT = 4.5  # SDs


@dataclass
class Agreement:
    """One study's verdicts."""

    study: str
    title: str
    cells: list[Verdict]
    claims: list[Verdict]
    tables: list[Table]
    reading: str | None

    @property
    def name(self) -> str:
        return f"{self.study}.{self.reading}" if self.reading else self.study

    def file(self, extension: str) -> str:
        return f"{self.name}.{extension}"


class Findings:
    """The verdicts of all the studies in a check."""

    def __init__(self, agreements: list[Agreement], strict: bool = False) -> None:
        self.strict = strict
        self.agreements = agreements
        self.cells = [cell for agreement in agreements for cell in agreement.cells]
        self.claims = [claim for agreement in agreements for claim in agreement.claims]
        self.closing_table = closing_table(self.cells, self.claims, strict)

    @property
    def tables(self) -> list[Table]:
        by_study = [table for agreement in self.agreements for table in agreement.tables]
        return [*by_study, self.closing_table]


class Comparison:
    """A study's published cells and claims. Every mistake in them is found here, before the study runs."""

    def __init__(self, plan: Plan, reading: str | None = None) -> None:
        self.reading = reading
        self.study = plan.study
        published = self.study.header.published
        index = plan.cell_index()
        self.claims: list[PublishedClaim] = []
        with self.study.blame({}), at("published"):
            if published is None or not (published.cells or published.claims):
                hint = 'Add [published] with cells = "cells.csv" or with claims. To compare with a run, use --baseline.'
                raise InputError("this study has no published cells or claims to check", hint)
            for number, claim in enumerate(published.claims, 1):
                with at(f"claims.{number}"):
                    self.claims.append(read_claim(claim, index))
        self.cells = read_cells(self.study.folder / published.cells, index) if published.cells else []
        self.published = published
        if reading:
            with self.study.blame({}), at(f"published.readings.{reading}"):
                as_read = published.readings[reading]
                for name in self.study.drawing_factors & {*as_read.set, *as_read.study.get("factors", {})}:
                    raise InputError(f'"{name}" sets the seed or the replicates, which a reading cannot change')
                self.cells = cells_as_read(self.cells, as_read)
            self.claims = [
                replace(own, claim=own.claim.changed(standing="predicted", reason="")) for own in self.claims
            ]
        self.judged = [number for number, cell in enumerate(self.cells) if cell.standing not in UNJUDGED]
        self.calibration = [number for number in self.judged if self.cells[number].standing == "calibration"]

    def columns(self, values: np.ndarray) -> list[Column]:
        """From the study's `cell_values`."""
        step = 100 / self.study.header.replicates
        return [
            Column(
                cell.quantity.evaluate(values),
                cell.published,
                10.0**-cell.decimals,
                cell.quantity.change(values, RATES, step),
            )
            for cell in self.cells
        ]

    def judge(
        self,
        values: np.ndarray,
        for_verdicts: int,
        run_notes: list[str],
        estimates: list[Table],
        shifts: np.ndarray | None = None,
    ) -> Agreement:
        """The verdicts rest on the first populations, and the fits on all.

        `estimates` stand in for a table that the paper lacks. `shifts`, (cells, settings), are how far each cell
        moves under other settings that cannot be ruled out.
        """
        columns = self.columns(values)
        shifts = np.zeros((len(columns), 1)) if shifts is None else shifts
        shifted = [
            replace(column, regenerated=column.regenerated + np.resize(own, values.shape[1]))
            for column, own in zip(columns, shifts, strict=True)
        ]
        fits = fit_cells(shifted, self.judged, self.calibration)
        multiple = threshold(for_verdicts, len(self.judged))
        labels = {"study": self.study.name} | ({"reading": self.reading} if self.reading else {})
        cells = [
            labels
            | _judge_cell(cell, column.regenerated[:for_verdicts], multiple, np.abs(shifts[number]).max())
            | _describe_fit(cell, fits.get(number))
            for number, (cell, column) in enumerate(zip(self.cells, columns, strict=True))
        ]
        claims = [labels | _judge_claim(claim, values[:, :for_verdicts]) for claim in self.claims]
        notes = [*self._on_ranges(for_verdicts, values.shape[1]), *run_notes]
        notes += [f"Erratum: {text}" for text in self.published.errata]
        notes += describe_readings(self.published.readings, self.reading)
        title = (self.study.header.title or self.study.name) + (f", read as {self.reading}" if self.reading else "")
        tables = study_tables(title, cells, claims, notes, estimates)
        return Agreement(self.study.name, title, cells, claims, tables, self.reading)

    def _on_ranges(self, for_verdicts: int, populations: int) -> Iterator[str]:
        judged = len(self.judged)
        if not judged:
            return
        of_some = f" of the first {for_verdicts} populations" if for_verdicts < populations else ""
        agreeing = threshold(for_verdicts, judged)
        yield f"A cell agrees when it lies within {agreeing:.2f} SD, and half a printed unit, of the mean{of_some}."
        anchors = "the calibration cells" if self.calibration else "the table's other cells"
        yield f"It is close when it lies within about {threshold(populations, judged):.1f} SD given {anchors}."
        if threshold(populations, judged) > LENIENT and populations < (enough := enough_populations(judged)):
            yield f"That is lenient. --populations {enough} would narrow it to {threshold(enough, judged):.1f} SD."


def cell_values(by_population: pd.DataFrame) -> np.ndarray:
    """(cells of the study, populations)."""
    in_order = by_population.sort_values("population", kind="stable")
    return in_order["value"].to_numpy().reshape(in_order["population"].nunique(), -1).T


_OWN_COLUMNS = {"mean", "sd", "tolerance", "decimals", "fit", "resolution", "close_from", "close_to", "reading"}


def _judge_cell(cell: PublishedCell, regenerated: np.ndarray, multiple: float, allowance: float) -> Verdict:
    with np.errstate(invalid="ignore"):
        mean, sd = float(regenerated.mean()), float(regenerated.std(ddof=1))
    printed_unit = 10.0**-cell.decimals
    tolerance = float(multiple * sd + 0.5 * printed_unit + allowance)
    if cell.standing in UNJUDGED:
        verdict = UNJUDGED[cell.standing]
    elif abs(cell.published - mean) <= tolerance:
        verdict = "agrees"
    else:
        verdict = "disagrees"
    return {
        **{column_for(name, _OWN_COLUMNS): level for name, level in cell.labels.items()},
        "measure": cell.measure,
        "published": cell.published,
        "mean": mean,
        "sd": sd,
        "tolerance": tolerance,
        "standing": cell.standing,
        "verdict": verdict,
        "reason": cell.reason,
        "decimals": cell.decimals,
        "row": cell.row,
        "column": cell.column,
    }


def _describe_fit(cell: PublishedCell, fit: Fit | None) -> Verdict:
    """A figure from confidential data has none, and one that we cannot compute is off."""
    numbers = ["resolution", "close_from", "close_to"]
    if cell.standing == "confidential":
        return {"fit": None} | dict.fromkeys(numbers, np.nan)
    if fit is None:
        return {"fit": "off"} | dict(zip(numbers, [0.0, np.nan, np.nan], strict=True))
    return {"fit": fit.label} | dict(zip(numbers, map(float, [fit.resolution, *fit.limits]), strict=True))


def _judge_claim(published: PublishedClaim, values: np.ndarray) -> Verdict:
    """The verdict is on the means over the populations."""
    claim = published.claim
    means = values.mean(axis=1, keepdims=True)
    failing = [_with_terms(case, means) for case in published.cases if not case.holds(means)[0]]
    if claim.standing == "unmatched":
        verdict = "known not to hold"
    elif failing:
        verdict = "fails"
    else:
        verdict = "holds"
    holds_by_population = np.all([case.holds(values) for case in published.cases], axis=0)
    return {
        "claim": claim.text,
        "condition": claim.holds,
        "standing": claim.standing,
        "verdict": verdict,
        "reason": claim.reason,
        "held_in": int(holds_by_population.sum()),
        "populations": values.shape[1],
        "failing": failing,
    }


def _with_terms(case: Case, means: np.ndarray) -> dict[str, object]:
    """A case's labels, and the value of each measure in its condition."""
    terms = {term: float(means[row, 0]) for term, row in case.condition.rows.items()}
    return case.labels | terms
