"""Imputation of an item that is often zero."""

from functools import cached_property

import numpy as np

from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.imputation.regression import Regression
from simstudy.methods.models.category_fit import draw_categories
from simstudy.methods.models.options import Bounded, Drawing, Fitted, LinearModel
from simstudy.methods.models.scale import Scale, check_scale
from simstudy.methods.properties import Noise, Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class TwoPart(LinearModel, Drawing, Fitted, Bounded):
    """A logistic draw of whether the item is zero, and then a normal draw from the respondents' other values.

    Both parts have the terms of `model` (Javaras and van Dyk, 2003). `bounds` hold the second.
    """

    kind = "two_part"
    scale: Scale = "original"

    @property
    def properties(self) -> Properties:
        return Properties(
            completions=self.imputations,
            offers_expectation=False,
            proper=self.draws != "none",
            noise=Noise.DEPENDENT,
        )

    @cached_property
    def _amounts(self) -> Regression:
        given = self.as_dict() | {"residuals": "normal", "parameter_draw": self.draws, "imputations": 1, "bounds": None}
        return Regression.model_construct(**given)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        check_scale(self.scale, population, item)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, stream = sample.zero_filled(item), f"method:{label}:{item}:zero"
        zero_or_not = draw_categories(
            self.fitting(sample), item, 1 * (y != 0), 2, self.formula(item), self.draws, stream
        )
        takes_amount = sample.recipients(item) & (zero_or_not.codes == 1)
        amounts = self._amounts.impute_some(sample, item, label, fitted_on=y != 0, imputes=takes_amount)
        failure = first_failure(zero_or_not.failure, amounts.failure)
        return self.bounded(
            Imputed(np.where(takes_amount, amounts.values, y), failure, zero_or_not.facts), takes_amount
        )
