"""A fit passes too near the clusters that it was fitted on (Bell and McCaffrey, 2002)."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel

# Of 1/√(1 − h) − 1. Its end keeps the factor on a cluster that decides its own fit below 2.5.
SERIES = (1 / 2, 3 / 8, 5 / 16, 35 / 128)


@inlined
def _end_of_run(keys: np.ndarray, order: np.ndarray, start: int, limit: int) -> int:
    stop = start
    while stop < limit and keys[order[stop]] == keys[order[start]]:
        stop += 1
    return stop


@inlined
def _times(matrix: np.ndarray, vector: np.ndarray, product: np.ndarray) -> None:
    for j in range(len(vector)):
        product[j] = 0.0
        for k in range(len(vector)):
            product[j] += matrix[j, k] * vector[k]


@inlined
def _at(z: np.ndarray, unit: int, vector: np.ndarray) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += z[j, unit] * vector[j]
    return total


@kernel
def cluster_gains(
    x: np.ndarray,
    z: np.ndarray,
    curvature: np.ndarray,
    inverses: np.ndarray,
    classes: np.ndarray,
    coefficients: np.ndarray,
    strata: np.ndarray,
    clusters: np.ndarray,
    peers: np.ndarray,
    order: np.ndarray,
) -> np.ndarray:
    """What Σ coefficient × residual gains, for each unit's score, if its cluster's residuals get (I − H)^(−1/2).

    H is made from the cluster's Σ curvature x z' less the mean of those of the other `peers` in its stratum, since the
    design's n/(n − 1) already makes up for what they have in common. `order` sorts by stratum, class and cluster.
    """
    replicates, terms, units = x.shape
    gains = np.zeros((replicates, units))
    matrix, sums = np.empty((terms, terms)), np.empty(terms)
    of_stratum, of_cluster, step = np.empty(terms), np.empty(terms), np.empty(terms)
    for r in range(replicates):
        ordered, start = order[r], 0
        while start < units:
            stop = _end_of_run(classes[r], ordered, start, _end_of_run(strata[r], ordered, start, units))
            matrix[:], sums[:] = 0.0, 0.0
            for i in ordered[start:stop]:
                for j in range(terms):
                    sums[j] += coefficients[r, i] * x[r, j, i]
                    for k in range(terms):
                        matrix[j, k] += curvature[r, i] * x[r, j, i] * z[r, k, i]
            while start < stop:
                members = ordered[start : _end_of_run(clusters[r], ordered, start, stop)]
                start += len(members)
                others = 1 / (peers[r, members[0]] - 1) if peers[r, members[0]] > 1 else 0.0
                for power, multiple in enumerate(SERIES):
                    of_cluster[:] = 0.0
                    for i in members:
                        own = curvature[r, i] * _at(z[r], i, step) if power else coefficients[r, i]
                        for j in range(terms):
                            of_cluster[j] += own * x[r, j, i]
                    if power:
                        _times(matrix, step, of_stratum)
                    for j in range(terms):
                        of_cluster[j] -= others * ((of_stratum[j] if power else sums[j]) - of_cluster[j])
                    _times(inverses[r, classes[r, members[0]]], of_cluster, step)
                    for i in members:
                        gains[r, i] += multiple * _at(z[r], i, step)
    return gains
