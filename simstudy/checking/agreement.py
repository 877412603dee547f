"""Whether published cells lie within their spread over regenerated populations, and whether claims hold.

A published value is one draw from the distribution that K regenerated populations sample. It agrees when
it lies in their prediction interval, widened by half a printed unit. The interval's level is Bonferroni's,
so that a table whose cells are all right fails with a probability of about FALSE_ALARM at most.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.checking.published import UNJUDGED, Case, PublishedCell, PublishedClaim, read_cells, read_claim
from simstudy.checking.tables import Verdict, closing_table, study_tables
from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.report.tables import Table
from simstudy.runner.plan import Plan

FALSE_ALARM = 0.01


@dataclass
class Agreement:
    """One study's verdicts."""

    study: str
    cells: list[Verdict]
    claims: list[Verdict]
    tables: list[Table]


class Findings:
    """The verdicts of all the studies in a check."""

    def __init__(self, agreements: list[Agreement]) -> None:
        self.agreements = agreements
        self.cells = [cell for agreement in agreements for cell in agreement.cells]
        self.claims = [claim for agreement in agreements for claim in agreement.claims]
        self.closing_table = closing_table(self.cells, self.claims)

    @property
    def tables(self) -> list[Table]:
        by_study = [table for agreement in self.agreements for table in agreement.tables]
        return [*by_study, self.closing_table]


class Comparison:
    """A study's published cells and claims. Every mistake in them is found here, before the study runs."""

    def __init__(self, plan: Plan) -> None:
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
        self.errata = published.errata

    def judge(self, by_population: pd.DataFrame, run_notes: list[str]) -> Agreement:
        name = self.study.name
        populations = self.study.header.populations
        in_order = by_population.sort_values("population", kind="stable")
        values = in_order["value"].to_numpy().reshape(populations, -1).T  # (cells, populations)
        judged_cells = sum(cell.standing not in UNJUDGED for cell in self.cells)
        multiple = _prediction_multiple(populations, max(judged_cells, 1))
        cells = [{"study": name} | _judge_cell(cell, values, multiple) for cell in self.cells]
        claims = [{"study": name} | _judge_claim(claim, values) for claim in self.claims]
        notes = []
        if judged_cells:
            notes.append(f"A cell agrees when it lies within {multiple:.2f} SD, and half a printed unit, of the mean.")
        notes += run_notes
        notes += [f"Erratum: {text}" for text in self.errata]
        title = self.study.header.title or name
        return Agreement(name, cells, claims, study_tables(title, cells, claims, notes))


def _prediction_multiple(populations: int, judged_cells: int) -> float:
    """Half the width of the prediction interval, in SDs."""
    from scipy.special import stdtrit

    quantile = stdtrit(populations - 1, 1 - FALSE_ALARM / (2 * judged_cells))
    return float(quantile * np.sqrt(1 + 1 / populations))


def _judge_cell(cell: PublishedCell, values: np.ndarray, multiple: float) -> Verdict:
    regenerated = cell.quantity.evaluate(values)
    mean = float(regenerated.mean())
    sd = float(regenerated.std(ddof=1))
    printed_unit = 10.0**-cell.decimals
    tolerance = multiple * sd + 0.5 * printed_unit
    if cell.standing in UNJUDGED:
        verdict = UNJUDGED[cell.standing]
    elif abs(cell.published - mean) <= tolerance:
        verdict = "agrees"
    else:
        verdict = "disagrees"
    return {
        **cell.labels,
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
