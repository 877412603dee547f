"""Choosing a variance estimator."""

from functools import cached_property
from typing import Literal

from pydantic import Field

from simstudy.methods.situation import Situation
from simstudy.methods.variance.base import VarianceEstimator
from simstudy.methods.variance.bootstrap import Bootstrap
from simstudy.methods.variance.linearised import Linearised
from simstudy.methods.variance.naive import Naive
from simstudy.methods.variance.pseudo_population import PseudoPopulation
from simstudy.methods.variance.suitability import judge
from simstudy.survey.estimands import Quantile


class Auto(VarianceEstimator):
    """A valid estimator and interval for the method and the estimand, under any design.

    It is the first that suits of: naive, linearised, the bootstrap with its nonresponse variance, and the
    pseudo-population bootstrap. A footnote says which.
    """

    kind = "auto"

    interval: Literal["normal", "t"] | None = Field(
        default=None, description='"normal" or "t"; by default t, and Woodruff\'s for a quantile where it can be'
    )
    replicates: int = Field(default=200, ge=2, le=1_000_000, description="where it takes a bootstrap")

    def chosen_for(self, situation: Situation) -> VarianceEstimator:
        """The estimator itself where none is valid, which `judge` refuses."""
        for candidate in self._candidates[isinstance(situation.estimand, Quantile)]:
            if judge(candidate, situation).valid:
                return candidate
        return self

    @cached_property
    def _candidates(self) -> dict[bool, list[VarianceEstimator]]:
        """For a quantile, and for other estimands."""
        interval = self.interval or "t"
        resampling = [
            Bootstrap(interval=interval, replicates=self.replicates, nonresponse_variance=True),
            PseudoPopulation(interval=interval, replicates=self.replicates),
        ]
        return {
            quantile: [Naive(interval=closed), Linearised(interval=closed, corrected=True), *resampling]
            for quantile, closed in [(True, self.interval), (False, interval)]
        }


def describe_choice(estimator: VarianceEstimator) -> str:
    words = estimator.kind
    if isinstance(estimator, Linearised):
        words += " with corrected = true"
    elif isinstance(estimator, Bootstrap):
        words += " with nonresponse_variance = true"
    interval = f"a {estimator.interval} interval" if estimator.interval else "Woodruff's interval"
    return f"{words}, and {interval}"
