"""A coefficient of a linear or logistic model as an estimand. It solves Σ w x (y − μ) = 0 (Binder, 1983)."""

import ast
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import contrast_fit
from simstudy.kernels.multinomial import category_probabilities, fit_multinomial
from simstudy.kernels.whitening import Whitening
from simstudy.language.coding import Coding
from simstudy.language.expressions import Expression, parse_tree
from simstudy.language.formulas import Formula
from simstudy.language.functions import NAME_IT_FIRST, OVER_THE_POPULATION
from simstudy.language.options import Factors, OptionalExpression, Options, at
from simstudy.survey.estimand_calls import parse_by
from simstudy.survey.estimands import Columns, Estimand, Evaluated, weighted_sum
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class ModelFit(NamedTuple):
    coefficient: np.ndarray
    residuals: np.ndarray
    loadings: np.ndarray  # the coefficient's derivative by a unit's outcome, over its weight
    curvature: np.ndarray  # the unit's weight in the information matrix
    x: np.ndarray
    rank: np.ndarray
    failure: np.ndarray


class _Coded(NamedTuple):
    coding: Coding
    whitening: Whitening
    contrast: np.ndarray  # which takes the whitened coefficients to the one that is wanted


@dataclass(kw_only=True)
class Coefficient(Estimand):
    """The first argument is the outcome. The others are the variables of the terms, which may hold text."""

    predictors: Formula
    term: str
    binomial: bool
    coded: _Coded | None = field(default=None, compare=False)

    kind = "coefficient"
    of_totals = False
    of_moments = False
    relates = True

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"labels": [reading.label for reading in self.predictors.readings]}

    @property
    def parameters(self) -> int:
        assert self.coded
        return len(self.coded.contrast)

    def linear_in(self, items: Collection[str]) -> bool:
        linear_outcome = all(expression.linear_in(items) for expression in self.derived.values())
        fixed = [*self.predictors.variables, *self.domain_items]
        return not self.binomial and linear_outcome and set(items).isdisjoint(fixed)

    def in_population(self, population: Population) -> "Coefficient":
        return population.shared(("coded", self.key, self.is_level), lambda: self._coded_or_as_whole(population))

    def _coded_or_as_whole(self, population: Population) -> "Coefficient":
        """A level of `by` whose units do not determine the term takes the population's columns, and its fits fail."""
        try:
            return self._coded(population)
        except InputError:
            if not self.is_level:
                raise
            return replace(self, coded=replace(self, where=None)._coded(population).coded)

    def _coded(self, population: Population) -> "Coefficient":
        with at("model"):
            if self.where and not population.drawn.keys() & set(self.where.variables):
                # As in R, a domain has only its own levels.
                domain = population.unit_weights * population.values(self.where) != 0
                population = population.part(domain, self.predictors.variables)
            coding, whitening = population.coding(self.predictors), population.whitening(self.predictors)
        with at("term"):
            contrast = whitening.rows[:, coding.position(self.term)].copy()
            if not contrast.any():
                raise InputError(f'"{self.term}" follows from the terms before it, so it has no coefficient')
        return replace(self, coded=_Coded(coding, whitening, contrast))

    def _columns(self, population: Population) -> dict[str, np.ndarray]:
        name = self.arguments[0]
        if name not in self.derived and population.column(name).dtype.kind != "f":
            hint = f"Name the level that counts as 1, as in I({name} == {str(population.levels(name)[-1])!r}) ~ ..."
            raise InputError(f'the outcome "{name}" holds text', hint, "model")
        outcome = population.values(self.derived[name]) if self.derived else population.numeric(name)
        if self.binomial and ((outcome < 0) | (outcome > 1)).any():
            hint = "Make a condition of it, as in I(y > 10) ~ x."
            raise InputError("a binomial outcome must lie from 0 to 1", hint, "model")
        return {name: outcome} | {other: population.column(other) for other in self.arguments[1:]}

    def check(self, population: Population) -> None:
        super().check(population)
        self.in_population(population)

    def fit(self, columns: Columns, weights: np.ndarray) -> ModelFit:
        assert self.coded
        coding, whitening, contrast = self.coded
        values = [term.evaluate(columns, weights.shape) for term in self.predictors.terms]
        x = coding.matrix(values, weights.shape)
        for _, unknown_level in coding.at_unknown_levels(values):
            x[:, 0][unknown_level] = np.nan
        y = np.require(columns[self.arguments[0]], float, ["C", "W"])
        weights = np.ascontiguousarray(weights, float)
        if not weights.all():  # A unit that is left out may have no value.
            x, y = np.where(weights[:, None] != 0, x, 0.0), np.where(weights != 0, y, 0.0)
        x = whitening.apply(x)
        if not self.binomial:
            fitted, loadings, rank = contrast_fit(x, weights, y, contrast)
            coefficient = weighted_sum(weights * y, loadings)
            failure = np.isnan(coefficient) * Failure.NO_COEFFICIENT
            return ModelFit(coefficient, y - fitted, loadings, weights, x, rank, failure)
        coefficients, converged = fit_multinomial(x, y[:, None], weights)
        p = category_probabilities(x, coefficients)[:, 0]
        curvature = weights * p * (1 - p)
        _, loadings, rank = contrast_fit(x, curvature, y, contrast)
        failure = np.select(
            [
                np.isnan(x).any(axis=(1, 2)),
                ((y < 0) | (y > 1)).any(axis=1),
                ~converged & weights.any(axis=1),
                np.isnan(loadings[:, 0]),
            ],
            [Failure.NO_COEFFICIENT, Failure.NOT_BINARY, Failure.SEPARATED_OUTCOME, Failure.NO_COEFFICIENT],
        )
        coefficient = np.where(failure, np.nan, (coefficients[:, 0] * contrast).sum(axis=1))
        return ModelFit(coefficient, y - p, loadings, curvature, x, rank, failure)

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return self.fit(columns, weights).coefficient

    def evaluate(self, columns: Columns, weights: np.ndarray, sample: Sample) -> Evaluated:
        fit = self.fit(columns, weights)
        return Evaluated(fit.coefficient, fit.failure, self._model_variance(fit, weights))

    def _size(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return weighted_sum(weights, np.abs(self.fit(columns, weights).loadings * columns[self.arguments[0]]))

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        fit = self.fit(columns, weights)
        return fit.loadings * fit.residuals, {self.arguments[0]: fit.loadings}

    def _model_variance(self, fit: ModelFit, weights: np.ndarray) -> np.ndarray:
        """That of `lm` and `glm`, with the weights scaled to a mean of 1."""
        count = (weights != 0).sum(axis=1, dtype=np.int32)
        unscaled = weighted_sum(fit.curvature, fit.loadings**2)
        if self.binomial:
            return unscaled * weights.sum(axis=1) / count
        return unscaled * weighted_sum(weights, fit.residuals**2) / np.where(count > fit.rank, count - fit.rank, np.nan)


class CoefficientOptions(Options):
    model: str
    term: str
    family: Literal["gaussian", "binomial"] = "gaussian"
    where: OptionalExpression = None
    by: OptionalExpression = None
    of: Literal["population", "sample"] = "population"


def parse_coefficient(data: dict[str, Any], factors: Factors) -> Coefficient:
    options = CoefficientOptions.parse(data, factors)
    left, _, right = options.model.partition("~")
    with at("model"):
        if not left.strip() or not right.strip():
            raise InputError(f'expected a formula such as "y ~ x + z", not "{options.model}"')
        match parse_tree(left, factors):
            case ast.Call(ast.Name("I"), [tree], []) | tree:
                outcome = Expression(tree)
        predictors = Formula(options.model if outcome.is_variable and "(" not in left else f"~ {right}", factors)
        if not all(expression.pointwise for expression in [outcome, *predictors.terms]):
            raise InputError(f"{OVER_THE_POPULATION} cannot stand in an estimand", NAME_IT_FIRST)
    name = outcome.variables[0] if outcome.is_variable else f"({outcome.text})"
    return Coefficient(
        list(dict.fromkeys([name, *predictors.variables])),
        options.where,
        derived={} if outcome.is_variable else {name: outcome},
        of_sample=options.of == "sample",
        by=parse_by(options.by.tree) if options.by else [],
        predictors=predictors,
        term=options.term,
        binomial=options.family == "binomial",
    )
