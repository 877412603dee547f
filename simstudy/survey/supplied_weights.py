"""The replicate weights that come with a public-use file."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

BATCH_VALUES = 2**20


@dataclass(eq=False)
class SuppliedWeights:
    """The variance is Σ coefficient × (a set's estimate − the full estimate)², as with R survey's `mse = TRUE`."""

    factors: np.ndarray  # (sets, units), on the full weights
    coefficients: np.ndarray
    whole_design: bool  # no strata or clusters are declared, so they are all that is known of the design

    @property
    def like_jackknife(self) -> bool:
        """Whether a set moves the estimate by under a third of its SE. Half-samples and bootstraps move it by one."""
        return bool(self.coefficients.sum() > 9)

    def batches(self) -> Iterator[slice]:
        step = max(1, BATCH_VALUES // self.factors.shape[1])
        return (slice(start, start + step) for start in range(0, len(self.factors), step))

    def variance_of_sum(self, weighted: np.ndarray) -> np.ndarray:
        return (weighted @ self.factors.T - weighted.sum(axis=1, keepdims=True)) ** 2 @ self.coefficients

    def variance_of(self, estimates: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """From a function of rows of factors. The sets that have no estimate are left out, and the others scaled up."""
        full = estimates(np.ones((1, self.factors.shape[1])))
        squares = (np.concatenate([estimates(self.factors[batch]) for batch in self.batches()]) - full) ** 2
        usable = np.isfinite(squares)
        return np.array(
            [self.coefficients[usable] @ squares[usable] * self.coefficients.sum() / (usable @ self.coefficients)]
        )

    def diagonal(self) -> np.ndarray:
        return sum(self.coefficients[batch] @ (self.factors[batch] - 1) ** 2 for batch in self.batches()) + np.zeros(1)

    def degrees_of_freedom(self, inside: np.ndarray) -> int:
        """As in R survey: their rank among these units, less one."""
        factors = self.factors if inside.all() else self.factors[:, inside]
        return int(np.linalg.matrix_rank(factors @ factors.T, rtol=1e-10, hermitian=True)) - 1
