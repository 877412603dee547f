"""Domains whose variable is imputed. No unit may drop out of them all because its imputed value is no level."""

import ast
from collections.abc import Iterator

import numpy as np

from simstudy.errors import InputError
from simstudy.methods.base import Task, first_failure
from simstudy.methods.completed import Completed, Estimate
from simstudy.methods.imputation.chained import Chained
from simstudy.methods.imputation.regression import Regression
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population


def refuse_values_between_levels(estimand: Estimand, tasks: list[Task], population: Population) -> None:
    """Where it is certain: a domain asks for exact values of an item that a model imputes on a continuous scale."""
    exact = {name for domain in estimand.domains for name in _compared_exactly(domain.tree)}
    for task in tasks:
        for item in (item for item in task.filled if item in exact):
            step = task.step.for_item(population, item) if isinstance(task.step, Chained) else task.step
            own = step.properties
            continuous = isinstance(step, Regression) or (own.predicts and not own.python and not own.matches)
            if continuous and not own.within_classes and not getattr(step, "bounds", None):
                raise InputError(
                    f'"{item}" decides a domain, and is imputed with values that are none of its levels',
                    f"Impute it with logistic, hot_deck or pmm. Or make the domain a range, as in by={item} > 0.5.",
                )


def _compared_exactly(condition: ast.expr) -> Iterator[str]:
    """The variables that must have one of some stated values."""
    match condition:
        case ast.BoolOp(ast.And(), parts):
            yield from (name for part in parts for name in _compared_exactly(part))
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.In()]) | ast.Compare(_, [ast.Eq()], [ast.Name(name)]):
            yield name


def estimate_within_levels(completed: Completed, estimand: Estimand) -> Estimate:
    """The estimate, which fails where an imputed value puts a unit in no level.

    Resampling does not ask this: a level's own estimate varies as it does, wherever the other units go.
    """
    estimate = completed.estimate(estimand)
    if completed.imputed.keys().isdisjoint(estimand.domain_items):
        return estimate
    failure = estimate.failure
    for member in completed.members():
        for name, units in _in_no_level(member, estimand):
            if (rows := (units & member.kept(estimand) & member.sample.present).any(axis=1)).any():
                code = completed.sample.reasons.code(
                    f'an imputed value of "{name}" puts a unit in no level of the domains; '
                    "impute it with hot_deck or pmm, or give each domain as a range in where="
                )
                failure = first_failure(failure, rows * code)
    return Estimate(np.where(failure, np.nan, estimate.values), failure)


def _in_no_level(completed: Completed, estimand: Estimand) -> Iterator[tuple[str, np.ndarray]]:
    """For each imputed variable, its recipients in no level of `by`, or of a category that `where` tests."""
    sample, outside = completed.sample, estimand.in_no_level
    exact = {name for domain in estimand.domains for name in _compared_exactly(domain.tree)}
    for name in (name for name in estimand.domain_items if name in completed.imputed):
        recipients = ~sample.observed([name])
        if outside:
            lost = completed.shared(("in no level", outside.key), lambda: completed.domain(outside, estimand) != 0)
            yield name, recipients & lost
        elif name in exact and sample.reference.is_category(name):
            yield name, recipients & ~np.isin(completed.columns[name], sample.levels(name))
