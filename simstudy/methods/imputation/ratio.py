"""Ratio imputation."""

from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.language.formulas import Formula
from simstudy.language.options import OptionalExpression
from simstudy.methods.imputation.regression import Regression, Submodel
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Ratio(Regression):
    """One covariate, no intercept, and by default a variance proportional to the covariate.

    That is Haziza and Rao (2006), (19).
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
        if self.optimal:
            fit.fitted = _optimal_predictions(fit, sample)
        return fit, donor_weights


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
