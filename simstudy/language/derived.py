"""Variables that follow their items. `parse_tree` puts each one's expression in place of its name."""

import ast
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import DERIVED, Expression, derived_in, parse_tree
from simstudy.language.functions import NAME_IT_FIRST, OVER_THE_POPULATION
from simstudy.language.options import Factors, at

MAX_NODES = 10_000  # of one, once the earlier ones are written out in it
RESERVED = ("weight", "design_weight")


class DerivedVariable(Expression):
    """Its `variables` are its inputs, none of which is derived. Unlike most expressions, it may give text."""

    def on(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        """With a gap wherever an input has one."""
        inputs = [columns[name] for name in self.variables]
        gaps = np.any([np.isnan(own) if own.dtype.kind == "f" else own == "" for own in inputs], axis=0)
        known = {
            name: np.where(gaps, own.flat[np.argmin(gaps)], own)
            for name, own in zip(self.variables, inputs, strict=True)
        }
        # The units of a gap borrow another's inputs, since pick() refuses a gap.
        values = np.zeros(gaps.shape) if gaps.all() and self.calls("pick") else self.evaluate(known, gaps.shape)
        return np.where(gaps, np.nan if values.dtype.kind == "f" else "", values)


@dataclass(frozen=True)
class Derived:
    """Those that a plug-in gets as columns."""

    variables: dict[str, DerivedVariable] = field(default_factory=dict)

    def settings(self) -> Any:
        return self.variables

    def added_to(self, columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each whose inputs are among these columns."""
        possible = {name: own for name, own in self.variables.items() if columns.keys() >= set(own.variables)}
        return {**columns, **{name: own.on(columns) for name, own in possible.items()}}


class WithInputs(list[str]):
    """A list of variables in which the inputs of each derived one have taken its place."""

    def __init__(self, names: Collection[str], derived: Mapping[str, DerivedVariable]) -> None:
        lists = (derived[name].variables if name in derived else [name] for name in names)
        super().__init__(dict.fromkeys(name for own in lists for name in own))
        self.derived = {name: derived[name] for name in names if name in derived}

    def settings(self) -> Any:
        return [*self, self.derived] if self.derived else list(self)


def with_derived(table: Any, factors: Factors) -> Factors:
    """The factors, which then carry the variables of this [derived] table to every expression."""
    if not isinstance(table, dict):
        raise InputError(f'expected a table such as {{ bmi = "mass / height**2" }}, not {table!r}')
    derived: dict[str, DerivedVariable] = {}
    factors = {**factors, DERIVED: derived}
    for name, text in table.items():
        with at(name):
            if name in RESERVED:
                raise InputError(f'"{name}" stands for the weights', "Choose another name.")
            variable = _parse(text, factors)
            for other in (other for other in variable.variables if other in table):
                raise InputError(f'"{other}" is not defined before it', "A derived variable may use earlier ones.")
            derived[name] = variable
    return factors


def _parse(text: Any, factors: Factors) -> DerivedVariable:
    if not isinstance(text, str):
        raise InputError(f"expected an expression in quotes, not {text!r}")
    tree = parse_tree(text, factors)
    if sum(isinstance(node, ast.expr) for node in ast.walk(tree)) > MAX_NODES:
        raise InputError(f"written out, it has more than {MAX_NODES:,} parts")
    variable = DerivedVariable(tree)
    if not variable.pointwise:
        raise InputError(f"{OVER_THE_POPULATION} cannot stand in a derived variable", NAME_IT_FIRST)
    if not variable.variables or isinstance(tree, ast.List):
        raise InputError("it must give one value for each unit, from its variables", "A constant is a factor.")
    return variable


def refuse_taken_names(derived: Iterable[str], taken: Collection[str], by: str) -> None:
    for name in derived:
        if name in taken:
            raise InputError(f'"{name}" is already {by}', "Rename one of the two.", f"derived.{name}")


def check_inputs(derived: Mapping[str, DerivedVariable], columns: Mapping[str, np.ndarray]) -> None:
    """That they exist, and hold numbers where those are needed."""
    for name, variable in derived.items():
        with at(f"derived.{name}"):
            for other in (other for other in variable.variables if other not in columns):
                raise unknown("variable", other, columns)
            variable.on(columns)


def listed_with_inputs(names: list[str], factors: Factors) -> list[str]:
    derived = derived_in(factors)
    return names if derived.keys().isdisjoint(names) else WithInputs(names, derived)
