"""Expressions of measures, in which published cells and claims are written."""

import ast
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression, parse_tree
from simstudy.language.functions import FUNCTIONS
from simstudy.report.tables import columns_before
from simstudy.study.factors import find_level
from simstudy.study.measures import MEASURES, OPTIONAL_MEASURES, POINT_MEASURES


class Quantity:
    """An expression of measures, such as `rb(method='a') - rb`, whose labels default to `labels`.

    `index` has a row for each cell of the study's summary. Every measure must name exactly one.
    """

    def __init__(self, text: str, labels: Mapping[str, Any], index: pd.DataFrame) -> None:
        resolver = _MeasureResolver(labels, index)
        self._expression = Expression(resolver.visit(parse_tree(text, {})))
        self.rows = resolver.rows
        self._measures = resolver.measures
        if not self.rows or not self._expression.pointwise:
            raise InputError(f'"{text}" must use a measure, and no function over cells, such as mean()')

    @property
    def is_condition(self) -> bool:
        return self._expression.is_condition

    def evaluate(self, values: np.ndarray) -> np.ndarray:
        """From (cells, populations) to one value a population; NaN where a measure is undefined."""
        terms = {term: values[row] for term, row in self.rows.items()}
        undefined = np.isnan(list(terms.values())).any(axis=0)
        return np.where(undefined, np.nan, self._expression.evaluate(terms, values.shape[1:]))

    def change(self, values: np.ndarray, measures: Collection[str], step: float) -> float:
        """The most that it changes when one of these measures moves by a step."""
        rows = [row for term, row in self.rows.items() if self._measures[term] in measures]
        if not rows:
            return 0.0
        means = values.mean(axis=1, keepdims=True)
        moved = np.repeat(means, len(rows), axis=1)
        moved[rows, range(len(rows))] += step
        return float(np.nan_to_num(np.abs(self.evaluate(moved) - self.evaluate(means))).max())


class _MeasureResolver(ast.NodeTransformer):
    """Turns each measure into a variable, and finds its row of the index."""

    def __init__(self, default_labels: Mapping[str, Any], index: pd.DataFrame) -> None:
        self._default_labels = default_labels
        self._index = index
        self.rows: dict[str, int] = {}  # by the variable's name, which is the term as it is written
        self.measures: dict[str, str] = {}

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._variable(node.id, {})

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = node.func.id if isinstance(node.func, ast.Name) else ""
        if name in FUNCTIONS:
            arguments = [self.visit(argument) for argument in node.args]
            return ast.Call(node.func, arguments, node.keywords)
        misuse = InputError(f"a measure takes labels, as in {name}(method='proposed')")
        if node.args:
            raise misuse
        labels = {}
        for keyword in node.keywords:
            if not isinstance(keyword.value, ast.Constant):
                raise misuse
            labels[str(keyword.arg)] = keyword.value.value
        return self._variable(name, labels)

    def _variable(self, measure: str, labels: dict[str, Any]) -> ast.Name:
        arguments = ", ".join(f"{name}={level!r}" for name, level in labels.items())
        term = f"{measure}({arguments})" if labels else measure
        self.rows[term] = _find_row(self._index, measure, {**self._default_labels, **labels})
        self.measures[term] = measure
        return ast.Name(term, ast.Load())


def _find_row(index: pd.DataFrame, measure: str, labels: Mapping[str, Any]) -> int:
    if measure not in MEASURES:
        raise unknown("measure", measure, MEASURES)
    names = columns_before(index, "measure")
    matches = index["measure"] == measure
    for name, given in labels.items():
        if name not in names:
            raise unknown("label", name, names)
        level = find_level(name, index[name].unique().tolist(), given)
        if name == "variance_estimator" and measure in POINT_MEASURES:
            continue
        matches &= index[name] == level
    if not matches.any():
        wanted = ", ".join(f"{name} = {given}" for name, given in labels.items())
        hint = f"It is for {OPTIONAL_MEASURES[measure]}." if measure in OPTIONAL_MEASURES else ""
        raise InputError(f"the study has no {measure} for {wanted or 'any cell'}", hint)
    if matches.sum() > 1:
        undecided = [name for name in names if index[name][matches].nunique() > 1]
        hint = f"Give its {' and '.join(undecided)}."
        raise InputError(f"this {measure} could be any of {matches.sum()} cells", hint)
    return int(matches.to_numpy().argmax())
