"""Means and covariances that merge, and the delta method on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

Z = 1.959963984540054
ROUNDING = 1e-9  # An error below this share of its value is rounding alone.
CANCELLED = 1e-13  # So is a variance below this share of the terms that cancel in it.


@dataclass
class Measured:
    """One measure of each cell."""

    value: np.ndarray
    error: np.ndarray  # its Monte Carlo standard error
    count: np.ndarray  # of the replicates that it rests on
    quotient: "Quotient | None" = None


@dataclass
class Quotient:
    """A measure as a function of two unbiased estimates, which several populations pool before it is taken."""

    top: np.ndarray
    bottom: np.ndarray
    function: Callable[[np.ndarray], np.ndarray]


@dataclass
class Moments:
    """For each cell, the mean and the centred products of a few features over its valid replicates.

    The first two features are a value less `shift`, and the square of that. Squaring about a typical
    value keeps a large mean from swamping the variance.
    """

    count: np.ndarray
    mean: np.ndarray  # (features, cells)
    products: np.ndarray  # (features, features, cells)
    shift: np.ndarray | None = None

    @classmethod
    def of(cls, features: Sequence[np.ndarray], valid: np.ndarray, shift: np.ndarray | None = None) -> "Moments":
        """From arrays of (cells, replicates)."""
        values, count = np.stack(features, axis=1, dtype=float), np.count_nonzero(valid, axis=1)
        gaps = np.nonzero(~valid) if count.sum() < valid.size else None
        if gaps:
            values[gaps[0], :, gaps[1]] = 0.0
        mean = values.sum(axis=2) / np.maximum(count, 1)[:, None]
        values -= mean[:, :, None]
        if gaps:
            values[gaps[0], :, gaps[1]] = 0.0
        products = np.empty((len(features), len(features), len(count)))
        for j, k in zip(*np.tril_indices(len(features)), strict=True):
            products[j, k] = products[k, j] = np.einsum("cr,cr->c", values[:, j], values[:, k])
        return cls(1.0 * count, mean.T, products, shift)

    def _about(self, shift: np.ndarray | None) -> "Moments":
        if shift is None or self.shift is None:
            return self
        step, mean, products = self.shift - shift, self.mean.copy(), self.products.copy()
        mean[1] += step * (2 * mean[0] + step)
        mean[0] += step
        products[1] += 2 * step * products[0]
        products[:, 1] += 2 * step * products[:, 0]
        return Moments(self.count, mean, products, shift)

    def __add__(self, other: "Moments") -> "Moments":
        """The pairwise update of Chan, Golub and LeVeque."""
        shift = None if self.shift is None or other.shift is None else np.where(self.count, self.shift, other.shift)
        first, second, count = self._about(shift), other._about(shift), self.count + other.count
        step, share = second.mean - first.mean, second.count / np.maximum(count, 1)
        products = first.products + second.products + step[:, None] * step * first.count * share
        return Moments(count, first.mean + step * share, products, shift)

    def joined(self, other: "Moments") -> "Moments":
        """These moments, with the leading features replaced by those of an independent run."""
        mean, products, k = self.mean.copy(), self.products.copy(), len(other.mean)
        products[:k] = products[:, :k] = 0.0
        scale = self.count * (self.count - 1) / np.maximum(other.count * (other.count - 1), 1)
        mean[:k], products[:k, :k] = other.mean, other.products * scale
        return Moments(self.count, mean, products, other.shift)

    def measure(self, function: Callable[..., np.ndarray]) -> Measured:
        """A smooth function of the means, and its standard error. A complex step gives the exact gradient."""
        with np.errstate(all="ignore"):
            value = function(*self.mean)
            steps = 1e-60j * np.eye(len(self.mean))[:, :, None]
            gradient = np.array([function(*(self.mean + step)).imag * 1e60 for step in steps])
            total = np.einsum("jc,jkc,kc->c", gradient, self.products, gradient)
            # The root of what rounding leaves would be far more than rounding, as in the RE of equal methods.
            terms = np.einsum("jc,jkc,kc->c", np.abs(gradient), np.abs(self.products), np.abs(gradient))
            variance = np.where(total / terms < CANCELLED, 0.0, total) / (self.count * (self.count - 1))
        value = np.where((self.count > 0) & np.isfinite(value), value, np.nan)
        error = np.where((self.count > 1) & np.isfinite(value), np.sqrt(np.maximum(variance, 0)), np.nan)
        return Measured(value, error, self.count)
