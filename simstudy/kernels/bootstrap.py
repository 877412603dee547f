"""The counts of a bootstrap, and sums under the factors that they give."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel

ROWS_WORTH_SAVING = 12  # For fewer rows' worth of zeros, it does not pay to rearrange the units.


@inlined
def _mix(state: np.uint64) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def bootstrap_counts(order: np.ndarray, sizes: np.ndarray, units: int, seeds: np.ndarray) -> np.ndarray:
    """How often each unit comes up in n − 1 draws from its stratum of n: (sets, units).

    `order` lists the units stratum by stratum, and the others get 0. Each set's draws follow from its own
    seed, because a call to NumPy's generator would cost more than all the rest. A byte holds a count,
    whose chance of passing 255 is below 1e-500.
    """
    half, low_half = np.uint64(32), np.uint64(2**32 - 1)
    counts, drawn = np.zeros((len(seeds), units), np.uint8), np.empty(len(order) + 1, np.uint32)
    in_place = (order == np.arange(len(order))).all()
    for s in range(len(seeds)):
        start, state = np.uint64(0), seeds[s]
        for h in range(len(sizes)):
            size = np.uint64(np.uint32(sizes[h]))
            for pair in range(sizes[h] // 2):
                state += np.uint64(0x9E3779B97F4A7C15)
                bits = _mix(state)
                drawn[2 * pair] = start + ((bits >> half) * size >> half)
                drawn[2 * pair + 1] = start + ((bits & low_half) * size >> half)
            for k in range(sizes[h] - 1):
                counts[s, np.uint64(drawn[k] if in_place else order[drawn[k]])] += 1
            start += size
    return counts


@kernel
def _by_pattern(products: np.ndarray) -> np.ndarray:
    """An order in which units that have their zeros in the same rows are together."""
    rows, units = products.shape
    patterns = np.zeros(units, np.uint64)
    for j in range(rows):
        mark = _mix(np.uint64(j + 1))
        for i in range(units):
            patterns[i] += mark if products[j, i] != 0 else np.uint64(0)
    return np.argsort(patterns, kind="mergesort").astype(np.uint32)


@kernel
def _spans(products: np.ndarray, order: np.ndarray) -> np.ndarray:
    """For each row, the positions in that order outside which it is 0."""
    spans = np.empty((len(products), 2), np.int64)
    for j in range(len(products)):
        low, high = 0, len(order)
        while high and products[j, order[high - 1]] == 0:
            high -= 1
        while low < high and products[j, order[low]] == 0:
            low += 1
        spans[j, 0], spans[j, 1] = low, high
    return spans


@kernel
def sums_under_counts(products: np.ndarray, counts: np.ndarray, base: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """products @ (base + gain × counts).T, without most of the zeros that classes, domains and nonresponse leave.

    A pass takes three rows and three sets. Past the end, the last is repeated.
    """
    (rows, units), sets = products.shape, len(counts)
    rearranged = np.count_nonzero(products) < (rows - ROWS_WORTH_SAVING) * units
    order = _by_pattern(products) if rearranged else np.arange(units).astype(np.uint32)
    spans = _spans(products, order)
    row_order = np.argsort(spans[:, 0] * (units + 1) + spans[:, 1], kind="mergesort")
    padded = -(-units // 4) * 4
    scaled, constants = np.zeros((rows, padded)), np.zeros(rows)
    for j in range(rows):
        for i in range(units):
            scaled[j, i] = products[j, order[i]] * gain[order[i]]
        total = 0.0
        for i in range(units):
            total += products[j, i] * base[i]
        constants[j] = total
    sums, own, as_float = np.empty((rows, sets)), np.zeros((3, padded)), np.arange(256.0)
    for s in range(0, sets, 3):
        t, u = min(s + 1, sets - 1), min(s + 2, sets - 1)
        if rearranged:
            for i in range(units):
                x, y, z = as_float[counts[s, order[i]]], as_float[counts[t, order[i]]], as_float[counts[u, order[i]]]
                own[0, i], own[1, i], own[2, i] = x, y, z
        else:
            for i in range(units):
                own[0, i], own[1, i], own[2, i] = counts[s, i], counts[t, i], counts[u, i]
        for first in range(0, rows, 3):
            j, k, m = row_order[first], row_order[min(first + 1, rows - 1)], row_order[min(first + 2, rows - 1)]
            low, high = spans[j, 0] // 4 * 4, -(-max(spans[j, 1], spans[k, 1], spans[m, 1]) // 4) * 4
            js = jt = ju = ks = kt = ku = ms = mt = mu = 0.0
            for i in range(np.uint64(low), np.uint64(high)):
                x, y, z = own[0, i], own[1, i], own[2, i]
                a, b, c = scaled[j, i], scaled[k, i], scaled[m, i]
                js, jt, ju = js + a * x, jt + a * y, ju + a * z
                ks, kt, ku = ks + b * x, kt + b * y, ku + b * z
                ms, mt, mu = ms + c * x, mt + c * y, mu + c * z
            sums[j, s], sums[j, t], sums[j, u] = js, jt, ju
            sums[k, s], sums[k, t], sums[k, u] = ks, kt, ku
            sums[m, s], sums[m, t], sums[m, u] = ms, mt, mu
    for j in range(rows):
        for s in range(sets):
            sums[j, s] += constants[j]
    return sums
