"""Following the gaps through lines before any sample is drawn, so that a sure mistake is found at load.

The lines are tried on some units under each way of losing items, or on a real sample's own rows. Pointwise operations
are computed, and any other is given made-up values.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.options import at
from simstudy.methods.written.line import Line
from simstudy.methods.written.operations import DESIGN_WEIGHT, WEIGHT, Pointwise, observed_name
from simstudy.survey.columns import blanked, is_gap, with_stand_ins
from simstudy.survey.gaps import Gaps
from simstudy.survey.population import Population

UNITS = 100


def _one_a_unit(operation: Pointwise, values: dict[str, np.ndarray]) -> np.ndarray:
    with suppress(ValueError), np.errstate(all="ignore"):
        if (found := operation.of(values)).ndim in (0, 2):
            return found
    raise InputError("it gives a list where one value is needed", "A list goes after in, or into pick() or dot().")


class Rehearsal:
    """Arrays have a row for each way of losing items, and a column for each unit."""

    def __init__(self, population: Population, gaps: Gaps) -> None:
        self._population, self._gaps = population, gaps
        self._rng = np.random.default_rng(0)
        inside = np.flatnonzero(population.unit_weights[0])
        self._units = slice(None) if population.real else inside[:: max(len(inside) // UNITS, 1)]
        self._tables = sorted(frozenset().union(*population.gates.values()) - gaps.passed)
        self._counted = self._possible()
        self._with_gaps: dict[str, np.ndarray] = {}
        self._filled: dict[str, np.ndarray] = {}  # to tell a gap from a value that is undefined anyway
        for name in (WEIGHT, DESIGN_WEIGHT):
            self._put(name, 1 + self._made_up(), False)
        self._written: list[str] = []

    def _possible(self) -> np.ndarray:
        population = self._population
        if population.real:
            return (population.unit_weights != 0) & self._gaps.rows
        tables = [population.response_probabilities.get(name, np.zeros(population.shape)) for name in self._tables]
        return np.array([~(own[0, self._units] >= 1) for own in [np.zeros(population.shape), *tables]])

    def _made_up(self) -> np.ndarray:
        return self._rng.uniform(0.05, 0.95, self._counted.shape)

    def _put(self, name: str, values: np.ndarray, lost: np.ndarray | bool) -> None:
        self._filled[name] = values
        self._with_gaps[name] = blanked(values, ~(lost & self._counted))

    def _lost(self, name: str) -> np.ndarray:
        """Before any step."""
        if self._population.real:
            return is_gap(self._population.column(name))
        gates = self._population.gates.get(name, ())
        return np.array([False, *(table in gates for table in self._tables)])[:, None]

    def _read(self, line: Line) -> None:
        population, gaps = self._population, self._gaps
        for name in line.observed:
            if name in self._written and name not in population.columns:
                raise InputError(f'"{name}" is written by a line, so it was never observed', "Name the item itself.")
            if name not in population.columns:
                raise unknown("variable", name, population.columns)
            self._put(observed_name(name), 1.0 * ~self._lost(name), False)
        for name in (name for name in line.variables if name not in self._filled):
            if name in gaps.added:
                self._put(name, self._made_up(), False)
            elif name in population.drawn:
                self._put(name, 1.0 * ~self._lost(name) if name in population.gates else self._made_up().round(), False)
            elif name in population.columns:
                values = population.column(name)[:1, self._units]
                self._put(name, with_stand_ins(values, ~is_gap(values)), self._lost(name) & (name in gaps.items))
            else:
                error = unknown("variable", name, [*population.columns, *self._written, WEIGHT, DESIGN_WEIGHT])
                raise InputError(error.problem, f"{error.hint} A line can use only what comes before it.")

    def run(self, lines: Iterable[Line]) -> None:
        for line in lines:
            with at(f'"{line.text}"'):
                self._run(line)

    def _run(self, line: Line) -> None:
        self._read(line)
        for operation in line.operations:
            if isinstance(operation, Pointwise):
                values, with_gaps = (_one_a_unit(operation, own) for own in (self._filled, self._with_gaps))
                if values.dtype.kind != "f":
                    raise InputError("it gives text where numbers are needed", "Compare it, as in g == 'a'.")
                defined = np.isfinite(values)
                self._put(operation.output, np.where(defined, values, 0.5), np.isnan(with_gaps) & defined)
            else:
                self._put(operation.output, self._made_up(), operation.gaps(self._with_gaps))
        if line.name == WEIGHT and np.isnan(self._with_gaps[line.output]).any():
            raise InputError("a missing value reaches the weights", "Multiply it by observed() of its item.")
        self._filled[line.name], self._with_gaps[line.name] = self._filled[line.output], self._with_gaps[line.output]
        self._written += [line.name] * (line.name != WEIGHT)

    def gaps_left(self) -> Gaps:
        population, gaps = self._population, self._gaps
        kept = self._counted & (self._with_gaps[WEIGHT] != 0)
        lost = {name: np.isnan(self._with_gaps[name]) & kept for name in self._written}
        lost |= {
            name: self._lost(name) & kept
            for name in gaps.items
            if name not in [*lost, *gaps.added] and population.applies_to_all(name)
        }
        items = [name for name in dict.fromkeys([*gaps.items, *lost]) if name not in lost or lost[name].any()]
        added = [name for name in self._written if name not in population.items]
        left = replace(gaps, items=tuple(items), added=tuple(dict.fromkeys([*gaps.added, *added])))
        if population.real:
            rows = np.where(population.unit_weights != 0, kept, gaps.rows)
            return replace(left, rows=rows, causes=gaps.causes | {name: lost[name] for name in self._written})
        tables = np.array(["", *self._tables])
        causes = {name: frozenset(tables[lost[name].any(axis=1)]) for name in self._written}
        passed = set(tables[self._counted.any(axis=1) & ~kept.any(axis=1)]) - {""}
        return replace(left, passed=gaps.passed | passed, causes=gaps.causes | causes)
