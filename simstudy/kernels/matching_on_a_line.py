"""What `nearest_donors` does, for one coordinate and no classes: the inner loop of chained equations."""

import numpy as np

from simstudy.kernels.compile import kernel


def matched_values(
    y: np.ndarray,
    of_donors: np.ndarray,
    of_recipients: np.ndarray,
    gives: np.ndarray,
    takes: np.ndarray,
    neighbours: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """y, in which each unit that `takes` has the value of one of the nearest that `gives`. Ties are equally likely.

    A unit's number replaces the last bits of its prediction, since sorting values is three times as fast as
    finding their order. Predictions that differ in those bits alone count as tied.
    """
    units = y.shape[1]
    number_bits = (1 << units.bit_length()) - 1
    keys = np.ascontiguousarray(of_donors).view(np.int64) & ~number_bits | np.arange(units)
    keys.view(float).sort(axis=1)
    return _match(y, keys, number_bits, of_donors, of_recipients, gives, takes, neighbours, rng)


@kernel
def _match(
    y: np.ndarray,
    keys: np.ndarray,
    number_bits: int,
    of_donors: np.ndarray,
    of_recipients: np.ndarray,
    gives: np.ndarray,
    takes: np.ndarray,
    neighbours: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The loops over the recipients are innermost, so that they do not wait for each other."""
    replicates, units = y.shape
    values = y.copy()
    points, pool = np.empty(units + 2), np.empty(units + 2, np.int64)  # the donors in order, from position 1
    recipients, below = np.empty(units + 1, np.int64), np.empty(units, np.int64)
    targets, places = np.empty(units), np.empty(units)
    for r in range(replicates):
        size = count = 0
        for i in range(units):
            unit = min(keys[r, i] & number_bits, units - 1)
            pool[size + 1], points[size + 1] = keys[r, i], of_donors[r, unit]
            size += gives[r, unit]
            recipients[count] = i
            count += takes[r, i]
        if size == 0:
            continue
        points[0], points[size + 1] = -np.inf, np.inf
        for k in range(count):
            targets[k], below[k] = of_recipients[r, recipients[k]], 0
            places[k] = rng.random() * min(neighbours, size)
        left = size + 1
        while left > 1:
            half = left // 2
            for k in range(count):
                below[k] += half * (points[np.uint64(below[k] + half)] < targets[k])
            left -= half
        # After s steps the s nearest donors are those above position `below`. One more step finds the chosen one.
        for step in range(min(neighbours, size)):
            for k in range(count):
                low, high = np.uint64(below[k]), np.uint64(min(below[k] + step + 1, size + 1))
                below[k] -= (step < int(places[k])) & (targets[k] - points[low] < points[high] - targets[k])
        for k in range(count):
            lower, upper = below[k], min(below[k] + int(places[k]) + 1, size + 1)
            taken = lower if targets[k] - points[lower] < points[upper] - targets[k] else upper
            first = last = taken = min(max(taken, 1), size)
            while first > 1 and pool[first - 1] | number_bits == pool[taken] | number_bits:
                first -= 1
            while last < size and pool[last + 1] | number_bits == pool[taken] | number_bits:
                last += 1
            tied = first + int((places[k] - int(places[k])) * (last + 1 - first))
            values[r, recipients[k]] = y[r, min(pool[tied] & number_bits, units - 1)]
    return values
