"""No treatment of nonresponse."""

from simstudy.methods.properties import Properties
from simstudy.methods.weighting.base import Weighter


class RespondentsOnly(Weighter):
    """The respondents with their weights as they are, as `na.rm = TRUE` does in R survey."""

    kind = "none"

    @property
    def properties(self) -> Properties:
        return Properties(imputes=False, drops_units=True, needs_numbers=False, refits_by_sums=True)
