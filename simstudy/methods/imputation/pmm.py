"""Predictive mean matching."""

from functools import cached_property

from pydantic import Field

from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.models.linear_fit import WeightedItem
from simstudy.methods.models.matching import NEIGHBOURS, Matching
from simstudy.methods.models.options import LinearModel, Repeatable
from simstudy.methods.models.parameter_draw import posterior_draw
from simstudy.methods.properties import Properties
from simstudy.survey.sample import Sample


class PredictiveMeanMatching(Matching, LinearModel, Repeatable):
    """The value of one of the respondents with the nearest predictions (Little, 1988).

    With several imputations the recipients' predictions come from a draw of the coefficients.
    """

    kind = "pmm"

    neighbours: int = Field(default=5, ge=1, le=1000, description=NEIGHBOURS)

    @cached_property
    def properties(self) -> Properties:
        return self.matching_properties(self.imputations, needs_numbers=True)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        responded = sample.response[item]
        recipients = sample.recipients(item)
        weighted = WeightedItem(
            sample.zero_filled(item), responded, sample.weights * responded, self.variances(sample, item)
        )
        fit = weighted.fit(sample.matrix(self.formula(item)), self.grouping(sample, item), recipients)
        predicted = fit.fitted
        failure = fit.failure
        if self.imputations > 1:
            draw = posterior_draw(sample, f"method:{label}:{item}", fit, recipients)
            predicted = fit.fitted + draw.change
            failure = first_failure(failure, draw.failure)
        imputed = self.match(sample, item, label, fit.fitted[:, None].copy(), predicted[:, None].copy())
        imputed.failure = first_failure(failure, imputed.failure)
        return imputed
