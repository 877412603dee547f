"""The jackknife."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import WeightSets, jackknife_factors
from simstudy.survey.stages import Draw
from simstudy.variance.estimators.base import Variance, domain_degrees
from simstudy.variance.resampling.replicate_weights import ByReplicateWeights


class Jackknife(ByReplicateWeights):
    """The delete-one or, with `groups`, delete-a-group jackknife, centred on the full-sample estimate.

    Where clusters are subsampled it deletes whole clusters, with no finite-population correction. A cluster that
    is taken with certainty is a stratum of its elements.
    """

    kind = "jackknife"

    groups: int | None = Field(default=None, ge=2, description="delete one of this many groups, and not one unit")

    def design(self, draw: Draw) -> Draw:
        return draw.in_one_stage()

    def most_sets(self, draw: Draw) -> int:
        return self.groups or super().most_sets(draw)

    def weight_sets(self, draw: Draw, rng: Generator) -> Iterator[WeightSets]:
        return jackknife_factors(draw, self.groups, rng)

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        variances = super().estimate_all(completed, estimands, level)
        for estimand, variance in zip(estimands, variances, strict=True):
            if self.groups:
                variance.degrees = np.minimum(domain_degrees(completed, estimand), self.groups - 1)
        return variances
