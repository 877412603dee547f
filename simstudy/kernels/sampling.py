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
                unit = np.uint64(start[r, i] + int(uniforms[r, i] * (top[r, i] + 1)))
                if taken[unit]:
                    unit = np.uint64(start[r, i] + top[r, i])
                taken[unit] = True
                chosen[r, i] = unit
        for i in range(uniforms.shape[1]):
            taken[np.uint64(chosen[r, i])] = False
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
    for j in range(len(matrix)):  # One term of a large population fits in the cache, where all may not.
        for r in range(len(units)):
            for i in range(units.shape[1]):
                gathered[r, j, i] = matrix[j, np.uint64(units[r, i])]
    return gathered


@kernel
def group_sums(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """Sums by group within each replicate: (replicates, count)."""
    sums = np.zeros((len(values), count))
    for r in range(len(values)):
        if count == 1:
            total = 0.0
            for i in range(values.shape[1]):
                total += values[r, i]
            sums[r, 0] = total
        else:
            for i in range(values.shape[1]):
                sums[r, np.uint64(groups[r, i])] += values[r, i]
    return sums


@kernel
def share_out(needed: np.ndarray, offered: np.ndarray, groups: np.ndarray, count: int, shares: np.ndarray) -> bool:
    """Adds each group's need over its offer to its units' `shares`, and takes it from `needed`. Whether any is left."""
    sums, left = np.empty((count, 2)), False
    for r in range(len(groups)):
        if count == 1:
            need = offer = 0.0
            for i in range(groups.shape[1]):
                need, offer = need + needed[r, i], offer + offered[r, i]
            sums[0, 0], sums[0, 1] = need, offer
        else:
            sums[:] = 0.0
            for i in range(groups.shape[1]):
                sums[np.uint64(groups[r, i]), 0] += needed[r, i]
                sums[np.uint64(groups[r, i]), 1] += offered[r, i]
        for k in range(count):
            unmet = sums[k, 1] == 0
            sums[k, 0], sums[k, 1] = 0.0 if unmet else sums[k, 0] / sums[k, 1], unmet
        for i in range(groups.shape[1]):
            own = np.uint64(groups[r, i] if count > 1 else 0)
            shares[r, i] += sums[own, 0]
            needed[r, i] *= sums[own, 1]
            left |= needed[r, i] != 0
    return left


@kernel
def first_of_groups(groups: np.ndarray, count: int, counted: np.ndarray) -> np.ndarray:
    """For each unit that is `counted`, the position of the first such unit of its group; for the others, their own."""
    firsts, seen = np.empty(groups.shape, np.int64), np.full(count, -1)
    for r in range(len(groups)):
        for i in range(groups.shape[1]):
            if counted[r, i] and seen[groups[r, i]] < 0:
                seen[groups[r, i]] = i
            firsts[r, i] = seen[groups[r, i]] if counted[r, i] else i
        for i in range(groups.shape[1]):
            seen[groups[r, i]] = -1
    return firsts


@kernel
def spread(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each unit's entry of its replicate's row of `values`: `take_along_axis`, several times faster."""
    result = np.empty(groups.shape, values.dtype)
    for r in range(len(groups)):
        for i in range(groups.shape[1]):
            result[r, i] = values[r, np.uint64(groups[r, i])]
    return result


@kernel
def select(mask: np.ndarray, chosen: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """`np.where` for floats, without the branch that a random mask makes slow."""
    result = np.empty(mask.shape)
    for r in range(len(mask)):
        for i in range(mask.shape[1]):
            a, b = chosen[r, i], otherwise[r, i]
            result[r, i] = a if mask[r, i] else b
    return result


@kernel
def masked(mask: np.ndarray, values: np.ndarray, fill: float) -> np.ndarray:
    result = np.empty(mask.shape)
    for r in range(len(mask)):
        for i in range(mask.shape[1]):
            value = values[r, i]
            result[r, i] = value if mask[r, i] else fill
    return result


@kernel
def product_or_zero(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two flat arrays. It is 0 where either is, even if the other is not a number."""
    result = np.empty(len(first))
    for i in range(len(first)):
        a, b = first[i], second[i]
        result[i] = a * b if (a != 0) & (b != 0) else 0.0
    return result


@kernel
def spread_of_nonzero(values: np.ndarray) -> np.ndarray:
    """Of each row's values that are not 0: their mean, their sum of squares about it, and their count."""
    result = np.empty((3, len(values)))
    for r in range(len(values)):
        total = count = squares = 0.0
        for i in range(values.shape[1]):
            total, count = total + values[r, i], count + (values[r, i] != 0)
        for i in range(values.shape[1]):
            squares += (values[r, i] != 0) * (values[r, i] - total / count) ** 2
        result[0, r], result[1, r], result[2, r] = total / count, squares, count
    return result


@kernel
def centred_squares(totals: np.ndarray, coefficients: np.ndarray, strata: np.ndarray, count: int) -> np.ndarray:
    """Σ c (t − t̄)² for each replicate, where t̄ is the c-weighted mean of t in the stratum."""
    result = np.zeros(len(totals))
    mass, mean = np.empty(count), np.empty(count)
    for r in range(len(totals)):
        if count == 1:
            whole = centre = total = 0.0
            for i in range(totals.shape[1]):
                whole, centre = whole + coefficients[r, i], centre + coefficients[r, i] * totals[r, i]
            centre = centre / whole if whole > 0 else 0.0
            for i in range(totals.shape[1]):
                total += coefficients[r, i] * (totals[r, i] - centre) ** 2
            result[r] = total
            continue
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
