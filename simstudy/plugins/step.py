"""A user's function as a step of a pipeline."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.errors import InputError
from simstudy.methods.base import Stepped, Task
from simstudy.methods.models.options import Repeatable
from simstudy.methods.open_step import Changes, OpenStep
from simstudy.methods.properties import Properties
from simstudy.plugins.calling import in_order
from simstudy.plugins.function import BadResult
from simstudy.plugins.r.function import columns_in
from simstudy.plugins.r.wire import Answer
from simstudy.plugins.whole_rows import OPAQUE, OnWholeRows, Tables
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population

Columns = dict[str, np.ndarray]


class StepPlugin(OnWholeRows, OpenStep, Repeatable):
    """`step(sample, rng, **options)` returns the sample, perhaps with gaps filled, other weights and new columns."""

    kind = "plug-in"
    returns = "table"

    @property
    def properties(self) -> Properties:
        # Making the draws proper is for the function to see to.
        return replace(OPAQUE, completions=self.imputations, adjusts_weights=True, proper=True)

    def gets(self, name: str) -> bool:
        if name in self.declared:
            raise InputError(f'there is already a derived variable "{name}"', "Choose another name.", "adds")
        return True

    def check(self, population: Population, item: str) -> None:
        if item == "weight":
            raise InputError('a plug-in gets the weights as "weight", so an item cannot have that name')

    def from_r(self, answer: Answer) -> pd.DataFrame:
        """The first number counts the columns, and the first texts are their names and then their kinds."""
        count, texts = int(answer.numbers[0]), answer.texts
        kinds = dict(zip(texts[:count], texts[count : 2 * count], strict=True))
        return pd.DataFrame(columns_in(answer._replace(numbers=answer.numbers[1:], texts=texts[2 * count :]), kinds))

    def change(self, state: Stepped, label: str) -> Changes:
        sample, task, tables = state.reached, state.task, self.tables(state)
        shape = sample.weights.shape
        items = {item: tables.columns[item] for item in task.items}
        items = {item: own.astype(float if own.dtype.kind == "f" else object) for item, own in items.items()}
        added = {name: np.full(shape, np.nan) for name in self.declared}
        factors, failure = np.ones(shape), np.zeros(shape[0], np.int32)

        def accept(r: int, units: np.ndarray, result: Any) -> None:
            given = {name: values[r, units] for name, values in tables.columns.items()}
            returned = _columns_of(result, given, self.declared)
            weights = _weights(returned.pop("weight", given["weight"]))
            _refuse_changes(returned, given, task, tables, self.declared)
            _refuse_gaps(returned, weights != 0, task.items, self.declared)
            for item, values in items.items():
                values[r, units] = np.where(is_gap(given[item]), _finite(returned[item]), given[item])
            for name in (name for name in returned if name not in given or name in self.declared):
                added.setdefault(name, np.full(shape, np.nan))[r, units] = returned[name]
            np.divide(np.bincount(units, weights, shape[1]), sample.weights[r], factors[r], where=sample.present[r])

        facts = self.call_each(state, tables, label, failure, accept)
        items = {item: own if own.dtype.kind == "f" else own.astype(str) for item, own in items.items()}
        return Changes(items, factors, failure, added, facts)


def _columns_of(result: Any, given: Columns, declared: Collection[str]) -> Columns:
    """In the rows' order. New columns that do not hold numbers are left out."""
    if not isinstance(result, pd.DataFrame):
        raise BadResult(f"returned {type(result).__name__}, not a DataFrame")
    if len(result) != len(given["weight"]):
        raise BadResult("returned the wrong number of rows; give weight 0 to a unit that it drops")
    if not result.columns.is_unique:
        raise BadResult("returned two columns of the same name")
    columns = {}
    for name, series in in_order(result).items():
        if name in given and given[name].dtype.kind not in "fb":
            columns[str(name)] = np.where(series.isna(), "", series.to_numpy(object)).astype(str)
            continue
        try:
            columns[str(name)] = series.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            if name in given or name in declared:
                raise BadResult(f"returned something other than numbers in {name}") from None
    return columns


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan) if values.dtype.kind == "f" else values


def _weights(weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(weights).all():
        raise BadResult("returned a weight that is missing or infinite")
    if not weights.any():
        raise BadResult("gave every unit weight 0")
    return weights


def _refuse_changes(returned: Columns, given: Columns, task: Task, tables: Tables, declared: Collection[str]) -> None:
    """Those that would otherwise be lost without a word."""
    for name in (name for name in returned if name in given and name not in [*tables.derived, *declared]):
        old, new = given[name], returned[name]
        same = np.isclose(new, old, rtol=1e-6, atol=0) if new.dtype.kind == "f" else new == old
        if not (same | is_gap(old)).all():
            raise BadResult(f"changed observed values of {name}, or reordered the rows and reset their index")
        if name in task.leaves and (is_gap(old) & ~is_gap(new)).any():
            raise BadResult(f"filled {name}, which is left to a later step; list it in this step's items")


def _refuse_gaps(returned: Columns, counted: np.ndarray, items: Collection[str], declared: Collection[str]) -> None:
    for name in [*items, *declared]:
        if name not in returned:
            raise BadResult(f"returned no column {name}")
        if (is_gap(_finite(returned[name])) & counted).any():
            raise BadResult(f"left gaps or infinite values in {name} for units that have a weight")
