"""Calibration of the respondents' weights."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.formulas import Formula
from simstudy.language.options import at, parse_formula, parsed_by
from simstudy.methods.base import Reweighting, first_failure
from simstudy.methods.models.classes import check_covariates
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.methods.models.implicit_regression import ImplicitRegression
from simstudy.methods.properties import Properties
from simstudy.methods.weighting.respondents import RespondentsOnly
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Calibration(RespondentsOnly):
    """Linear calibration (Deville and Särndal, 1992): the respondents' weights meet the model's totals.

    The totals are the full sample's estimates, or the population's own.
    """

    kind = "calibration"

    model: Annotated[Formula, parsed_by(parse_formula)] = Field(description='a formula such as "~ x"')
    totals: Literal["sample", "population"] = "sample"

    @property
    def properties(self) -> Properties:
        return Properties(
            imputes=False,
            adjusts_weights=True,
            population_totals=self.totals == "population",
            needs_numbers=False,
            refits_by_sums=True,
        )

    def check_setting(self, population: Population, sample_size: int) -> None:
        with at("model"):
            check_covariates(self.model, population)
        if self.totals == "population" and population.real:
            raise InputError("the population of a real sample is not known", 'Use "sample".', "totals")

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        unadjusted = super().reweight(sample, variables)
        x = sample.matrix(self.model)
        weights = sample.weights * unadjusted.factors
        target = sample.population_totals(self.model) if self.totals == "population" else _totals(sample.weights, x)
        # The shortfall enters the normal equations as one more unit, which has no weight.
        size = np.maximum(np.abs(sample.weights).sum(axis=1, keepdims=True), 1)
        shortfall = (target - _totals(weights, x)) / size
        extended_x = np.concatenate([x, shortfall[:, :, None]], axis=2)
        extended_weights = np.hstack([weights, np.zeros_like(size)])
        right = np.hstack([np.zeros_like(weights), size])
        change, failure = Grouping.single(right.shape).project(extended_x, extended_weights, right, needed=right > 0)
        factors = unadjusted.factors * (1 + change[:, :-1])
        negative = ((factors < 0) & (weights != 0)).sum(axis=1)
        regression = ImplicitRegression(x, one_class(sample), weights, weights)
        failure = first_failure(unadjusted.failure, failure)
        fixed = target if self.totals == "population" else None
        return Reweighting(factors, failure, {"negative weights": negative}, regression, fixed)


def _totals(weights: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.einsum("ri,rji->rj", weights, x)
