"""Choosing a variance estimator."""

from collections.abc import Iterator
from typing import Literal

from pydantic import Field

from simstudy.methods.situation import Situation
from simstudy.methods.variance.base import VarianceEstimator
from simstudy.methods.variance.bootstrap import Bootstrap
from simstudy.methods.variance.linearised import Linearised
from simstudy.methods.variance.naive import Naive
from simstudy.methods.variance.pseudo_population import PseudoPopulation
from simstudy.methods.variance.suitability import judge
from simstudy.survey.estimands import Estimand, Quantile


class Auto(VarianceEstimator):
    """A valid estimator and interval for the method and the estimand, under any design.

    It is the first that suits of: naive, linearised, the bootstrap with its nonresponse variance, and the
    pseudo-population bootstrap. A footnote says which.
    """

    kind = "auto"

    interval: Literal["normal", "t"] | None = Field(
        default=None, description='"normal" or "t"; by default t, and Woodruff\'s for a quantile'
    )
    replicates: int = Field(default=200, ge=2, le=1_000_000, description="where it takes a bootstrap")

    def chosen_for(self, situation: Situation) -> VarianceEstimator:
        """The estimator itself where none is valid, which `judge` refuses."""
        return next((one for one in self._candidates(situation.estimand) if judge(one, situation).valid), self)

    def optional_measures(self, estimand: Estimand) -> list[str]:
        return ["df"] if self.interval == "t" or (self.interval is None and estimand.smooth) else []

    def _candidates(self, estimand: Estimand) -> Iterator[VarianceEstimator]:
        symmetric = self.interval or "t"
        interval = self.interval if isinstance(estimand, Quantile) else symmetric
        yield Naive(interval=interval)
        yield Linearised(interval=interval, corrected=True)
        # A plug-in estimand need not be smooth.
        if estimand.smooth and not estimand.python:
            yield Bootstrap(interval=symmetric, replicates=self.replicates, nonresponse_variance=True)
        yield PseudoPopulation(interval=interval, replicates=self.replicates)


def describe_choice(estimator: VarianceEstimator) -> str:
    words = estimator.kind
    if isinstance(estimator, Linearised):
        words += " with corrected = true"
    elif isinstance(estimator, Bootstrap):
        words += " with nonresponse_variance = true"
    interval = f"a {estimator.interval} interval" if estimator.interval else "Woodruff's interval"
    return f"{words}, and {interval}"
