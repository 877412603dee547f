"""Adding a study's variables and scopes to a population or a real sample."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression
from simstudy.language.inspection import unknown_units
from simstudy.language.options import at
from simstudy.survey.columns import GuardedColumns, blanked, is_gap, with_stand_ins
from simstudy.survey.population import Population, Scope, require_finite


class _Partial(NamedTuple):
    values: np.ndarray
    unknown: np.ndarray  # the units whose value depends on a gap, or on an item that they are not asked
    not_asked: np.ndarray  # the second kind alone


class Variables:
    """A scope holds once its item and its condition's variables exist. What is then made of the item inherits it."""

    def __init__(self, population: Population, scope: Mapping[str, Expression], to_come: list[str]) -> None:
        """`to_come` are the variables that will be added, some of which may replace a column."""
        assert isinstance(population.columns, GuardedColumns)
        self._population = population
        self._columns = population.columns
        self._waiting = dict(scope)
        self._to_come = set(to_come)
        self.settle_scopes()

    def put(self, name: str, values: np.ndarray) -> None:
        self._population.declared_levels.pop(name, None)
        self._columns.refusals.pop(name, None)
        self._columns[name] = values
        self._to_come.discard(name)

    def add(self, name: str, expression: Expression, rng: Generator | None = None) -> None:
        population = self._population
        if not population.real and population.scopes.keys().isdisjoint(expression.variables):
            values = np.array(population.evaluate(expression, rng, name), order="C")
            require_finite(expression, values)
            return self.put(name, values)
        values, unknown_value, not_asked = self._with_gaps(expression, rng, name)
        require_finite(expression, values[~unknown_value])
        self.put(name, blanked(values, ~unknown_value))
        if name not in population.scopes and (key := self._inherited_key(name, ~not_asked)):
            population.scopes[name] = Scope(key, ~not_asked)
            self._columns.refuse_outside_scope(name)
        items = sorted(population.scopes.keys() & set(expression.variables) & set(population.items))
        if (unknown_value & ~not_asked).any():
            population.notes[name] = f'"{name}" has the gaps of what it is made from, and is an item of its own.'
        elif items and name not in population.items:
            population.notes[name] = f'"{name}" is made from {items[0]} before nonresponse, so it is never missing.'

    def _inherited_key(self, name: str, applies: np.ndarray) -> str:
        """That of an equal scope where there is one, so that their estimands are imputed together."""
        scopes = self._population.reference.scopes
        if self._population.independent_samples:
            return scopes[name].key if name in scopes else ""
        equal = (scope.key for scope in scopes.values() if np.array_equal(scope.applies, applies))
        return "" if applies.all() else next(equal, f"inherited by {name}")

    def finish(self) -> None:
        for item, condition in self._waiting.items():
            for name in [item, *condition.variables]:
                if name not in self._columns:
                    raise unknown("variable", name, self._columns, f"scope.{item}")
        if self._waiting:
            raise InputError(f"the scopes of {', '.join(self._waiting)} depend on their own items", place="scope")

    def settle_scopes(self) -> None:
        for item, condition in self._waiting.items():
            needed = {item, *condition.variables}
            ready = needed <= self._columns.keys() and set(condition.variables).isdisjoint(self._to_come)
            if ready and self._waiting.keys().isdisjoint(condition.variables):
                with at(f"scope.{item}"):
                    self._population.scopes[item] = Scope(condition.key, self._applies(item, condition))
                del self._waiting[item]
                return self.settle_scopes()

    def _applies(self, item: str, condition: Expression) -> np.ndarray:
        """A unit that is not asked what the condition needs is not asked the item either."""
        known_for_all = "A scope must be known for every unit."
        if not self._population.real:
            self._population.require_complete(set(condition.variables) & set(self._population.items), known_for_all)
        values, unknown_value, not_asked = self._with_gaps(condition, None, f"scope of {item}")
        if count := (unknown_value & ~not_asked).sum():
            hint = f"{known_for_all} Fill those gaps, or give that variable a scope too."
            raise InputError(f"{condition.text} is unknown for {count} units", hint)
        if values.dtype.kind != "f" or not np.isin(values[~unknown_value], [0, 1]).all():
            raise InputError(f"{condition.text} is not a condition, such as employed == 1")
        return (values == 1) & ~unknown_value

    def _with_gaps(self, expression: Expression, rng: Generator | None, name: str) -> _Partial:
        population, stored = self._population, dict(self._columns.items())
        columns, gaps, outside = {}, {}, {}
        for variable in expression.variables:
            if variable not in stored:
                raise unknown("variable", variable, stored)
            scope = population.scopes.get(variable)
            outside[variable] = ~scope.applies if scope else np.zeros(population.shape, bool)
            gaps[variable] = is_gap(stored[variable]) | outside[variable]
            if not population.real and (gaps[variable] != outside[variable]).any():
                population.column(variable)
            columns[variable] = with_stand_ins(stored[variable], ~gaps[variable])
        complete = ~np.any([np.zeros(population.shape, bool), *gaps.values()], axis=0)
        values = population.evaluate_on(columns, complete, expression, rng, name)
        unknown_value, not_asked = (
            unknown_units(expression, columns, own, population.shape) for own in (gaps, outside)
        )
        return _Partial(values, unknown_value, not_asked)
