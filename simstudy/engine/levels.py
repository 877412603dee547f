"""Matching the levels that a study quotes with those of its data."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.files.column import Column, DataTable, shown
from simstudy.files.reading import Reading
from simstudy.language.inspection import Comparison


def match_levels(comparisons: list[Comparison], table: DataTable, reading: Reading) -> None:
    """A labelled column may be compared with its labels or its codes, whichever of the two it holds."""
    _refuse_guess_that_matters(comparisons, table, reading)
    for comparison in {id(comparison.node): comparison for comparison in comparisons}.values():
        column = table.columns.get(comparison.variable)
        if column and not comparison.names_levels and (ranks := _ranks(column)).keys() >= set(comparison.literals):
            _in_order(comparison, column, ranks)
        elif column and column.labels and len({isinstance(literal, str) for literal in comparison.literals}) == 1:
            table.notes += _translate(comparison, column)


def _ranks(column: Column) -> dict[Any, Any]:
    """Each label's code, or its place among the declared levels."""
    if column.labels and (column.numeric or column.shows_labels):
        return {label: code for code, label in column.labels.items()}
    return {} if column.numeric else {level: place for place, level in enumerate(column.levels or [])}


def _in_order(comparison: Comparison, column: Column, ranks: dict[Any, Any]) -> None:
    """`level >= 'Mid'` goes by the codes, and not by the alphabet."""
    held = sorted(column.values.dropna().unique().tolist())
    comparison.substitute(ranks)
    holds = comparison.holds_for(held if column.numeric else [ranks[label] for label in held])
    comparison.restate([value for value, own in zip(held, holds, strict=True) if own])


def _translate(comparison: Comparison, column: Column) -> Iterator[str]:
    """Yields a note for each literal that no unit has."""
    held = sorted(column.values.dropna().unique().tolist())
    literals, quoted = comparison.literals, isinstance(comparison.literals[0], str)
    if column.shows_labels:
        code_of = {label: code for code, label in column.labels.items()}
        other_forms = [code_of[label] for label in held]
    else:
        other_forms = [column.labels.get(code, shown(code)) for code in held]
    if column.numeric and quoted:
        for text in set(literals).difference(column.labels.values(), other_forms):
            raise unknown(f'level of "{comparison.variable}"', str(text), other_forms)
    elif column.numeric or (quoted and (set(literals) & set(held) or not set(literals) & set(other_forms))):
        return
    if comparison.names_levels:
        yield from (f"No unit has {comparison.variable} == {own!r}." for own in literals if own not in other_forms)
    if held:
        comparison.restate(
            [value for value, holds in zip(held, comparison.holds_for(other_forms), strict=True) if holds]
        )


def unmatched_levels(comparisons: Iterable[Comparison], columns: Mapping[str, np.ndarray]) -> Iterator[str]:
    """A note on each quoted level that no unit has."""
    stored = dict(columns.items())
    quoted = ((one.variable, text) for one in comparisons if one.names_levels for text in one.literals)
    for name, text in dict.fromkeys(quoted):
        if isinstance(text, str) and name in stored and stored[name].dtype.kind != "f" and text not in stored[name]:
            levels = filter(None, np.unique(stored[name]).tolist())
            yield f'No unit has {name} == "{text}". {unknown("level", text, levels).hint}'


def _refuse_guess_that_matters(comparisons: Iterable[Comparison], table: DataTable, reading: Reading) -> None:
    """A wrong guess at the code page changes no number, unless it hides a level that the study quotes."""
    if not table.guessed_encoding:
        return
    quoted = {(one.variable, text) for one in comparisons for text in one.literals if not str(text).isascii()}
    for name, text in sorted(quoted):
        if name in table.columns and not (table.columns[name].values == text).any():
            problem = f'no unit has {name} == "{text}", if the file is in {table.guessed_encoding}'
            hint = (
                f"Check the level, or name the encoding, as in {reading.setting('encoding', table.guessed_encoding)}."
            )
            raise InputError(problem, hint)
