"""The bootstrap that samples again, without replacement."""

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.survey.stages import Draw
from simstudy.survey.whole_units import Copies, drawn_from_pseudo_population
from simstudy.variance.resampling.base import NONRESPONSE_VARIANCE, WoodruffByResampling
from simstudy.variance.resampling.copying import ByWholeUnits

SAMPLES_EACH = 20  # from one pseudo-population


class PseudoPopulation(WoodruffByResampling, ByWholeUnits):
    """The sample is copied up to the population's size, and sampled again by the same design.

    Each copy keeps its response, and every bootstrap sample is treated by the whole method. It needs neither
    smoothness nor weights, so it serves large sampling fractions, quantiles, trees and plug-ins. The nonresponse
    variance is added unless `nonresponse_variance = false`.
    """

    kind = "pseudo_population"

    nonresponse_variance: bool = Field(default=True, description=NONRESPONSE_VARIANCE)

    def families(self) -> list[int]:
        count = max(self.replicates // SAMPLES_EACH, 1)
        return [len(family) for family in np.array_split(range(self.replicates), count)]

    def copies(self, draw: Draw, count: int, rng: Generator) -> Copies:
        return drawn_from_pseudo_population(draw, count, rng)
