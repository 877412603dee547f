"""Settling a scenario's domains once its data are known: the levels of `by`, and the variables that go missing."""

import ast
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.coding import MAX_LEVELS, in_order_of_r, level_labels
from simstudy.language.expressions import Expression, joined
from simstudy.language.options import at
from simstudy.methods.answering import Answering
from simstudy.study.load import Scenario
from simstudy.study.schema import Simulation
from simstudy.survey.columns import is_gap
from simstudy.survey.estimands import Estimand
from simstudy.survey.own_estimates import OwnEstimate, estimate_name
from simstudy.survey.population import Population
from simstudy.survey.scope import population_within, scope_key
from simstudy.variance.procedure import Procedure


def settle_domains(scenario: Scenario[Any], items: Collection[str], population: Callable[[], Population]) -> None:
    """The population is made only if some estimand has `by`."""
    given: dict[str, Estimand] = scenario.spec.estimands
    settled: dict[str, Estimand] = {}
    for label, estimand in given.items():
        with at(f"estimands.{label}"):
            by_level = list(_by_level(label, estimand, population())) if estimand.by else [(label, estimand)]
            for name, own in by_level:
                if estimand.by and (name in given or name in settled):
                    raise InputError(f'there is already an estimand "{name}"')
                lost = [variable for domain in own.domains for variable in domain.variables if variable in items]
                settled[name] = replace(own, domain_items=list(dict.fromkeys(lost))) if lost else own
        scenario.families |= {name: label for name, _ in by_level} if estimand.by else {}
    if scenario.families and isinstance(scenario.spec, Simulation):
        _state_truths(scenario.spec, settled, scenario.families)
    given.clear()
    given.update(settled)
    scenario.procedures = [_for_labels(procedure, scenario) for procedure in scenario.procedures]


def _for_labels(procedure: Procedure, scenario: Scenario[Any]) -> Procedure:
    """With all that depends on the settled estimands, or names their labels."""
    method, _ = scenario.spec.methods[procedure.label]
    estimands, families = dict(procedure.estimands), scenario.families
    with at(f"methods.{procedure.label}"):
        method = method.changing(lambda step: step.for_labels(estimands) if isinstance(step, Answering) else step)
        labels = {estimate_name(label): label for label in scenario.spec.estimands}
        for name in method.own_estimates:
            if name not in labels:
                raise unknown("estimand", name.removeprefix(estimate_name("")), estimands, "estimates")
            if (label := labels[name]) in estimands:
                estimands[label] = OwnEstimate.of(label, estimands[label].target)
        variances = dict(procedure.variances)
        if len(estimands) > 1 and any(own.kind == "formula" and not own.estimands for own in variances.values()):
            hint = f'Say which, as in estimands = ["{next(iter(estimands))}"].'
            raise InputError("a formula is the variance of one estimand, and there are several", hint, "variance")
        for label, estimator in ((label, own) for label, own in procedure.variances.items() if own.estimands):
            listed = estimator.estimands or []
            for name in set(listed) - {*estimands, *families.values()}:
                raise unknown("estimand", name, estimands, "variance.estimands")
            variances[label] = estimator.changed(
                estimands=[own for own in estimands if {own, families.get(own)} & set(listed)]
            )
    return replace(procedure, method=method.for_estimands(estimands.values()), variances=variances, estimands=estimands)


def _state_truths(spec: Simulation, settled: dict[str, Estimand], families: dict[str, str]) -> None:
    """That of a label holds for all its levels but those that have their own."""
    for name in spec.truth:
        if name not in settled and name not in families.values():
            raise unknown("estimand", name, settled, "truth")
    for name, family in families.items():
        if name in spec.truth and settled[name].of_sample:
            raise InputError("an estimand of the sample has that sample's own true value", place=f"truth.{name}")
        settled[name].stated_truth = spec.truth.get(name, spec.truth.get(family))


def _by_level(label: str, estimand: Estimand, population: Population) -> Iterator[tuple[str, Estimand]]:
    """For each level, or combination of levels, that some unit of its domain has."""
    population = population_within(population, scope_key(population, estimand.needs))
    counted = population.unit_weights != 0
    wheres = [part.where for part in estimand.parts if part.by]
    if all(own and population.drawn.keys().isdisjoint(own.variables) for own in wheres):
        counted &= np.any([population.values(own) == 1 for own in wheres if own], axis=0)
    levels, codes = zip(*(_levels(own, population, counted) for own in estimand.by), strict=True)
    # What the response records can go with any level.
    fixed = [k for k, own in enumerate(codes) if own is not None]
    known = np.all([counted, *(codes[k] >= 0 for k in fixed)], axis=0)
    found = np.unique(np.stack([0 * known[known], *(codes[k][known] for k in fixed)], axis=1), axis=0)[:, 1:]
    combinations = sorted(
        combination
        for row in found.tolist()
        for combination in product(
            *([row[fixed.index(k)]] if k in fixed else range(len(own)) for k, own in enumerate(levels))
        )
    )
    if not 0 < len(combinations) <= MAX_LEVELS:
        raise InputError(f"by= gives {len(combinations):,} levels; it needs one, and the limit is {MAX_LEVELS}")
    labels = [_distinct_labels(own) for own in levels]
    domains = []
    for combination in combinations:
        chosen = [own[[k]] for own, k in zip(levels, combination, strict=True)]
        pairs = zip(estimand.by, chosen, strict=True)
        conditions = [
            Expression(ast.Compare(own.tree, [ast.Eq()], [ast.Constant(level.item())])) for own, level in pairs
        ]
        domains.append(joined(ast.And(), conditions))
    outside = Expression(ast.UnaryOp(ast.Not(), joined(ast.Or(), domains).tree))
    if all(wheres):
        outside = joined(ast.And(), [joined(ast.Or(), [own for own in wheres if own]), outside])
    for combination, domain in zip(combinations, domains, strict=True):
        name = ":".join(own[k] for own, k in zip(labels, combination, strict=True))
        yield f"{label}[{name}]", replace(estimand.within(domain), in_no_level=outside)


def _distinct_labels(levels: np.ndarray) -> list[str]:
    """With all their digits, where numbers differ only in the last."""
    labels = level_labels(levels)
    return labels if len(set(labels)) == len(labels) else [repr(own).removesuffix(".0") for own in levels.tolist()]


def _levels(by: Expression, population: Population, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """In order; and the number of each unit's, which is −1 for a gap."""
    if by.is_variable and by.variables[0] in population.drawn:
        return np.arange(population.drawn[by.variables[0]] + 1.0), None
    gaps = np.any([is_gap(population.column(name)) for name in by.variables], axis=0)
    values = population.values(by, text=True)
    declared = population.declared_levels.get(by.variables[0]) if by.is_variable else None
    levels = in_order_of_r(np.unique(values[counted & ~gaps]), declared)
    order = np.argsort(levels)
    positions = np.append(order, -1)[levels.searchsorted(values, sorter=order)]
    return levels, np.where(counted & ~gaps, positions, -1)
