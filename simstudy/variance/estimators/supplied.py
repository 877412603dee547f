"""A public-use file's own replicate weights."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import WeightSets
from simstudy.survey.stages import Draw
from simstudy.variance.resampling.base import WoodruffByResampling
from simstudy.variance.resampling.replicate_weights import ByReplicateWeights


class Supplied(WoodruffByResampling, ByReplicateWeights):
    """For `apply`: the method is redone under each of the sample's own replicate weights.

    Deviations are taken from the full estimate.
    """

    kind = "supplied"
    runs_twice = True

    def weight_sets(self, draw: Draw, rng: Generator) -> Iterator[WeightSets]:
        assert draw.supplied
        for batch in draw.supplied.batches():
            yield WeightSets(draw.supplied.factors[batch], draw.supplied.coefficients[batch])

    def lonely_factor(self, completed: Completed, estimand: Estimand) -> np.ndarray | float:
        return 1.0
