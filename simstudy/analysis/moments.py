"""Streaming means and covariances, and the delta method on them."""

from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np


class Moments:
    """For each cell, the mean and covariance of a few features over its valid replicates."""

    def __init__(self, cells: int, features: int) -> None:
        self.count = np.zeros(cells)
        self.mean = np.zeros((features, cells))
        self.products = np.zeros((features, features, cells))

    def add(self, features: Sequence[np.ndarray], valid: np.ndarray) -> None:
        """Merge (cells, replicates) arrays, by the pairwise update of Chan, Golub and LeVeque."""
        values, count = np.array(features, float), valid.sum(axis=1)
        values[:, ~valid] = 0.0
        mean = values.sum(axis=2) / np.maximum(count, 1)
        values -= mean[:, :, None]
        values[:, ~valid] = 0.0
        step, share = mean - self.mean, count / np.maximum(self.count + count, 1)
        self.products += np.einsum("jcr,kcr->jkc", values, values) + step[:, None] * step * self.count * share
        self.mean += step * share
        self.count += count

    def joined(self, other: "Moments") -> "Moments":
        """These moments, with the leading features replaced by those of an independent run."""
        result, k = deepcopy(self), len(other.mean)
        result.products[:k] = result.products[:, :k] = 0.0
        scale = self.count * (self.count - 1) / np.maximum(other.count * (other.count - 1), 1)
        result.mean[:k], result.products[:k, :k] = other.mean, other.products * scale
        return result

    def measure(self, function: Callable[..., np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A smooth function of the means, and its standard error. A complex step gives the exact gradient."""
        with np.errstate(all="ignore"):
            value = function(*self.mean)
            steps = 1e-60j * np.eye(len(self.mean))[:, :, None]
            gradient = np.array([function(*(self.mean + step)).imag * 1e60 for step in steps])
            variance = np.einsum("jc,jkc,kc->c", gradient, self.products, gradient) / (self.count * (self.count - 1))
        value = np.where((self.count > 0) & np.isfinite(value), value, np.nan)
        return value, np.where((self.count > 1) & np.isfinite(value), np.sqrt(np.maximum(variance, 0)), np.nan)
