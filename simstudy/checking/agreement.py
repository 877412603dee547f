"""Whether published cells lie within their spread over regenerated populations, and whether claims hold.

A published value is one draw from the distribution that K regenerated populations sample. It agrees when
it lies in their prediction interval, widened by half a printed unit. The interval's level is Bonferroni's,
so that a table whose cells are all right fails with a probability of about FALSE_ALARM at most.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.summary import cell_index
from simstudy.checking.published import STANDINGS, PublishedCell, cases, read_cells
from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.report.tables import Table
from simstudy.runner.plan import Plan

FALSE_ALARM = 0.01
UNJUDGED = {"unmatched": "known mismatch", "erratum": "erratum", "confidential": "not comparable"}
FAILING = {"disagrees", "fails"}
MARKS = {"calibration": "c", "unmatched": "u", "erratum": "e"}
LEGEND = {
    "c": "c: used to infer a setting, so its agreement is no independent evidence.",
    "!": "!: DISAGREES.",
}


@dataclass
class Agreement:
    """One study's verdicts."""

    study: str
    title: str
    cells: list[dict[str, Any]]
    claims: list[dict[str, Any]]
    notes: list[str]

    def tables(self) -> list[Table]:
        """The paper's layout with the regenerated values beside it, then the claims."""
        tables = [_cell_table(self.title, self.cells, self.notes)] if self.cells else []
        if self.claims:
            notes = [line for number, claim in enumerate(self.claims, 1) for line in _claim_notes(number, claim)]
            columns = [[(text, "") for text in own] for own in zip(*map(_claim_row, self.claims), strict=True)]
            rows = [(str(number),) for number in range(1, len(self.claims) + 1)]
            title, notes = ("Claims", notes) if self.cells else (f"{self.title}: claims", notes + self.notes)
            tables.append(
                Table(title, ["claim"], rows, [("Verdict",), ("Populations where it holds",)], columns, notes)
            )
        return tables


class Comparison:
    """A study's published cells and claims. Every mistake in them is found here, before the study runs."""

    def __init__(self, plan: Plan) -> None:
        self.study = study = plan.study
        index = self.index = cell_index(plan.layouts(), study.swept)
        with study.blame({}), at("published"):
            if (published := study.header.published) is None or not (published.cells or published.claims):
                hint = 'Add [published] with cells = "cells.csv" or with claims. To compare with a run, use --baseline.'
                raise InputError("this study has no published cells or claims to check", hint)
            self.published, self.claims = published, []
            for number, claim in enumerate(published.claims, 1):
                with at(f"claims.{number}"):
                    self.claims.append((claim, list(cases(claim, index))))
        self.cells = read_cells(study.folder / published.cells, index) if published.cells else []

    def judge(self, by_population: pd.DataFrame, notes: list[str]) -> Agreement:
        from scipy.special import stdtrit

        count, name = self.study.header.populations, self.study.name
        values = by_population.sort_values("population", kind="stable")["value"].to_numpy().reshape(count, -1).T
        judged = max(sum(cell.standing not in UNJUDGED for cell in self.cells), 1)
        multiple = float(stdtrit(count - 1, 1 - FALSE_ALARM / (2 * judged)) * np.sqrt(1 + 1 / count))
        cells = [{"study": name} | _judge_cell(cell, values, multiple) for cell in self.cells]
        claims = []
        for claim, own in self.claims:
            mean = values.mean(axis=1, keepdims=True)
            failing = [
                labels | {term: float(mean[row, 0]) for term, row in quantity.rows.items()}
                for labels, quantity in own
                if quantity.evaluate(mean)[0] != 1
            ]
            verdict = "known not to hold" if claim.standing == "unmatched" else "fails" if failing else "holds"
            alone = np.all([quantity.evaluate(values) == 1 for _, quantity in own], axis=0)
            record = {"study": name, "claim": claim.text, "condition": claim.holds, "standing": claim.standing}
            record |= {"verdict": verdict, "reason": claim.reason}
            claims.append(record | {"held_in": int(alone.sum()), "populations": count, "failing": failing})
        if any(cell.standing not in UNJUDGED for cell in self.cells):
            notes = [
                f"A cell agrees when it lies within {multiple:.2f} SD, and half a printed unit, of the mean.",
                *notes,
            ]
        notes += [f"Erratum: {text}" for text in self.published.errata]
        return Agreement(name, self.study.header.title or name, cells, claims, notes)


