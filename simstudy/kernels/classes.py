"""Forming imputation classes from a score, and drawing donors within classes."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel

FEW = 64


@inlined
def _nearest(seeds: np.ndarray, count: int, value: float) -> int:
    """By a binary search that has no branch to mispredict."""
    low, left = 0, count
    while left > 1:
        half = left // 2
        middle = np.uint64(low + half)
        low += half * (value - seeds[middle - np.uint64(1)] > seeds[middle] - value)
        left -= half
    return low


@inlined
def _distance(seeds: np.ndarray, count: int, value: float, first: int, last: int) -> float:
    """From a value beside the sorted seeds first..last to the nearest of the other seeds."""
    below = value - seeds[first - 1] if first > 0 else np.inf
    above = seeds[last + 1] - value if last + 1 < count else np.inf
    return min(below, above)


@inlined
def _place(seeds: np.ndarray, count: int, position: int, value: float) -> int:
    """Overwrite one seed, keep the seeds sorted, and return the lower of the two closest."""
    while position > 0 and seeds[position - 1] > value:
        seeds[position] = seeds[position - 1]
        position -= 1
    while position + 1 < count and seeds[position + 1] < value:
        seeds[position] = seeds[position + 1]
        position += 1
    seeds[position] = value
    closest = 0
    for j in range(count - 1):
        if seeds[j + 1] - seeds[j] < seeds[closest + 1] - seeds[closest]:
            closest = j
    return closest


@kernel
def kmeans(scores: np.ndarray, present: np.ndarray, wanted: int, updates: int) -> np.ndarray:
    """One-dimensional k-means, with classes numbered in score order.

    The seeds start as the first distinct scores. A later score further from all seeds than the two
    closest are from each other replaces the more crowded of those two. Failing that, it replaces its
    nearest seed if it lies further from the other seeds than that seed does. Lloyd updates follow.
    """
    classes = np.zeros(scores.shape, np.int64)
    seeds, sums, sizes = np.empty(wanted), np.empty(wanted), np.empty(wanted)
    for r in range(len(scores)):
        count = pair = 0
        for i in range(scores.shape[1]):
            value = scores[r, i]
            near = _nearest(seeds, count, value)
            if not present[r, i] or (count and seeds[near] == value):
                continue
            if count < wanted:
                count += 1
                pair = _place(seeds, count, count - 1, value)
            elif count > 1 and abs(value - seeds[near]) > seeds[pair + 1] - seeds[pair]:
                low = min(_distance(seeds, count, seeds[pair], pair, pair + 1), abs(value - seeds[pair]))
                high = min(_distance(seeds, count, seeds[pair + 1], pair, pair + 1), abs(value - seeds[pair + 1]))
                pair = _place(seeds, count, pair if low < high else pair + 1, value)
            elif _distance(seeds, count, value, near, near) > _distance(seeds, count, seeds[near], near, near):
                pair = _place(seeds, count, near, value)
        for _ in range(updates + 1):
            sums[:] = 0.0
            sizes[:] = 0.0
            # With few classes, comparing all units with each boundary vectorises, and beats a search.
            classes[r] = 0
            for c in range(count - 1 if count <= FEW else 0):
                low, high = seeds[c], seeds[c + 1]
                for i in range(scores.shape[1]):
                    classes[r, i] += scores[r, i] - low > high - scores[r, i]
            for i in range(scores.shape[1]):
                if count > FEW:
                    classes[r, i] = _nearest(seeds, count, scores[r, i])
                c = classes[r, i]
                if present[r, i]:
                    sums[c] += scores[r, i]
                    sizes[c] += 1
            moved = False
            for c in range(count):
                if sizes[c] and seeds[c] != sums[c] / sizes[c]:
                    seeds[c], moved = sums[c] / sizes[c], True
            if not moved:
                break
    return classes


@kernel
def draw_donors(
    weights: np.ndarray, recipients: np.ndarray, classes: np.ndarray, count: int, uniforms: np.ndarray
) -> np.ndarray:
    """For each recipient, a unit of its class with probability proportional to `weights`."""
    replicates, units = weights.shape
    donors = np.zeros((replicates, units), np.int64)
    order, passed = np.empty(units, np.int64), np.empty(units)
    starts, ends = np.empty(count, np.int64), np.empty(count, np.int64)
    for r in range(replicates):
        ends[:] = 0
        for i in range(units):
            ends[classes[r, i]] += weights[r, i] > 0
        position = 0
        for c in range(count):
            starts[c] = position
            position += ends[c]
            ends[c] = starts[c]
        for i in range(units):
            if weights[r, i] > 0:
                c = classes[r, i]
                order[ends[c]] = i
                passed[ends[c]] = weights[r, i] + (passed[ends[c] - 1] if ends[c] > starts[c] else 0.0)
                ends[c] += 1
        for i in range(units):
            low, high = starts[classes[r, i]], ends[classes[r, i]] - 1
            if recipients[r, i] and low <= high:
                target = uniforms[r, i] * passed[high]
                while low < high:
                    middle = (low + high) // 2
                    low, high = (low, middle) if passed[middle] > target else (middle + 1, high)
                donors[r, i] = order[low]
    return donors
