"""A user's function that is a whole method, and returns its own estimates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simstudy.methods.answering import PARTS, RECORD, Answering, Answers
from simstudy.methods.base import Facts, Stepped, first_failure
from simstudy.methods.properties import Properties
from simstudy.methods.written.line import RECORDED
from simstudy.plugins.calling import recording
from simstudy.plugins.function import BadResult
from simstudy.plugins.r.wire import Answer
from simstudy.plugins.whole_rows import OPAQUE, OnWholeRows


class AnswerPlugin(OnWholeRows, Answering):
    """`function(sample, rng, **options)` returns a number, or a table with an entry for each estimand."""

    kind = "function"
    returns = "answer"

    @classmethod
    def _own_keys(cls) -> list[str]:
        return []

    @property
    def properties(self) -> Properties:
        return replace(OPAQUE, imputes=False)

    def from_r(self, answer: Answer) -> Any:
        """Each number comes with its name and its name within that, which may be empty."""
        result: dict[str, Any] = {}
        for outer, inner, value in zip(answer.texts[::2], answer.texts[1::2], answer.numbers, strict=True):
            result[outer] = result.get(outer, {}) | {inner: value} if inner else value
        return result.get("", result)

    def answer(self, state: Stepped, label: str) -> tuple[dict[str, Answers], Facts]:
        sample, count = state.reached, len(state.reached.weights)
        answers = {name: Answers.empty(count) for name in self.estimand_labels}
        failure = np.zeros(count, np.int32)
        records: Facts = {}

        def accept(r: int, units: np.ndarray, result: Any) -> None:
            by_label, recorded = _split(result, self.estimand_labels)
            for name, value in recorded.items():
                records.setdefault(RECORDED + name, np.full(count, np.nan))[r] = value
            for name, own in answers.items():
                with recording(self.function, sample, own.failure, r):
                    for part, value in _parts(by_label, name).items():
                        own.values[part][r], own.given[part][r] = value, True

        facts = self.call_each(state, self.tables(state), label, failure, accept)
        for own in answers.values():
            own.failure = first_failure(failure, own.failure)
        return answers, facts | records


def _as_table(result: Any) -> dict[Any, Any] | None:
    if isinstance(result, pd.DataFrame):
        return result.to_dict("index")
    return dict(result) if isinstance(result, Mapping | pd.Series) else None


def _number(value: Any, what: str) -> float:
    if not isinstance(value, int | float | np.generic | np.ndarray) or np.ndim(value) or isinstance(value, str):
        raise BadResult(f"returned {type(value).__name__} as {what}, not one number")
    return float(value)


def _split(result: Any, labels: tuple[str, ...]) -> tuple[dict[Any, Any], dict[str, float]]:
    """The entries by label, and what is to be recorded. The label of a sole estimand may be left out."""
    table = _as_table(result)
    if table is None:
        if len(labels) > 1:
            raise BadResult(f"returned {type(result).__name__}, not a table with an entry for each estimand")
        return {labels[0]: result}, {}
    record = _as_table(table.pop(RECORD, {}))
    if record is None:
        raise BadResult(f"returned a {RECORD} that is not a table of named numbers")
    recorded = {str(name): _number(value, f"the {RECORD} {name}") for name, value in record.items()}
    for name in (name for name, value in recorded.items() if np.isinf(value)):
        raise BadResult(f"returned an infinite value as the {RECORD} {name}")
    unlabelled = len(labels) == 1 and "estimate" in table and (labels[0] not in table or labels[0] in PARTS)
    return {labels[0]: table} if unlabelled and _as_table(table["estimate"]) is None else table, recorded


def _parts(by_label: dict[Any, Any], label: str) -> dict[str, float]:
    if label not in by_label:
        raise BadResult(f'returned nothing for the estimand "{label}"')
    table = _as_table(by_label[label])
    table = {"estimate": by_label[label]} if table is None else table
    for key in (key for key in table if key not in PARTS):
        raise BadResult(f'returned "{key}" for "{label}", which is none of {", ".join(PARTS)}')
    parts = {part: _number(value, f'the {part} of "{label}"') for part, value in table.items()}
    if not np.isfinite(parts.get("estimate", np.nan)):
        raise BadResult(f'returned no finite estimate of "{label}"')
    if ("lower" in parts) != ("upper" in parts):
        raise BadResult(f'returned only one of lower and upper for "{label}"')
    if parts.get("lower", 0) > parts.get("upper", 0):
        raise BadResult(f'returned a lower limit above the upper for "{label}"')
    return parts
