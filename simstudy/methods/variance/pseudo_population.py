"""The bootstrap that samples again, without replacement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.methods.completed import Completed
from simstudy.methods.variance.base import NORMAL_OR_WOODRUFF, Variance
from simstudy.methods.variance.copying import ByWholeUnits
from simstudy.methods.variance.resampling import NONRESPONSE_VARIANCE
from simstudy.methods.variance.woodruff import share_below, woodruff
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.stages import Draw
from simstudy.survey.whole_units import Copies, drawn_from_pseudo_population

SAMPLES_EACH = 20  # from one pseudo-population


class PseudoPopulation(ByWholeUnits):
    """The sample is copied up to the population's size, and sampled again by the same design.

    Each copy keeps its response, and every bootstrap sample is treated by the whole method. It needs neither
    smoothness nor weights, so it serves large sampling fractions, quantiles, trees and plug-ins. The nonresponse
    variance is added unless `nonresponse_variance = false`.
    """

    kind = "pseudo_population"

    interval: Literal["normal", "t"] | None = Field(default=None, description=NORMAL_OR_WOODRUFF)  # type: ignore[assignment]
    nonresponse_variance: bool = Field(default=True, description=NONRESPONSE_VARIANCE)

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        """For Woodruff's limits it is the distribution function at a quantile that is resampled."""
        variances = {
            estimand.key: self._by_woodruff(completed, estimand, level)
            for estimand in estimands
            if isinstance(estimand, Quantile) and self.interval is None
        }
        others = [estimand for estimand in estimands if estimand.key not in variances]
        variances |= zip(
            (estimand.key for estimand in others), super().estimate_all(completed, others, level), strict=True
        )
        return [variances[estimand.key] for estimand in estimands]

    def _by_woodruff(self, completed: Completed, quantile: Quantile, level: float) -> Variance:
        at_quantile, share = share_below(completed, quantile)
        (of_share,) = super().estimate_all(at_quantile, [share], level)
        variance = woodruff(completed, quantile, lambda *_: np.maximum(of_share.value, 0), level)
        return replace(variance, failure=of_share.failure, facts=of_share.facts)

    def families(self) -> list[int]:
        count = max(self.replicates // SAMPLES_EACH, 1)
        return [len(family) for family in np.array_split(range(self.replicates), count)]

    def copies(self, draw: Draw, count: int, rng: Generator) -> Copies:
        return drawn_from_pseudo_population(draw, count, rng)