def _judge_cell(cell: PublishedCell, values: np.ndarray, multiple: float) -> dict[str, Any]:
    own = cell.quantity.evaluate(values)
    mean, sd = float(own.mean()), float(own.std(ddof=1))
    tolerance = multiple * sd + 0.5 * 10.0**-cell.decimals
    verdict = UNJUDGED.get(cell.standing) or ("agrees" if abs(cell.published - mean) <= tolerance else "disagrees")
    record: dict[str, Any] = {
        **cell.labels,
        "measure": cell.measure,
        "published": cell.published,
        "mean": mean,
        "sd": sd,
    }
    record |= {"tolerance": tolerance, "standing": cell.standing, "verdict": verdict, "reason": cell.reason}
    return record | {"decimals": cell.decimals, "row": cell.row, "column": cell.column}


def _cell_table(title: str, cells: list[dict[str, Any]], notes: list[str]) -> Table:
    rows, columns = (list(dict.fromkeys(cell[side] for cell in cells)) for side in ("row", "column"))
    grid = {(column, kind): [("", "")] * len(rows) for column in columns for kind in ("Printed", "Ours")}
    reasons: dict[tuple[str, str], str] = {}
    marks = set()
    for cell in cells:
        mark = "!" if cell["verdict"] == "disagrees" else MARKS.get(cell["standing"], "")
        marks.add(mark)
        if mark in ("u", "e"):
            mark = reasons.setdefault((cell["standing"], cell["reason"]), f"{mark}{len(reasons) + 1}")
        digits, row = max(cell["decimals"], 0), rows.index(cell["row"])
        fine = digits + (0 < cell["sd"] < 0.95 * 10**-digits)
        grid[cell["column"], "Printed"][row] = f"{cell['published']:.{digits}f}", mark
        grid[cell["column"], "Ours"][row] = f"{cell['mean']:z.{fine}f}", f"({cell['sd']:.{fine}f})"
    legend = ["Ours is the mean over regenerated populations, with their SD in brackets."]
    if any(cell["standing"] == "confidential" for cell in cells):
        legend.append("The printed figures rest on confidential data. Only their pattern can be compared with ours.")
    legend += [text for mark, text in LEGEND.items() if mark in marks]
    legend += [f"{mark}, {UNJUDGED[standing]}: {reason}" for (standing, reason), mark in reasons.items()]
    depth = max(len(column.split(" / ")) for column in columns)
    headings = [(*(column.split(" / ") + [""] * depth)[:depth], kind) for column, kind in grid]
    return Table(title, [""], [(row,) for row in rows], headings, list(grid.values()), legend + notes)


def _claim_row(claim: dict[str, Any]) -> tuple[str, str]:
    return claim["verdict"].replace("fails", "FAILS"), f"{claim['held_in']}/{claim['populations']}"


def _claim_notes(number: int, claim: dict[str, Any]) -> Iterator[str]:
    yield f"Claim {number}: {claim['claim']} [{claim['condition']}] {claim['reason']}".strip()
    for case in claim["failing"][:3] if claim["verdict"] == "fails" else []:
        values = (
            f"{key} = {value:.4g}" if isinstance(value, float) else f"{key} = {value}" for key, value in case.items()
        )
        yield f"Claim {number} fails at {', '.join(values)}."


def closing_table(agreements: Sequence[Agreement]) -> Table:
    """Counts by standing, and each failure by name."""
    cells, claims = ([own for a in agreements for own in getattr(a, kind)] for kind in ("cells", "claims"))
    rows, counts = [], []
    for kind, records in [("cells", cells), ("claims", claims)]:
        for standing in STANDINGS:
            if verdicts := [record["verdict"] for record in records if record["standing"] == standing]:
                good, bad = sum(v in ("agrees", "holds") for v in verdicts), sum(v in FAILING for v in verdicts)
                rows.append((kind, standing))
                counts.append([len(verdicts), *([good, bad] if good + bad else ["", ""])])
    failed = [
        f"FAILED: {cell['study']}, {cell['row']}, {cell['column']}: printed {cell['published']:g}, "
        f"regenerated {cell['mean']:.4g} ± {cell['tolerance']:.3g}."
        for cell in cells
        if cell["verdict"] in FAILING
    ]
    failed += [f"FAILED: {claim['study']}: {claim['claim']}" for claim in claims if claim["verdict"] in FAILING]
    passed = "Passed. Unmatched, erratum and confidential entries are shown, and are never counted as agreeing."
    entries = [[(str(count), "") for count in column] for column in zip(*counts, strict=True)]
    return Table("Summary", ["", "standing"], rows, [("Count",), ("Agree",), ("Fail",)], entries, failed or [passed])
