"""Calibrated regression imputation: Beaumont (2000), section 2."""

from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.sampling import select
from simstudy.language.options import parsed_by
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.models.linear_fit import WeightedItem
from simstudy.methods.models.nonignorable import fit_response
from simstudy.methods.models.options import Fitted, WeightedModel
from simstudy.methods.models.response import (
    RESPONSE_MODELS,
    ResponseModel,
    parse_response_model,
    with_response_model,
)
from simstudy.methods.properties import Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class CalibratedRegression(WeightedModel, Fitted):
    """Beaumont's regression imputation, calibrated so that it can allow for nonignorable response.

    B is fitted with weights w/(p v), (2.5), and a missing y becomes x'(B + Δ), (2.6) and (2.7).

    Δ does not exist where the nonrespondents' x lack full rank. The imputed values then meet the one
    constraint (3.1), which is enough to keep the estimated mean at (3.2), and the sample is counted.
    """

    kind = "calibrated_regression"

    response_model: Annotated[ResponseModel, parsed_by(parse_response_model)] = Field(
        default="uniform", description=RESPONSE_MODELS
    )

    @cached_property
    def properties(self) -> Properties:
        properties = Properties(
            predicts=True,
            calibrated=True,
            linear=True,
        )
        return self.with_classes(with_response_model(properties, self.response_model))

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if not population.spans(self.formula(item), self.model_variance):
            hint = "Add the model variance to the formula as a term; for a constant one, that is the intercept."
            raise InputError("the model variance must be a linear combination of the terms", hint, "model")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        responded = sample.response[item]
        x = sample.matrix(self.formula(item))
        variances = self.variances(sample, item)
        grouping = self.grouping(sample, item)
        propensity = fit_response(self.response_model, sample, item, x, variances)
        weights = responded * self.fitting(sample).weights * (1 + propensity.odds)
        weighted = WeightedItem(sample.zero_filled(item), responded, weights, variances)
        fit = weighted.fit(x, grouping, sample.present, propensity)
        # The weighted total is that of the fitted values of all units, (3.2).
        fit.residual_weight = 0.0
        fit.odds_elasticity = propensity.odds / (1 + propensity.odds)

        missing = sample.weights * ~responded
        excess = sample.weights * fit.residuals
        shift, deficient = grouping.project(x, missing / variances, -excess / variances, sample.present)
        if deficient.any():
            for_total = -variances * grouping.ratio(excess, missing * variances)
            shift = np.where(deficient[:, None] > 0, for_total, shift)
        facts = grouping.facts | propensity.facts | {"calibrated on the total alone": deficient > 0}
        failure = first_failure(propensity.failure, grouping.failure, fit.failure)
        return Imputed(select(responded, fit.y, fit.fitted + shift), failure, facts, fit)
