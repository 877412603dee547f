"""Listwise deletion."""

from simstudy.methods.base import Reweighting
from simstudy.methods.models.options import OnVariables
from simstudy.methods.properties import Properties
from simstudy.methods.weighting.respondents import RespondentsOnly
from simstudy.survey.sample import Sample


class CompleteCases(OnVariables, RespondentsOnly):
    """The units that have all the `variables`, with their design weights. A total is not scaled up."""

    kind = "complete_cases"

    @property
    def properties(self) -> Properties:
        return Properties(imputes=False, needs_numbers=False, refits_by_sums=True, also_requires=tuple(self.variables))

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        return super().reweight(sample, [*variables, *self.variables])
