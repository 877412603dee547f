"""No treatment of nonresponse."""

from simstudy.kernels.failures import Failure
from simstudy.methods.base import Method, Reweighting
from simstudy.methods.properties import Properties
from simstudy.survey.sample import Sample


class RespondentsOnly(Method):
    """The respondents with their design weights, unadjusted, as `na.rm = TRUE` does in R survey."""

    kind = "none"

    @property
    def properties(self) -> Properties:
        return Properties(imputes=False, needs_numbers=False, refits_by_sums=True)

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting:
        observed = sample.observed(variables)
        nobody = ~(sample.weights * observed).any(axis=1)
        return Reweighting(1.0 * observed, nobody * Failure.NO_RESPONDENTS)
