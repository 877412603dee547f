"""Weighting by the inverse of the response probability."""

from typing import Annotated

from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import at, parsed_by
from simstudy.methods.base import Reweighting, first_failure
from simstudy.methods.models.response import (
    EMPTY_CLASSES,
    RESPONSE_MODELS,
    ResponseModel,
    check_response_model,
    fit_propensity,
    is_robust,
    kind_of_fit,
    parse_response_model,
)
from simstudy.methods.properties import Properties, ResponseFit
from simstudy.methods.weighting.respondents import RespondentsOnly
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class PropensityWeighting(RespondentsOnly):
    """Each respondent's weight is divided by its estimated response probability."""

    kind = "propensity_weighting"

    response_model: Annotated[ResponseModel, parsed_by(parse_response_model)] = Field(description=RESPONSE_MODELS)

    @property
    def properties(self) -> Properties:
        response_fit = kind_of_fit(self.response_model, items=[])
        return Properties(
            imputes=False,
            adjusts_weights=True,
            response_fit=response_fit,
            needs_numbers=False,
            python=response_fit is ResponseFit.LEARNED,
        )

    def check(self, population: Population, item: str) -> None:
        with at("response_model"):
            if is_robust(self.response_model, item):
                raise InputError("classes of the missing item need an imputation model", "Use calibrated_regression.")
            check_response_model(self.response_model, population, item)

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
        if len(items) > 1:
            raise InputError(f"it models the response to one item, but {' and '.join(items)} are missing")

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        unadjusted = super().reweight(sample, variables)
        items = sample.response.keys() & variables
        if not items:
            return unadjusted
        propensity = fit_propensity(self.response_model, sample, items.pop())
        # Nobody would stand for the units of such a class.
        unrepresented = (propensity.facts.get(EMPTY_CLASSES, 0) > 0) * Failure.NO_RESPONDENTS
        factors = unadjusted.factors + propensity.odds
        failure = first_failure(propensity.failure, unrepresented, unadjusted.failure)
        return Reweighting(factors, failure, {"weights raised over tenfold": (factors > 10).sum(axis=1)})
