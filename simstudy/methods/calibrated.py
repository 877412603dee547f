"""Calibrated regression imputation: Beaumont (2000), section 2."""

from typing import Annotated

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.sampling import select
from simstudy.language.options import parsed_by
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.linear_fit import LinearFit
from simstudy.methods.linear_model import WeightedModel
from simstudy.methods.response_models import ResponseModel, fit_response, parse_response_model
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class CalibratedRegression(WeightedModel):
    """Beaumont's regression imputation, calibrated so that it can allow for nonignorable response.

    B is fitted with weights w/(p v), (2.5), and a missing y becomes x'(B + Δ), (2.6) and (2.7).

    Δ does not exist where the nonrespondents' x lack full rank. The imputed values then meet the one
    constraint (3.1), which is enough to keep the estimated mean at (3.2), and the sample is counted.
    """

    response_model: Annotated[ResponseModel, parsed_by(parse_response_model)] = "uniform"

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        basis = population.basis(self.formula(item))
        v = population.values(self.model_variance).ravel() if self.model_variance else np.ones(basis.shape[1])
        if np.abs(v - (basis @ v / len(v)) @ basis).max() > 1e-8 * v.max():
            hint = "Add an intercept, or set model_variance to a covariate."
            raise InputError("the model variance must be a linear combination of the terms", hint, "model")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        responded, y, w = sample.response[item], sample.zero_filled(item), sample.weights
        x, v = sample.matrix(self.formula(item)), self.variances(sample, item)
        grouping, propensity = (
            self.grouping(sample, item),
            fit_response(self.response_model, sample, item, x, v),
        )
        weights = responded * w * (1 + propensity.odds) / v
        fitted, failure = grouping.project(x, weights, weights * y, w != 0)
        fit = LinearFit(x, y, responded, weights, v, grouping, fitted, propensity)
        missing, excess = w * ~responded, w * fit.residuals
        shift, deficient = grouping.project(x, missing / v, -excess / v, w != 0)
        if deficient.any():
            shift = np.where(deficient[:, None] > 0, -v * grouping.ratio(excess, missing * v), shift)
        facts = grouping.facts | propensity.facts | {"calibrated on the total alone": deficient > 0}
        failure = first_failure(propensity.failure, grouping.failure, failure)
        return Imputed(select(responded, y, fitted + shift), failure, facts, fit)
