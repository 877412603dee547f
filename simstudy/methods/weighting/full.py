"""The benchmark that the other methods are judged against."""

from simstudy.errors import InputError
from simstudy.methods.base import Method
from simstudy.methods.properties import Properties
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Full(Method):
    """The sample before nonresponse."""

    kind = "full"

    @property
    def properties(self) -> Properties:
        return Properties(imputes=False, meets_nonresponse=False, needs_numbers=False, refits_by_sums=True)

    def check(self, population: Population, item: str) -> None:
        if item not in population.response_probabilities:
            raise InputError(f'"{item}" has gaps, so there is no full sample', 'Use "none", or impute.', "impute")

    def view(self, sample: Sample) -> Sample:
        return sample.before_nonresponse()
