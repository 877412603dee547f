"""A paper's cells and claims, each tied to the cells of a study."""

import ast
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.files.tables import read_table
from simstudy.language.expressions import Expression, parse_tree
from simstudy.language.functions import FUNCTIONS
from simstudy.language.options import at
from simstudy.runner.stored import LABELS
from simstudy.study.factors import find_level
from simstudy.study.measures import MEASURES, POINT_MEASURES
from simstudy.study.schema import Claim

STANDINGS = ["predicted", "calibration", "unmatched", "erratum", "confidential"]
OWN_COLUMNS = ["measure", "published", "decimals", "standing", "reason", "row", "column", "note"]


class Quantity:
    """An expression of measures, such as `rb(method='a') - rb`, whose labels default to `labels`.

    `index` has a row for each cell of the study's summary. Every measure must name exactly one.
    """

    def __init__(self, text: str, labels: Mapping[str, Any], index: pd.DataFrame) -> None:
        self.rows: dict[str, int] = {}
        rows = self.rows

        def term(measure: str, own: dict[str, Any]) -> ast.Name:
            name = f"{measure}({', '.join(f'{key}={value!r}' for key, value in own.items())})" if own else measure
            rows[name] = _find(index, measure, {**labels, **own})
            return ast.Name(name, ast.Load())

        class Resolve(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                return term(node.id, {})

            def visit_Call(self, node: ast.Call) -> ast.expr:
                name = getattr(node.func, "id", "")
                if name in FUNCTIONS:
                    return ast.Call(node.func, [self.visit(argument) for argument in node.args], node.keywords)
                if node.args or not all(isinstance(keyword.value, ast.Constant) for keyword in node.keywords):
                    raise InputError(f"a measure takes labels, as in {name}(method='proposed')")
                return term(name, {str(keyword.arg): keyword.value.value for keyword in node.keywords})  # type: ignore[attr-defined]

        self.tree = Resolve().visit(parse_tree(text, {}))
        self.expression = Expression(self.tree)
        if not rows or not self.expression.pointwise:
            raise InputError(f'"{text}" must use a measure, and none of mean(), sd() and row()')

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """From (cells, populations) to one value a population; NaN where a measure is undefined."""
        columns = {name: values[row] for name, row in self.rows.items()}
        undefined = np.isnan(list(columns.values())).any(axis=0)
        return np.where(undefined, np.nan, self.expression.evaluate(columns, values.shape[1:]))


def _find(index: pd.DataFrame, measure: str, labels: Mapping[str, Any]) -> int:
    if measure not in MEASURES:
        raise unknown("measure", measure, MEASURES)
    names, match = list(index.columns[:-1]), index["measure"] == measure
    for name, given in labels.items():
        if name not in names:
            raise unknown("label", name, names)
        level = find_level(name, index[name].unique().tolist(), given)
        if not (name == "variance_estimator" and measure in POINT_MEASURES):
            match &= index[name] == level
    if not match.any():
        raise InputError(
            f"the study has no {measure} for {', '.join(f'{k} = {v}' for k, v in labels.items()) or 'any cell'}"
        )
    if match.sum() > 1:
        free = [name for name in names if index[name][match].nunique() > 1]
        raise InputError(f"this {measure} could be any of {match.sum()} cells", f"Give its {' and '.join(free)}.")
    return int(match.to_numpy().argmax())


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


def read_cells(path: Path, index: pd.DataFrame) -> list[PublishedCell]:
    table = read_table(path, as_text=True).fillna("")
    try:
        for name in table:
            if name not in [*OWN_COLUMNS, *index]:
                raise unknown("column", name, [*OWN_COLUMNS, *index])
        for name in {"measure", "published"} - set(table):
            raise InputError(f'it needs a column "{name}"')
        cells = []
        for number, record in enumerate(table.to_dict("records"), 1):
            with at(f"cell {number}"):
                cells.append(_cell(dict.fromkeys(OWN_COLUMNS, "") | record, index))
    except InputError as error:
        raise error.within(str(path)) from None
    return cells


def _cell(record: dict[str, str], index: pd.DataFrame) -> PublishedCell:
    labels = {name: record[name] for name in index.columns[:-1] if record.get(name)}
    text = record["published"].replace("\u2212", "-")
    printed = re.fullmatch(r"[-+]?(?=[.,]?\d)\d*(?:[.,](\d*))?(?:[eE]([-+]?\d\d?))?", text)
    if not printed or re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise InputError(f'expected a number as it is printed, such as -1.20 or 8140, not "{text}"')
    if not re.fullmatch(r"(-?\d)?", record["decimals"]):
        raise InputError(f'decimals must be a whole number, not "{record["decimals"]}"')
    if (standing := record["standing"].lower() or "predicted") not in STANDINGS:
        raise unknown("standing", standing, STANDINGS)
    if standing in ("unmatched", "erratum") and not record["reason"]:
        raise InputError(f"a cell with the standing {standing} needs a reason")
    row = record["row"] or ", ".join(value for name, value in labels.items() if name not in LABELS[::2])
    column = record["column"] or " / ".join([record["measure"], *(labels[n] for n in LABELS[::2] if n in labels)])
    decimals = int(record["decimals"] or len(printed[1] or "") - int(printed[2] or 0))
    value, quantity = float(text.replace(",", ".")), Quantity(record["measure"], labels, index)
    return PublishedCell(labels, record["measure"], quantity, value, decimals, standing, record["reason"], row, column)


def cases(claim: Claim, index: pd.DataFrame) -> Iterator[tuple[dict[str, Any], Quantity]]:
    """The claim at each combination of its `for_each` levels."""
    lists = [levels if isinstance(levels, list) else [levels] for levels in claim.for_each.values()]
    if not all(lists):
        raise InputError("an empty list would leave nothing to check", place="for_each")
    for levels in itertools.product(*lists):
        labels = dict(zip(claim.for_each, levels, strict=True))
        quantity = Quantity(claim.holds, labels, index)
        if not isinstance(getattr(quantity.tree, "op", quantity.tree), ast.Compare | ast.boolop | ast.Not):
            raise InputError(f'"{claim.holds}" is not a condition, such as abs(rb) < 1', place="holds")
        yield labels, quantity
