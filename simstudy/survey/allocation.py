"""Sharing a sample size among strata or units."""

import numpy as np


def proportional_shares(measure: np.ndarray, total: float, least: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Shares that add up to `total` and are proportional to `measure` wherever the bounds allow."""
    measure = np.maximum(measure / max(measure.max(), 1e-300), 1e-12)
    low, high = 0.0, float((most / measure).max())
    for _ in range(120):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(middle * measure, least, most).sum() < total else (low, middle)
    return np.clip(high * measure, least, most)


def allocate(measure: np.ndarray, total: int, available: np.ndarray) -> np.ndarray:
    """Whole sample sizes by largest remainder: at least 2 a stratum, and no more than it holds."""
    shares = proportional_shares(measure, total, np.minimum(available, 2), available)
    sizes = np.floor(shares + 1e-9).astype(np.int64)
    sizes[np.argsort(sizes - shares, kind="stable")[: total - sizes.sum()]] += 1
    return sizes


def inclusion_probabilities(measure: np.ndarray, size: int) -> np.ndarray:
    """Proportional to `measure` and adding up to `size`. Units that would pass 1 get exactly 1."""
    probabilities = np.ones(len(measure))
    certain = np.zeros(len(measure), bool)
    while not certain.all():
        rest = ~certain
        probabilities[rest] = (size - certain.sum()) * measure[rest] / measure[rest].sum()
        over = rest & (probabilities > 1 - 1e-12)
        if not over.any():
            break
        certain |= over
        probabilities[over] = 1.0
    return probabilities
