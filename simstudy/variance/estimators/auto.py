"""Choosing a variance estimator."""

from collections.abc import Iterator
from itertools import chain
from typing import Literal

from pydantic import Field

from simstudy.methods.situation import Situation
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.variance.estimators.base import VarianceEstimator
from simstudy.variance.estimators.bootstrap import Bootstrap
from simstudy.variance.estimators.linearised import Linearised
from simstudy.variance.estimators.naive import Naive
from simstudy.variance.estimators.pseudo_population import PseudoPopulation
from simstudy.variance.estimators.rubin import Rubin
from simstudy.variance.estimators.supplied import Supplied
from simstudy.variance.suitability import judge


class Auto(VarianceEstimator):
    """A valid estimator and interval for the method and the estimand, under any design.

    It is the first that suits of: naive, linearised, the bootstrap with its nonresponse variance, and the
    pseudo-population bootstrap. A sample's own replicate weights come before them all. A footnote says which.
    """

    kind = "auto"

    interval: Literal["normal", "t"] | None = Field(
        default=None, description='"normal" or "t"; by default t, and Woodruff\'s for a quantile'
    )
    replicates: int = Field(default=200, ge=2, le=1_000_000, description="where it takes a bootstrap")

    def chosen_for(self, situation: Situation) -> VarianceEstimator:
        """The estimator itself where none is valid, which `judge` refuses."""
        valid = (one for one in self._candidates(situation.estimand) if judge(one, situation).valid)
        symmetric = self.interval or "t"
        # Replicate weights alone may leave none that is valid. The nearest then stands with its cautions.
        nearest: list[VarianceEstimator] = (
            [Rubin(interval=symmetric), Supplied(interval=symmetric)] if situation.supplied else []
        )
        if situation.method.opaque and not situation.estimand.of_sample:
            nearest.append(PseudoPopulation(interval=symmetric, replicates=self.replicates, nonresponse_variance=False))
        return next(chain(valid, (one for one in nearest if not judge(one, situation).refusal)), self)

    def optional_measures(self, estimand: Estimand) -> list[str]:
        return ["df"] if self.interval == "t" or (self.interval is None and not isinstance(estimand, Quantile)) else []

    def _candidates(self, estimand: Estimand) -> Iterator[VarianceEstimator]:
        symmetric = self.interval or "t"
        interval = self.interval if isinstance(estimand, Quantile) else symmetric
        yield Supplied(interval=interval, nonresponse_variance=True)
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
    elif isinstance(estimator, Bootstrap | Supplied) and estimator.nonresponse_variance:
        words += " with nonresponse_variance = true"
    interval = f"a {estimator.interval} interval" if estimator.interval else "Woodruff's interval"
    return f"{words}, and {interval}"
