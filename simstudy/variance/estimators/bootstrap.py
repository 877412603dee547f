"""The rescaled bootstrap."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.survey.replicate_weights import Sets, bootstrap_sets
from simstudy.survey.stages import Draw
from simstudy.variance.resampling.base import mean_of_usable
from simstudy.variance.resampling.replicate_weights import ByReplicateWeights


class Bootstrap(ByReplicateWeights):
    """The bootstrap of Rao, Wu and Yue (1992), with the method redone under each set of weights.

    Percentile limits are the order statistics αB and (1 − α)B.
    """

    kind = "bootstrap"
    runs_twice = True

    interval: Literal["normal", "t", "percentile"] = "normal"  # type: ignore[assignment]
    replicates: int = Field(default=200, ge=2, le=1_000_000, description="sets of weights")

    @property
    def sets(self) -> int:
        return self.replicates

    def most_sets(self, draw: Draw) -> int:
        return self.replicates

    def weight_sets(self, draw: Draw, rng: Generator) -> Iterator[Sets]:
        return bootstrap_sets(draw, self.replicates, rng)

    def centre(self, estimates: np.ndarray, full: np.ndarray) -> np.ndarray:
        return mean_of_usable(estimates)
