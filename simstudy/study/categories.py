"""Deciding, once for a scenario, which of its numbers are the codes of a category."""

import ast
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from simstudy.language.coding import MAX_LEVELS
from simstudy.language.expressions import Expression
from simstudy.methods.base import Step
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.imputation.chained import Chained
from simstudy.methods.models.categories import FEW_CODES, Categories
from simstudy.methods.pipeline import Pipeline
from simstudy.study.roles import Uses
from simstudy.study.schema import Simulation
from simstudy.variance.procedure import Procedure


def settle_categories(spec: Any, strata: str | None = None) -> None:
    """Tell every chain of a simulation or an application. `strata` are those of a real sample."""
    if any(isinstance(step, Chained) for method, _ in spec.methods.values() for step in method.steps):
        categories = _categories_of(spec, strata)
        for label, (method, variances) in spec.methods.items():
            spec.methods[label] = replace(method, steps=tuple(_told(method, categories))), variances


def _categories_of(spec: Any, strata: str | None) -> Categories:
    """factor(), by=, classes and strata say that a variable is a category.

    A comparison with codes, or a draw from categorical(), says so of one with few values. Any comparison says so of
    one with two.
    """
    procedures = [
        Procedure(label, method, variances, spec.estimands, spec.level)
        for label, (method, variances) in spec.methods.items()
    ]
    uses = Uses().add([procedures, spec.scope, spec.derived, spec.population.variables]).add(strata, "strata")
    if isinstance(spec, Simulation):
        uses.add([spec.sample, spec.response])
    coded = {own.variable for own in uses.comparisons if own.names_levels}
    coded |= {name for name, given in spec.population.variables.items() if _is_categorical(given)}
    return Categories(
        dict.fromkeys((own.variable for own in uses.comparisons), 2)
        | dict.fromkeys(coded, FEW_CODES)
        | dict.fromkeys(uses.categories, MAX_LEVELS)
    )


def _is_categorical(given: object) -> bool:
    tree = given.tree if isinstance(given, Expression) else None
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == "categorical"


def _told(method: Pipeline, categories: Categories) -> Iterator[Step]:
    """A variable is a number from the step on that may take it off its codes."""
    for number, step in enumerate(method.steps, 1):
        yield step.with_categories(categories) if isinstance(step, Chained) else step
        if isinstance(step, Imputer) and not step.keeps_levels:
            categories = categories.without(method.items.get(number, step.own_items or []))
        categories = categories.without(step.writes)
