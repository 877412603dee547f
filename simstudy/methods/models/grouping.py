"""Units grouped into classes, and least squares within them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from simstudy.kernels.least_squares import project
from simstudy.kernels.sampling import group_sums, spread
from simstudy.methods.base import Facts
from simstudy.survey.sample import Sample


class Projection(NamedTuple):
    values: np.ndarray
    failure: np.ndarray


@dataclass
class Grouping:
    codes: np.ndarray
    count: int
    failure: np.ndarray | int = 0
    facts: Facts = field(default_factory=dict)

    @classmethod
    def single(cls, shape: tuple[int, ...]) -> "Grouping":
        return cls(np.zeros(shape, np.int64), 1)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(replicates, classes)."""
        return group_sums(np.ascontiguousarray(values, float), self.codes, self.count)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each unit, the sum over its class."""
        return spread(self.totals(values), self.codes)

    def ratio(self, top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        """For each unit, a ratio of sums over its class; 0 where the denominator is."""
        below = self.totals(bottom)
        return spread(self.totals(top) / np.where(below != 0, below, np.inf), self.codes)

    def project(
        self, x: np.ndarray, weights: np.ndarray, right: np.ndarray, needed: np.ndarray | None = None
    ) -> Projection:
        """x' (Σ weights x x')⁻¹ Σ right x within classes. It fails where that leaves a `needed` unit undetermined."""
        needed = np.zeros(weights.shape, bool) if needed is None else needed
        return Projection(*project(x, weights, right, needed, self.codes, self.count))


def one_class(sample: Sample) -> Grouping:
    return sample.shared("one class", lambda: Grouping.single(sample.weights.shape))
