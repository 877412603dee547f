"""Counts and ranks within each replicate."""

import numpy as np

from simstudy.kernels.compile import kernel


@kernel
def count_rows(mask: np.ndarray) -> np.ndarray:
    """`mask.sum(axis=1)`, several times faster."""
    counts = np.empty(len(mask), np.int32)
    for r in range(len(mask)):
        count = 0
        for i in range(mask.shape[1]):
            count += mask[r, i]
        counts[r] = count
    return counts


@kernel
def mean_ranks(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """From 0.5 up, where `order` sorts each row. Values that are equal but for rounding share their mean rank."""
    ranks, units = np.empty(values.shape), values.shape[1]
    for r in range(len(values)):
        first = 0
        for k in range(1, units + 1):
            if k < units:
                value = values[r, order[r, k]]
                if not value - values[r, order[r, k - 1]] > (1e-9 * abs(value) if value < np.inf else 0.0):
                    continue
            for tied in range(first, k):
                ranks[r, order[r, tied]] = (first + k) / 2
            first = k
    return ranks
