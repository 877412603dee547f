"""Units grouped into classes, and least squares within them."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.kernels.least_squares import normal_matrices, project
from simstudy.kernels.sampling import group_sums, spread
from simstudy.survey.sample import Sample


class Projection(NamedTuple):
    values: np.ndarray
    failure: np.ndarray


@dataclass
class Grouping:
    codes: np.ndarray
    count: int
    failure: np.ndarray | int = 0
    facts: dict[str, np.ndarray] = field(default_factory=dict)
    score: Any = None  # the ResponseEquations of a fitted probability that the classes were cut from
    prediction: Any = None  # or the Score of a prediction

    @classmethod
    def single(cls, shape: tuple[int, ...]) -> "Grouping":
        return cls(np.zeros(shape, np.int64), 1)

    def crossed(self, other: "Grouping") -> "Grouping":
        """Where that would give more classes than units, they are numbered anew in each replicate."""
        if other.count == 1:
            return Grouping(self.codes, self.count)
        codes = self.codes * other.count + other.codes
        count = self.count * other.count
        if count <= codes.shape[1]:
            return Grouping(codes, count)
        order = np.argsort(codes, axis=1)
        starts_class = np.diff(np.take_along_axis(codes, order, 1), axis=1, prepend=-1) != 0
        np.put_along_axis(codes, order, starts_class.cumsum(axis=1) - 1, 1)
        return Grouping(codes, int(codes.max()) + 1)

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

    def ranks(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of the weighted fit in each class, which may lack some of the model's categories."""
        return normal_matrices(x, weights, self.codes, self.count)[1]

    def project(
        self, x: np.ndarray, weights: np.ndarray, right: np.ndarray, needed: np.ndarray | None = None
    ) -> Projection:
        """x' (Σ weights x x')⁻¹ Σ right x within classes. It fails where that leaves a `needed` unit undetermined."""
        needed = np.zeros(weights.shape, bool) if needed is None else needed
        return Projection(*project(x, weights, right, needed, self.codes, self.count))


def one_class(sample: Sample) -> Grouping:
    return sample.shared("one class", lambda: Grouping.single(sample.weights.shape))
