"""Ratio imputation."""

from dataclasses import dataclass, fields
from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.language.formulas import Formula
from simstudy.language.options import OptionalExpression
from simstudy.methods.imputation.regression import Regression, Submodel
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

NEAR_ZERO = 1e-14


class Ratio(Regression):
    """One covariate, no intercept, and by default a variance proportional to the covariate.

    That is Haziza and Rao (2006), (19). A unit whose covariate is 0 is imputed 0, and as a respondent it counts in
    the ratio's numerator.
    """

    kind = "ratio"

    coefficient: Literal["least_squares", "optimal"] = "least_squares"

    @property
    def optimal(self) -> bool:
        return self.coefficient == "optimal"

    def formula(self, item: str) -> Formula:
        formula = super().formula(item)
        if len(formula.terms) != 1:
            raise InputError('ratio imputation takes one covariate, as in "y ~ x"')
        return formula.through_origin()

    def variance_function(self, item: str) -> OptionalExpression:
        return self.model_variance or self.formula(item).terms[0]

    def variances(self, sample: Sample, item: str) -> np.ndarray | float:
        variances = super().variances(sample, item)
        if isinstance(variances, np.ndarray) and not variances.all():
            return np.where(variances == 0, NEAR_ZERO * variances.mean(axis=1, keepdims=True) + 1e-200, variances)
        return variances

    @property
    def allows_zero_variance(self) -> bool:
        return self.model_variance is None

    def check_formula(self, population: Population, item: str) -> None:
        super().check_formula(population, item)
        if len(population.basis(self.formula(item))) != 1:
            raise InputError("ratio imputation needs a numeric covariate")

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.optimal and (self.fallback or self.model_variance or self.weighting != "odds"):
            raise InputError("the optimal coefficient takes no fallback, model_variance or fit_weights")

    def fit(self, sample: Sample, item: str, model: Submodel, recipients: np.ndarray) -> tuple[LinearFit, np.ndarray]:
        fit, donor_weights = super().fit(sample, item, model, recipients)
        function = None if model.formula is self.fallback else self.variance_function(item)
        if function and (at_zero := (sample.values(function) == 0) & (donor_weights != 0)).any():
            fit = _with_zero_covariates(fit, donor_weights, at_zero)
            donor_weights = donor_weights * ~at_zero
        if self.optimal:
            fit.fitted = _optimal_predictions(fit, sample)
        return fit, donor_weights


@dataclass(kw_only=True)
class _RatioOfSums(LinearFit):
    """Least squares would give no say to a respondent whose covariate is 0."""

    counted: np.ndarray  # the weights of all the respondents

    @property
    def least_squares(self) -> np.ndarray:
        return self.grouping.project(self.x, self.weights, self.weights * self.y).values

    def leverage(self, coefficients: np.ndarray) -> np.ndarray:
        return self.counted * self.grouping.ratio(coefficients * self.x[:, 0], self.counted * self.x[:, 0])

    def by_covariate(
        self, coefficients: np.ndarray, slope: np.ndarray, variance_slope: np.ndarray | float
    ) -> np.ndarray:
        ratio = self.grouping.ratio(self.counted * self.y, self.counted * self.x[:, 0])
        return (coefficients - self.leverage(coefficients)) * ratio * slope[:, 0]


def _with_zero_covariates(fit: LinearFit, weights: np.ndarray, at_zero: np.ndarray) -> LinearFit:
    """They have no model variance, so they stay out of what estimates it."""
    x = fit.x[:, 0]
    parts = {part.name: getattr(fit, part.name) for part in fields(fit)}
    parts |= {"fitted": x * fit.grouping.ratio(weights * fit.y, weights * x), "weights": fit.weights * ~at_zero}
    return _RatioOfSums(**parts, counted=weights)


def _optimal_predictions(fit: LinearFit, sample: Sample) -> np.ndarray:
    """Haziza and Rao (2006), (22), with each sum over the sample estimated from the respondents by 1/p."""
    assert fit.propensity is not None
    z = fit.x[:, 0]
    sums = fit.grouping.sums
    for_bias = sample.weights * fit.propensity.odds
    for_variance = for_bias * sample.draw.weights / (1 + fit.propensity.odds)
    top = sums(for_bias * fit.y) * sums(for_bias * z) + sums(for_variance * fit.y * z)
    bottom = sums(for_bias * z) ** 2 + sums(for_variance * z * z)
    return z * top / np.where(bottom != 0, bottom, np.inf)
