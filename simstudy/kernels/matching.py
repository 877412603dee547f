"""Nearest donors."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel


@inlined
def _mean_of_nearest(
    values: np.ndarray, seen: np.ndarray, distances: np.ndarray, wanted: int, furthest: float
) -> float:
    """Those that are tied for the last places share them."""
    nearer = tied = 0
    of_nearer = of_tied = 0.0
    for k in range(len(seen)):
        if abs(distances[k] - furthest) <= 1e-9 * furthest + 1e-18:
            tied, of_tied = tied + 1, of_tied + values[seen[k]]
        elif distances[k] < furthest:
            nearer, of_nearer = nearer + 1, of_nearer + values[seen[k]]
    return (of_nearer + (wanted - nearer) * of_tied / tied) / wanted


@kernel
def nearest_donors(
    donors: np.ndarray,
    recipients: np.ndarray,
    scales: np.ndarray,
    gives: np.ndarray,
    takes: np.ndarray,
    classes: np.ndarray,
    order: np.ndarray,
    neighbours: int,
    uniforms: np.ndarray,
    to_average: np.ndarray,
) -> np.ndarray:
    """For each unit that `takes`, one of the nearest units of its class that `gives`; −1 if there is none.

    Unless `to_average` is empty, the recipient's entry of it becomes the mean of its nearest units' entries.
    Points are (replicates, coordinates, units), and distances are Euclidean after `scales`. `order` sorts
    the units by class and then by the donors' first coordinate. The search moves outward along that
    coordinate until it alone rules the rest out. Tied donors are equally likely.
    """
    replicates, coordinates, units = donors.shape
    chosen = np.full((replicates, units), -1, np.int64)
    pool, seen, distances = np.empty(units, np.int64), np.empty(units, np.int64), np.empty(units)
    best = np.empty(neighbours)
    for r in range(replicates):
        size = 0
        for i in range(units):
            pool[size] = order[r, i]
            size += gives[r, order[r, i]]
        for i in range(units):
            if not takes[r, i]:
                continue
            own, start, up, high = classes[r, i], recipients[r, 0, i], 0, size
            while up < high:
                j = pool[(up + high) // 2]
                if classes[r, j] < own or (classes[r, j] == own and donors[r, 0, j] < start):
                    up = (up + high) // 2 + 1
                else:
                    high = (up + high) // 2
            down, count = up - 1, 0
            for k in range(neighbours):
                best[k] = np.inf
            while True:
                below = start - donors[r, 0, pool[down]] if down >= 0 and classes[r, pool[down]] == own else np.inf
                above = donors[r, 0, pool[up]] - start if up < size and classes[r, pool[up]] == own else np.inf
                gap = min(below, above)
                if not gap < np.inf or (gap * scales[r, 0]) ** 2 > best[-1] * (1 + 1e-9) + 1e-18:
                    break
                j, down, up = (pool[down], down - 1, up) if below < above else (pool[up], down, up + 1)
                distance = 0.0
                for c in range(coordinates):
                    distance += ((donors[r, c, j] - recipients[r, c, i]) * scales[r, c]) ** 2
                seen[count], distances[count], count = j, distance, count + 1
                for k in range(neighbours):
                    best[k], distance = min(best[k], distance), max(best[k], distance)
            if count and to_average.size:
                wanted = min(neighbours, count)
                to_average[r, i] = _mean_of_nearest(to_average[r], seen[:count], distances, wanted, best[wanted - 1])
            if count:
                target, ties = best[int(uniforms[r, i, 0] * min(neighbours, count))], 0
                for k in range(count):
                    seen[ties] = seen[k]
                    ties += abs(distances[k] - target) <= 1e-9 * target + 1e-18
                chosen[r, i] = seen[int(uniforms[r, i, 1] * ties)]
    return chosen
