"""Counts and ranks within each replicate."""

from functools import lru_cache

import numpy as np

from simstudy.kernels.compile import kernel

LARGEST = np.finfo(float).max
MAX_KEPT_TABLE = 4096  # units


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
def _twice_ranks(values: np.ndarray, order: np.ndarray, counts: np.ndarray) -> np.ndarray:
    twice = np.empty(values.shape, np.int32)
    for r in range(len(values)):
        first, count = 0, counts[r]
        twice[r] = count
        for k in range(1, count + 1):
            if k < count:
                value = values[r, np.uint64(order[r, k])]
                if not value - values[r, np.uint64(order[r, k - 1])] > 1e-9 * abs(value):
                    continue
            for tied in range(first, k):
                twice[r, np.uint64(order[r, tied])] = first + k
            first = k
    return twice


def _ranked(values: np.ndarray, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Twice each unit's mean rank, which starts at a half; and each row's count."""
    ranked, counts = _absent_last(np.ascontiguousarray(values), present), count_rows(present)
    return _twice_ranks(ranked, np.argsort(ranked, axis=1), counts), counts


def mean_rank_shares(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each unit's rank as a share between 0 and 1; a half for padding. Values equal but for rounding are tied."""
    twice, counts = _ranked(values, present)
    return np.where(present, twice / 2 / counts[:, None], 0.5)


def normal_scores(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The normal quantiles at `mean_rank_shares`."""
    twice, counts = _ranked(values, present)
    table = _scores_of if values.shape[1] <= MAX_KEPT_TABLE else _scores_of.__wrapped__
    scores = np.empty(values.shape)
    for r, count in enumerate(counts.tolist()):
        table(count).take(twice[r], out=scores[r], mode="clip")
    return scores


@lru_cache(256)
def _scores_of(count: int) -> np.ndarray:
    from scipy.special import ndtri

    return ndtri(np.arange(2 * count + 1) / 2 / count) if count else np.zeros(1)
