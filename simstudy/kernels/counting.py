"""Counts and ranks within each replicate."""

import numpy as np

from simstudy.kernels.compile import kernel

LARGEST = np.finfo(float).max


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
def _absent_last(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Finite for those that are present, and infinite for the others."""
    result = np.empty(values.shape)
    for r in range(len(values)):
        for i in range(values.shape[1]):
            value = values[r, i]
            finite = min(max(value, -LARGEST), LARGEST) if value == value else 0.0
            result[r, i] = finite if present[r, i] else np.inf
    return result


@kernel
def _shares(values: np.ndarray, order: np.ndarray, counts: np.ndarray) -> np.ndarray:
    shares = np.full(values.shape, 0.5)
    for r in range(len(values)):
        first, count = 0, counts[r]
        for k in range(1, count + 1):
            if k < count:
                value = values[r, np.uint64(order[r, k])]
                if not value - values[r, np.uint64(order[r, k - 1])] > 1e-9 * abs(value):
                    continue
            for tied in range(first, k):
                shares[r, np.uint64(order[r, tied])] = (first + k) / 2 / count
            first = k
    return shares


def mean_rank_shares(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each unit's rank as a share between 0 and 1; a half for padding. Values equal but for rounding are tied."""
    ranked = _absent_last(np.ascontiguousarray(values), present)
    return _shares(ranked, np.argsort(ranked, axis=1), count_rows(present))
