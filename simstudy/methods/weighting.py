"""Methods that weight the respondents and impute nothing."""

from typing import Annotated, Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.formulas import Formula
from simstudy.language.options import at, parse_formula, parsed_by
from simstudy.methods.base import Method, Reweighting, first_failure
from simstudy.methods.classes import check_covariates
from simstudy.methods.grouping import Grouping
from simstudy.methods.learners import ResponseLearner
from simstudy.methods.response_models import (
    EMPTY_CLASSES,
    ResponseModel,
    check_response_model,
    fit_propensity,
    is_robust,
    parse_response_model,
)
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class RespondentsOnly(Method):
    """The respondents with their design weights, unadjusted, as `na.rm = TRUE` does in R survey."""

    imputes = False
    categorical = True

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        observed = sample.observed(variables)
        return Reweighting(1.0 * observed, ~(sample.weights * observed).any(axis=1) * Failure.NO_RESPONDENTS)


class PropensityWeighting(RespondentsOnly):
    """Each respondent's weight is divided by its estimated response probability."""

    response_model: Annotated[ResponseModel, parsed_by(parse_response_model)]

    adjusts_weights = True

    @property
    def python(self) -> bool:
        return isinstance(self.response_model, ResponseLearner)

    def check(self, population: Population, item: str) -> None:
        with at("response_model"):
            if is_robust(self.response_model, item):
                raise InputError("classes of the missing item need an imputation model", "Use calibrated_regression.")
            check_response_model(self.response_model, population, item)

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
        if len(items) > 1:
            raise InputError(f"it models the response to one item, but {' and '.join(items)} are missing")

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        plain = super().reweight(sample, variables)
        for item in sample.response.keys() & variables:
            fit = fit_propensity(self.response_model, sample, item)
            # Nobody would stand for the units of such a class.
            unrepresented = (fit.facts.get(EMPTY_CLASSES, 0) > 0) * Failure.NO_RESPONDENTS
            factors, failure = plain.factors + fit.odds, first_failure(fit.failure, unrepresented, plain.failure)
            return Reweighting(factors, failure, {"weights raised over tenfold": (factors > 10).sum(axis=1)})
        return plain


class Calibration(RespondentsOnly):
    """Linear calibration (Deville and Särndal, 1992): the respondents' weights meet the model's totals.

    The totals are the full sample's estimates, or the population's own.
    """

    model: Annotated[Formula, parsed_by(parse_formula)]
    totals: Literal["sample", "population"] = "sample"

    adjusts_weights = True

    def check_setting(self, population: Population) -> None:
        with at("model"):
            check_covariates(self.model, population)
        if self.totals == "population" and population.real:
            raise InputError("the population of a real sample is not known", 'Use "sample".', "totals")

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        plain, x = super().reweight(sample, variables), sample.matrix(self.model)
        weights = sample.weights * plain.factors
        target = sample.population_totals(self.model) if self.totals == "population" else _totals(sample.weights, x)
        # The shortfall enters the normal equations as one more unit, which has no weight.
        size = np.maximum(np.abs(sample.weights).sum(axis=1, keepdims=True), 1)
        extended = np.concatenate([x, ((target - _totals(weights, x)) / size)[:, :, None]], axis=2)
        right = np.hstack([0 * weights, size])
        change, failure = Grouping.single(right.shape).project(
            extended, np.hstack([weights, 0 * size]), right, right > 0
        )
        factors = plain.factors * (1 + change[:, :-1])
        negative = ((factors < 0) & (weights != 0)).sum(axis=1)
        return Reweighting(factors, first_failure(plain.failure, failure), {"negative weights": negative})


def _totals(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("ri,rji->rj", weights, x)
