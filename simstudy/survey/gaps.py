"""Which variables the units that have a weight may still lack, as a pipeline's steps drop units and fill items.

It is worked out before any sample is drawn: in a study from the tables of [response], and otherwise from the data.
"""

import itertools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, TypeGuard

import numpy as np

from simstudy.errors import InputError
from simstudy.language.expressions import Expression
from simstudy.language.inspection import unknown_units
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population


@dataclass(frozen=True)
class Gaps:
    items: tuple[str, ...]
    passed: frozenset[str] = (
        frozenset()
    )  # the tables of [response] that all these units have passed, and other conditions
    rows: np.ndarray | bool = True  # of a real sample, those that have a weight
    added: tuple[str, ...] = ()  # the variables that steps have written, other than the items
    # For each variable that a step has written, the rows of a real sample that lack it, or the tables that decide it.
    causes: dict[str, Any] = field(default_factory=dict)

    def seen_in(self, population: Population) -> Population:
        """For checking a step that meets these gaps."""
        seen = population.with_added(self.added).taking_as_complete(())
        seen.items = [name for name in self.items if name in population.items or name in self.causes]
        seen.passed, seen.original = self.passed, population
        return seen

    def filling(self, items: Collection[str]) -> "Gaps":
        return replace(self, items=tuple(item for item in self.items if item not in items))

    def keeping(self, population: Population, condition: Expression | None, items: Collection[str]) -> "Gaps":
        """Among the units that meet the condition and have these items."""
        if population.real:
            lacks = {
                item: self.causes[item] if item in self.causes else _lacks(population, item) for item in self.items
            }
            rows = self.rows & (_values(population, condition, {}) != 0 if self._can_follow(condition) else True)
            for item in items:
                rows = rows & ~lacks[item]
            complete = [item for item in self.items if not (rows & lacks[item]).any()]
            return replace(self.filling(complete), rows=rows)
        gates = population.gates | self.causes
        stages, nothing_else = (
            _implied_stages(population, condition) if self._can_follow(condition) else ([], not condition)
        )
        passed = self.passed.union(*(gates.get(name, ()) for name in [*stages, *items]))
        passed |= {condition.key} if condition and not nothing_else else set()
        complete = [item for item in self.items if item in items or (item in gates and gates[item] <= passed)]
        return replace(self.filling(complete), passed=passed)

    def _can_follow(self, condition: Expression | None) -> TypeGuard[Expression]:
        """The values of what a step has written are not known yet."""
        return condition is not None and self.causes.keys().isdisjoint(condition.variables)

    def check_condition(self, population: Population, condition: Expression) -> None:
        if not self._can_follow(condition):
            return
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
        for _, values in _under_each_outcome(population, condition):
            if values.dtype.kind != "f" or not np.isin(values[self.rows & ~unknown_value], [0, 1]).all():
                raise InputError(f"{condition.text} is not a condition, such as status == 1")


def _lacks(population: Population, item: str) -> np.ndarray:
    gaps = is_gap(dict(population.columns.items())[item])
    return gaps & population.scopes[item].applies if item in population.scopes else gaps


def _values(population: Population, condition: Expression, drawn: dict[str, np.ndarray]) -> np.ndarray:
    columns = {name: population.column(name) for name in condition.variables if name not in drawn}
    return condition.evaluate(columns | drawn, population.shape)


def _under_each_outcome(population: Population, condition: Expression) -> Iterator[tuple[dict[str, int], np.ndarray]]:
    """The condition's values, for every combination of what the response can record."""
    highest = {name: top for name, top in population.drawn.items() if name in condition.variables}
    for values in itertools.product(*(range(top + 1) for top in highest.values())):
        outcome = dict(zip(highest, values, strict=True))
        yield outcome, _values(population, condition, {name: np.array(1.0 * value) for name, value in outcome.items()})


def _implied_stages(population: Population, condition: Expression) -> tuple[list[str], bool]:
    """The stages that whoever meets the condition has passed, and whether passing them is enough to meet it."""
    met = [(outcome, values != 0) for outcome, values in _under_each_outcome(population, condition)]
    stages = [name for name in met[0][0] if name in population.gates]
    implied = [name for name in stages if not any(own.any() for outcome, own in met if not outcome[name])]
    return implied, all(own.all() for outcome, own in met if all(outcome[name] for name in implied))
