"""Donor methods that match on covariates or on a prediction."""

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.kernels.matching import nearest_donors
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.linear_fit import LinearFit
from simstudy.methods.linear_model import Classed, FormulaModel, LinearModel
from simstudy.methods.multiple import Repeatable, posterior_draw
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Matching(Classed):
    neighbours: int = Field(default=1, ge=1, le=1000)

    def variance_objection(self, estimand: Estimand) -> str | None:
        return "resampling is not consistent after matching (Abadie and Imbens, 2008); use pmm with rubin"

    def match(self, sample: Sample, item: str, label: str, donors: np.ndarray, recipients: np.ndarray) -> Imputed:
        """Each coordinate is scaled by its SD in the sample."""
        present, takes, grouping = sample.weights != 0, sample.recipients(item), self.grouping(sample, item)
        spread = donors.std(axis=2, where=(present | ~present.any(axis=1, keepdims=True))[:, None])
        size = np.abs(donors).max(axis=2)
        scales = 1 / np.where(spread > 1e-12 * size, spread, np.inf)
        order = np.lexsort((donors[:, 0], grouping.codes))
        uniforms = sample.stream(f"method:{label}:{item}").random((*takes.shape, 2))
        gives = present & sample.response[item]
        chosen = nearest_donors(
            donors, recipients, scales, gives, takes, grouping.codes, order, self.neighbours, uniforms
        )
        y, stranded = sample.zero_filled(item), (takes & (chosen < 0)).any(axis=1) * Failure.NO_RESPONDENTS
        values = np.where(takes, np.take_along_axis(y, chosen, 1), y)
        return Imputed(values, first_failure(grouping.failure, stranded), grouping.facts)


class NearestNeighbour(Matching, FormulaModel):
    """The value of the nearest respondent, by Euclidean distance on the model's standardised terms."""

    categorical = True

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if not self.formula(item).terms:
            raise InputError("it needs at least one covariate", place="model")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        points = sample.features(self.formula(item))
        return self.match(sample, item, label, points, points)


class PredictiveMeanMatching(Matching, LinearModel, Repeatable):
    """The value of one of the respondents with the nearest predictions (Little, 1988).

    With several imputations the recipients' predictions come from a draw of the coefficients.
    """

    neighbours: int = Field(default=5, ge=1, le=1000)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        x, y, v = sample.matrix(self.formula(item)), sample.zero_filled(item), self.variances(sample, item)
        grouping, weights = self.grouping(sample, item), sample.weights * sample.response[item] / v
        fitted, failure = grouping.project(x, weights, weights * y, sample.recipients(item))
        drawn = fitted
        if self.imputations > 1:
            fit = LinearFit(x, y, sample.response[item], weights, v, grouping, fitted)
            change, _, too_few = posterior_draw(sample, f"method:{label}:{item}", fit, sample.recipients(item))
            drawn, failure = fitted + change, first_failure(failure, too_few)
        done = self.match(sample, item, label, fitted[:, None].copy(), drawn[:, None].copy())
        done.failure = first_failure(failure, done.failure)
        return done
