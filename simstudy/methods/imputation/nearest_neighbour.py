"""Nearest-neighbour imputation."""

from dataclasses import replace
from functools import cached_property

from simstudy.errors import InputError
from simstudy.methods.base import Imputed
from simstudy.methods.models.matching import Matching
from simstudy.methods.models.options import FormulaModel
from simstudy.methods.properties import Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class NearestNeighbour(Matching, FormulaModel):
    """The value of the nearest respondent, by Euclidean distance on the model's standardised terms."""

    kind = "nearest_neighbour"

    @cached_property
    def properties(self) -> Properties:
        return replace(self.matching_properties(), finds_curves=True)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if not self.formula(item).terms:
            raise InputError("it needs at least one covariate", place="model")

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        points = sample.features(self.formula(item))
        return self.match(sample, item, label, points, points)
