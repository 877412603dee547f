"""Imputation of a category."""

import numpy as np

from simstudy.methods.base import Imputed
from simstudy.methods.models.category_fit import check_level_count, draw_categories
from simstudy.methods.models.options import Drawing, Fitted, FormulaModel
from simstudy.methods.properties import Noise, Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class LogisticImputation(FormulaModel, Drawing, Fitted):
    """A category that is drawn from a logistic model, or from a multinomial one where there are more than two."""

    kind = "logistic"

    @property
    def properties(self) -> Properties:
        return Properties(
            completions=self.imputations,
            donates=True,
            offers_expectation=False,
            proper=self.draws != "none",
            noise=Noise.DEPENDENT,
            needs_numbers=False,
        )

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        check_level_count(population, item)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, levels = sample.zero_filled(item), sample.levels(item)
        codes, stream = levels.searchsorted(y), f"method:{label}:{item}"
        count = max(len(levels), 2)
        drawn = draw_categories(self.fitting(sample), item, codes, count, self.formula(item), self.draws, stream)
        values = np.where(sample.response[item], y, levels.take(drawn.codes, mode="clip"))
        return Imputed(values, drawn.failure, drawn.facts)
