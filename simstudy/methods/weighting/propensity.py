"""Weighting by the inverse of the response probability."""

from collections.abc import Sequence
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import at, parsed_by
from simstudy.methods.base import Reweighting, first_failure
from simstudy.methods.models.classes import Classes, CrossedClasses, FixedClasses, check_class_count
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.implicit_regression import ImplicitRegression
from simstudy.methods.models.options import Fitted
from simstudy.methods.models.response import (
    EMPTY_CLASSES,
    LOST_WEIGHT_FACT,
    RESPONSE_MODELS,
    LearnedResponse,
    Propensity,
    ResponseModel,
    check_response_model,
    fit_propensity,
    fits_with_weights,
    is_robust,
    parse_response_model,
    with_response_model,
)
from simstudy.methods.properties import Properties
from simstudy.methods.weighting.respondents import RespondentsOnly
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class PropensityWeighting(RespondentsOnly, Fitted):
    """Each respondent's weight is divided by its estimated response probability."""

    kind = "propensity_weighting"

    response_model: Annotated[ResponseModel, parsed_by(parse_response_model)] = Field(description=RESPONSE_MODELS)

    @cached_property
    def properties(self) -> Properties:
        by_rates = self.response_model == "uniform" or isinstance(self.response_model, FixedClasses | CrossedClasses)
        by_sums = by_rates and self.fit_weights == "design"
        properties = Properties(imputes=False, adjusts_weights=True, needs_numbers=False, refits_by_sums=by_sums)
        return with_response_model(properties, self.response_model)

    def check_setting(self, population: Population, sample_size: int) -> None:
        if isinstance(self.response_model, Classes):
            with at("response_model"):
                check_class_count(self.response_model, sample_size)

    def check(self, population: Population, item: str) -> None:
        with at("response_model"):
            if is_robust(self.response_model, item):
                raise InputError(
                    "a response model of the missing item needs an imputation model",
                    'Use impute = "calibrated_regression", with a model such as "y ~ x".',
                )
            check_response_model(self.response_model, population, item)

    def takes_weights(self, sample: Sample, replicate: int, variables: Sequence[str]) -> bool:
        return fits_with_weights(self.response_model)

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
        if len(items) > 1:
            raise InputError(f"it models the response to one item, but {' and '.join(items)} are missing")

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        unadjusted = super().reweight(sample, variables)
        items = sample.response.keys() & variables
        if not items:
            return unadjusted
        propensity = fit_propensity(self.response_model, self.fitting(sample), items.pop())
        # Nobody would stand for the units of such a class.
        unrepresented = (propensity.facts.get(EMPTY_CLASSES, 0) > 0) * Failure.NO_RESPONDENTS
        factors = unadjusted.factors + propensity.odds
        failure = first_failure(propensity.failure, unrepresented, unadjusted.failure)
        facts = {"weights raised over tenfold": (factors > 10).sum(axis=1)}
        facts |= {name: series for name, series in propensity.facts.items() if name != EMPTY_CLASSES}
        if propensity.without_chance is not None:
            lost = (sample.weights * propensity.without_chance).sum(axis=1)
            facts[LOST_WEIGHT_FACT] = 100 * lost / sample.weights.sum(axis=1)
        return Reweighting(factors, failure, facts, self._regression(sample, propensity, unadjusted.factors))

    def _regression(self, sample: Sample, propensity: Propensity, responded: np.ndarray) -> ImplicitRegression:
        if propensity.equations:
            influence = sample.weights * propensity.odds
            relative = 1.0 if self.fit_weights == "design" else 1 / np.where(sample.present, sample.draw.weights, 1)
            regression = propensity.equations.regression(sample.weights, influence, relative)
            if score := propensity.equations.grouping.score:
                # Classes of a fitted probability balance its terms much as the probability itself would.
                regression.of_residuals = score.regression(sample.weights, influence, relative)
            return regression
        weights = sample.weights * responded
        if isinstance(self.response_model, LearnedResponse):
            # A learner has no derivative. It is taken to balance its formula's terms, as calibration would.
            return ImplicitRegression(sample.matrix(self.response_model.model), one_class(sample), weights, weights)
        # Known probabilities predict nothing.
        return ImplicitRegression(sample.intercept, one_class(sample), weights, weights, scale=0.0)
