"""What only some steps can do. A step that can has one of these among its base classes."""

from collections.abc import Iterable, Sequence

import numpy as np

from simstudy.methods.base import Step
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import Sets
from simstudy.survey.sample import Sample


class HasExpectation:
    def expected(self) -> Step:
        """The step without its noise; the step itself if it has none, or cannot leave it out."""
        raise NotImplementedError


class ResamplesQuickly:
    def resample(
        self, sample: Sample, replicate: int, sets: Iterable[Sets], estimands: Sequence[Estimand]
    ) -> np.ndarray | None:
        """One sample's estimates under each set of weights, or None where there is no quick way to them."""
        raise NotImplementedError


class MayIgnoreWeights:
    """Code that does gets repeated rows under resampling."""

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        raise NotImplementedError

    def on_repeated_rows(self) -> Step:
        assert isinstance(self, Step)
        return self


class CorrectsEstimates:
    def correct(self, sample: Sample, estimand: Estimand, weights: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """At the estimation stage."""
        raise NotImplementedError
