"""A paper's cells and claims, each tied to the cells of a study."""

import itertools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.checking.quantity import Quantity
from simstudy.errors import InputError, unknown
from simstudy.files.tables import read_as_text
from simstudy.language.options import at
from simstudy.report.tables import columns_before
from simstudy.study.schema import Claim

STANDINGS = ["predicted", "calibration", "unmatched", "erratum", "confidential"]
NEEDS_REASON = {"unmatched", "erratum"}
# The standings whose cells are not compared, and the verdict that each gets.
UNJUDGED = {"unmatched": "known mismatch", "erratum": "erratum", "confidential": "not comparable"}
# A file of cells may have these columns besides the study's labels.
CELL_COLUMNS = ["measure", "published", "decimals", "standing", "reason", "row", "column", "note"]
# By default these labels go across a table, and the others down it.
LABELS_ACROSS = ["method", "variance_estimator"]
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)\d*(?:[.,](?P<fraction>\d*))?(?:[eE](?P<exponent>[-+]?\d\d?))?")
_PERHAPS_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


@dataclass
class PublishedCell:
    labels: dict[str, str]
    measure: str
    quantity: Quantity
    published: float
    decimals: int
    standing: str
    reason: str
    row: str
    column: str


@dataclass
class _PrintedNumber:
    value: float
    decimals: int


def read_cells(path: Path, index: pd.DataFrame) -> list[PublishedCell]:
    table = read_as_text(path).fillna("")
    blank = dict.fromkeys(CELL_COLUMNS, "")
    cells = []
    try:
        _check_columns(table, known=[*CELL_COLUMNS, *index])
        for number, record in enumerate(table.to_dict("records"), 1):
            with at(f"cell {number}"):
                cells.append(_read_cell(blank | record, index))
    except InputError as error:
        raise error.within(str(path)) from None
    return cells


def _check_columns(table: pd.DataFrame, known: list[str]) -> None:
    for name in table:
        if name not in known:
            raise unknown("column", name, known)
    for name in ("measure", "published"):
        if name not in table:
            raise InputError(f'it needs a column "{name}"')


def _read_cell(record: dict[str, str], index: pd.DataFrame) -> PublishedCell:
    printed = _read_number(record["published"])
    if not re.fullmatch(r"(-?\d)?", record["decimals"]):
        raise InputError(f'decimals must be a whole number, not "{record["decimals"]}"')
    standing = record["standing"].lower() or "predicted"
    if standing not in STANDINGS:
        raise unknown("standing", standing, STANDINGS)
    if standing in NEEDS_REASON and not record["reason"]:
        raise InputError(f"a cell with the standing {standing} needs a reason")
    measure = record["measure"]
    labels = {name: record[name] for name in columns_before(index, "measure") if record.get(name)}
    down = [level for name, level in labels.items() if name not in LABELS_ACROSS]
    across = [labels[name] for name in LABELS_ACROSS if name in labels]
    return PublishedCell(
        labels=labels,
        measure=measure,
        quantity=Quantity(measure, labels, index),
        published=printed.value,
        decimals=int(record["decimals"]) if record["decimals"] else printed.decimals,
        standing=standing,
        reason=record["reason"],
        row=record["row"] or ", ".join(down),
        column=record["column"] or " / ".join([measure, *across]),
    )


def _read_number(text: str) -> _PrintedNumber:
    """A comma is a decimal mark, so one that might separate thousands is refused."""
    text = text.replace("\N{MINUS SIGN}", "-")
    parts = _NUMBER.fullmatch(text)
    if not parts or _PERHAPS_THOUSANDS.fullmatch(text):
        raise InputError(f'expected a number as it is printed, such as -1.20 or 8140, not "{text}"')
    fraction = parts["fraction"] or ""
    exponent = int(parts["exponent"] or 0)
    return _PrintedNumber(float(text.replace(",", ".")), decimals=len(fraction) - exponent)


@dataclass
class Case:
    """A claim at one combination of its `for_each` levels."""

    labels: dict[str, Any]
    condition: Quantity

    def holds(self, values: np.ndarray) -> np.ndarray:
        """In each population. An undefined condition does not hold."""
        return self.condition.evaluate(values) == 1


@dataclass
class PublishedClaim:
    claim: Claim
    cases: list[Case]


def read_claim(claim: Claim, index: pd.DataFrame) -> PublishedClaim:
    level_lists = [levels if isinstance(levels, list) else [levels] for levels in claim.for_each.values()]
    if not all(level_lists):
        raise InputError("an empty list would leave nothing to check", place="for_each")
    cases = []
    for levels in itertools.product(*level_lists):
        labels = dict(zip(claim.for_each, levels, strict=True))
        condition = Quantity(claim.holds, labels, index)
        if not condition.is_condition:
            raise InputError(f'"{claim.holds}" is not a condition, such as abs(rb) < 1', place="holds")
        cases.append(Case(labels, condition))
    return PublishedClaim(claim, cases)
