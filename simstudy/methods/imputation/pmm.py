"""Predictive mean matching."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pydantic import Field

from simstudy.kernels.matching_on_a_line import matched_values
from simstudy.methods.base import Facts, Imputed, first_failure
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.category_fit import check_level_count
from simstudy.methods.models.classes import orders_by_fit
from simstudy.methods.models.linear_fit import LinearFit, WeightedItem
from simstudy.methods.models.matching import NEIGHBOURS, Matching
from simstudy.methods.models.options import Drawing, Fitted, LinearModel
from simstudy.methods.models.parameter_draw import LEFT_OUT_WEIGHT, draw_parameters, redrawn_weights
from simstudy.methods.models.quick_posterior import quick_posterior
from simstudy.methods.properties import Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


@dataclass
class _Predictions:
    of_donors: np.ndarray
    of_recipients: np.ndarray
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)
    fit: LinearFit | None = None


class PredictiveMeanMatching(Matching, LinearModel, Drawing, Fitted):
    """The value of one of the respondents with the nearest predictions (Little, 1988).

    With several imputations the recipients' predictions come from a draw of the coefficients. Text is matched on
    the predicted indicators of its levels.
    """

    kind = "pmm"
    neighbours: int = Field(default=5, ge=1, le=1000, description=NEIGHBOURS)

    @cached_property
    def properties(self) -> Properties:
        return self.matching_properties(self.imputations, self.draws)

    def in_chain(self) -> Imputer:
        if self.classes or self.model_variance or self.parameter_draw not in (None, "posterior"):
            return super().in_chain()
        return _MatchingStep.model_construct(**self.as_dict() | {"parameter_draw": "posterior"})

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if population.column(item).dtype.kind != "f":
            check_level_count(population, item)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, stream = sample.zero_filled(item), f"method:{label}:{item}"
        if y.dtype.kind != "f":
            return self._impute_text(sample, item, label)
        found = self.predict(sample, item, y, stream)
        imputed = self.match(sample, item, label, found.of_donors[:, None].copy(), found.of_recipients[:, None].copy())
        imputed.failure = first_failure(found.failure, imputed.failure)
        imputed.facts = imputed.facts | found.facts
        if (fit := found.fit) and orders_by_fit(sample, self.formula(item)):
            imputed.fit.score_for = lambda _: fit.as_score(self.fit_weights == "equal")
        return imputed

    def _impute_text(self, sample: Sample, item: str, label: str) -> Imputed:
        """One draw of the respondents' weights refits all the indicators, which keeps them consistent."""
        x, grouping = sample.matrix(self.formula(item)), self.grouping(sample, item)
        weights = self.fitting(sample).weights * sample.response[item] / self.variances(sample, item)
        drawn = (
            redrawn_weights(self.draws, sample, f"method:{label}:{item}", weights, grouping) + LEFT_OUT_WEIGHT * weights
        )
        indicators = [sample.zero_filled(item) == level for level in sample.levels(item)]
        fits = [
            [grouping.project(x, own, own * y, sample.recipients(item)) for y in indicators] for own in (weights, drawn)
        ]
        as_donors, as_recipients = (np.stack([fit.values for fit in own], axis=1) for own in fits)
        imputed = self.match(sample, item, label, as_donors, as_recipients, standardise=False)
        imputed.failure = first_failure(fits[0][0].failure, imputed.failure)
        if orders_by_fit(sample, self.formula(item)):
            responded, takes = sample.response[item], sample.recipients(item)
            imputed.fit.score_for = lambda y: (
                WeightedItem(y, responded, weights).fit(x, grouping, takes).as_score(self.fit_weights == "equal")
            )
        return imputed

    def predict(self, sample: Sample, item: str, y: np.ndarray, stream: str) -> _Predictions:
        responded, recipients = sample.response[item], sample.recipients(item)
        weighted = WeightedItem(y, responded, self.fitting(sample).weights * responded, self.variances(sample, item))
        fit = weighted.fit(sample.matrix(self.formula(item)), self.grouping(sample, item), recipients)
        if self.draws == "none":
            return _Predictions(fit.fitted, fit.fitted, fit.failure, fit=fit)
        draw = draw_parameters(self.draws, sample, stream, fit, recipients)
        return _Predictions(fit.fitted, fit.fitted + draw.change, first_failure(fit.failure, draw.failure), fit=fit)


class _MatchingStep(PredictiveMeanMatching):
    """In chained equations, with the posterior draw and neither classes nor a variance function."""

    kind = "matching step"

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, stream = sample.zero_filled(item), f"method:{label}:{item}"
        if self.average or y.dtype.kind != "f":
            return super().impute(sample, item, label)
        found = self.predict(sample, item, y, stream)
        gives, takes = sample.present & sample.response[item], sample.recipients(item)
        rng = sample.stream(stream)
        values = matched_values(y, found.of_donors, found.of_recipients, gives, takes, self.neighbours, rng)
        return Imputed(values, found.failure, found.facts)

    def predict(self, sample: Sample, item: str, y: np.ndarray, stream: str) -> _Predictions:
        draw = quick_posterior(self.fitting(sample), item, y, self.formula(item), f"{stream}:draw", with_errors=False)
        return _Predictions(draw.fitted, draw.imputed.values, draw.imputed.failure, draw.imputed.facts)
