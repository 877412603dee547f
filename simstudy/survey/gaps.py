"""Which variables the units that have a weight may still lack, as a pipeline's steps drop units and fill items.

It is worked out before any sample is drawn: in a study from the tables of [response], and otherwise from the data.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from simstudy.errors import InputError
from simstudy.language.expressions import Expression
from simstudy.language.inspection import unknown_units
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population


@dataclass(frozen=True)
class Gaps:
    population: Population
    items: tuple[str, ...]
    passed: frozenset[str] = frozenset()  # the tables of [response] that all these units have passed
    by_stages_alone: bool = True  # no unit has been dropped for another reason
    rows: np.ndarray | bool = True  # of a real sample, those that have a weight

    @classmethod
    def of(cls, population: Population) -> "Gaps":
        return cls(population, tuple(population.items))

    def seen_in(self, population: Population) -> Population:
        """For checking a step that meets these gaps."""
        seen = population.taking_as_complete(set(population.items) - set(self.items))
        seen.gates = {name: tables - self.passed for name, tables in population.gates.items()}
        return seen

    def filling(self, items: Collection[str]) -> "Gaps":
        return replace(self, items=tuple(item for item in self.items if item not in items))

    def keeping(self, condition: Expression | None, items: Collection[str]) -> "Gaps":
        """Among the units that meet the condition and have these items."""
        if self.population.real:
            return self._in_rows(condition, items)
        gates = self.population.gates
        stages, nothing_else = self._implied_by(condition) if condition else ([], True)
        passed = self.passed.union(*(gates.get(name, ()) for name in [*stages, *items]))
        complete = [item for item in self.items if item in items or (item in gates and gates[item] <= passed)]
        return replace(self.filling(complete), passed=passed, by_stages_alone=self.by_stages_alone and nothing_else)

    def _in_rows(self, condition: Expression | None, items: Collection[str]) -> "Gaps":
        rows = self.rows & ~np.any([np.zeros(self.population.shape, bool), *map(self._lacks, items)], axis=0)
        if condition:
            rows = rows & (self._values(condition, {}) != 0)
        return replace(self.filling([item for item in self.items if not (rows & self._lacks(item)).any()]), rows=rows)

    def _lacks(self, item: str) -> np.ndarray:
        gaps = is_gap(dict(self.population.columns.items())[item])
        return gaps & self.population.scopes[item].applies if item in self.population.scopes else gaps

    def _values(self, condition: Expression, drawn: dict[str, np.ndarray]) -> np.ndarray:
        columns = {name: self.population.column(name) for name in condition.variables if name not in drawn}
        return condition.evaluate(columns | drawn, self.population.shape)

    def _under_each_outcome(self, condition: Expression) -> Iterator[tuple[dict[str, int], np.ndarray]]:
        """The condition's values, for every combination of what the response can record."""
        highest = {name: top for name, top in self.population.drawn.items() if name in condition.variables}
        for values in itertools.product(*(range(top + 1) for top in highest.values())):
            outcome = dict(zip(highest, values, strict=True))
            yield outcome, self._values(condition, {name: np.array(1.0 * value) for name, value in outcome.items()})

    def _implied_by(self, condition: Expression) -> tuple[list[str], bool]:
        """The stages that whoever meets the condition has passed, and whether passing them is enough to meet it."""
        met = [(outcome, values != 0) for outcome, values in self._under_each_outcome(condition)]
        gates = self.population.gates
        stages = [name for name in met[0][0] if name in gates]
        implied = [name for name in stages if not any(own.any() for outcome, own in met if not outcome[name])]
        return implied, all(own.all() for outcome, own in met if all(outcome[name] for name in implied))

    def check_condition(self, condition: Expression) -> None:
        population = self.population
        unknown_value = np.zeros(population.shape, bool)
        if population.real:
            columns = {name: population.column(name) for name in condition.variables}
            gaps = {name: is_gap(values) for name, values in columns.items()}
            lacking = {name: own for name, own in gaps.items() if name in self.items}
            unknown_value = unknown_units(condition, columns, gaps, population.shape)
            if count := (self.rows & unknown_units(condition, columns, lacking, population.shape)).sum():
                hint = "Give each of them a value, such as 0 for a unit that did not respond."
                raise InputError(f"{condition.text} is unknown for {count} units that have a weight", hint)
        else:
            fixed = [name for name in condition.variables if name not in population.drawn]
            self.seen_in(population).require_complete(fixed, "Name a stage, or a variable that every unit has.")
        for _, values in self._under_each_outcome(condition):
            if values.dtype.kind != "f" or not np.isin(values[self.rows & ~unknown_value], [0, 1]).all():
                raise InputError(f"{condition.text} is not a condition, such as status == 1")
