"""Selecting units, gathering their values, and the variance of a total over them."""

import numpy as np

from simstudy.kernels.compile import kernel


@kernel
def floyd(uniforms: np.ndarray, start: np.ndarray, top: np.ndarray, size: int) -> np.ndarray:
    """Simple random samples without replacement within groups, by Floyd's algorithm.

    The kth of n slots for a group of N units that begins at `start` has top = N − n + k.
    A slot with a negative top is padding, and gets unit 0.
    """
    chosen = np.zeros(uniforms.shape, np.int64)
    taken = np.zeros(size, np.bool_)
    for r in range(len(chosen)):
        for i in range(uniforms.shape[1]):
            if top[r, i] >= 0:
                unit = start[r, i] + int(uniforms[r, i] * (top[r, i] + 1))
                if taken[unit]:
                    unit = start[r, i] + top[r, i]
                taken[unit] = True
                chosen[r, i] = unit
        for i in range(uniforms.shape[1]):
            taken[chosen[r, i]] = False
    return chosen


@kernel
def random_systematic(probabilities: np.ndarray, size: int, replicates: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic samples from a list in random order. `probabilities` are below 1 and add up to size."""
    count = len(probabilities)
    chosen = np.empty((replicates, size), np.int64)
    order = np.arange(count)
    for r in range(replicates):
        start, passed, found = rng.random(), 0.0, 0
        for i in range(count):
            j = i + int(rng.random() * (count - i))
            order[i], order[j] = order[j], order[i]
            passed += probabilities[order[i]]
            # The second condition guards against rounding in the running sum.
            if found < size and (passed > start + found or count - i == size - found):
                chosen[r, found] = order[i]
                found += 1
    return chosen


@kernel
def gather(matrix: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A population's (terms, units) matrix for each sample: (replicates, terms, units)."""
    gathered = np.empty((len(units), len(matrix), units.shape[1]))
    for r in range(len(units)):
        for j in range(len(matrix)):
            for i in range(units.shape[1]):
                gathered[r, j, i] = matrix[j, np.uint64(units[r, i])]
    return gathered


@kernel
def group_sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Sums by group within each replicate: (replicates, count)."""
    sums = np.zeros((len(values), count))
    for r in range(len(values)):
        for i in range(values.shape[1]):
            sums[r, groups[r, i]] += values[r, i]
    return sums


@kernel
def centred_squares(totals: np.ndarray, coefficients: np.ndarray, strata: np.ndarray, count: int) -> np.ndarray:
    """Σ c (t − t̄)² for each replicate, where t̄ is the c-weighted mean of t in the stratum."""
    result = np.zeros(len(totals))
    mass, mean = np.empty(count), np.empty(count)
    for r in range(len(totals)):
        mass[:] = 0.0
        mean[:] = 0.0
        for i in range(totals.shape[1]):
            mass[strata[r, i]] += coefficients[r, i]
            mean[strata[r, i]] += coefficients[r, i] * totals[r, i]
        for h in range(count):
            mean[h] = mean[h] / mass[h] if mass[h] > 0 else 0.0
        total = 0.0
        for i in range(totals.shape[1]):
            total += coefficients[r, i] * (totals[r, i] - mean[strata[r, i]]) ** 2
        result[r] = total
    return result


@kernel
def bootstrap_counts(
    order: np.ndarray, sizes: np.ndarray, width: int, replicates: int, rng: np.random.Generator
) -> np.ndarray:
    """n/(n − 1) times how often each unit comes up in n − 1 draws from its stratum; 1 for units not in `order`.

    `order` lists the units stratum by stratum. One uniform gives several draws, using 31 of its 53 bits at most.
    """
    counts = np.ones((replicates, width))
    hits = np.empty(len(order), np.int32)
    for r in range(replicates):
        hits[:] = 0
        start, uniform, used = 0, 0.0, np.inf
        for size in sizes:
            for _ in range(size - 1):
                used *= size
                if used > 2.0**31:
                    uniform, used = rng.random(), 1.0 * size
                pick = min(int(uniform * size), size - 1)
                uniform = uniform * size - pick
                hits[np.uint64(start + pick)] += 1
            gain = size / max(size - 1, 1)
            for k in range(start, start + size):
                counts[r, np.uint64(order[np.uint64(k)])] = hits[np.uint64(k)] * gain
            start += size
    return counts
