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
    """The estimate, which fails where an imputed value puts a unit in none of the levels of its `by`.

    Resampling does not ask this: a level's own estimate varies as it does, wherever the other units go.
    """
    estimate = completed.estimate(estimand)
    imputed = [name for name in estimand.domain_items if name in completed.imputed]
    if not (outside := estimand.in_no_level) or not imputed:
        return estimate

    def find() -> np.ndarray:
        failure = np.zeros(len(estimate.values), np.int32)
        for member in completed.members():
            lost = (member.domain(outside, estimand) != 0) & member.kept(estimand) & member.sample.present
            for name in imputed:
                if (rows := (lost & ~member.sample.observed([name])).any(axis=1)).any():
                    failure[rows] = completed.sample.reasons.code(
                        f'an imputed value of "{name}" puts a unit in no level of by=; '
                        "impute it with hot_deck or pmm, or give each domain as a range in where="
                    )
        return failure

    found = completed.shared(("in no level", outside.key, tuple(estimand.variables)), find)
    failure = first_failure(estimate.failure, found)
    return Estimate(np.where(failure, np.nan, estimate.values), failure)
