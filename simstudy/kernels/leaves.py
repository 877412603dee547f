"""Sums within the leaves of several trees. `leaves` and `counts` are (trees, units), as trees.py gives them."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel


@inlined
def _by_leaf(leaves: np.ndarray, counts: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    sums[:] = 0.0
    for i in range(len(leaves)):
        sums[leaves[i]] += counts[i] * values[i]


@kernel
def add_leaf_means(
    leaves: np.ndarray, counts: np.ndarray, weights: np.ndarray, y: np.ndarray, asked: np.ndarray, sums: np.ndarray
) -> None:
    """To `sums`, (2, outcomes, units), over the trees that have a unit out of their bag and over the others."""
    of_weights, of_y, weighted = np.empty(len(weights)), np.empty(len(weights)), y * weights
    learners, wanted = np.flatnonzero(weights).astype(np.uint32), np.flatnonzero(asked).astype(np.uint32)
    for tree in range(len(leaves)):
        for k in range(len(y)):
            for leaf in range(len(weights)):
                of_weights[leaf] = of_y[leaf] = 0.0
            for i in learners:
                of_weights[leaves[tree, i]] += counts[tree, i] * weights[i]
                of_y[leaves[tree, i]] += counts[tree, i] * weighted[k, i]
            for i in wanted:
                sums[np.uint64(counts[tree, i] > 0), k, i] += of_y[leaves[tree, i]] / of_weights[leaves[tree, i]]


@kernel
def add_shares(
    leaves: np.ndarray, counts: np.ndarray, weights: np.ndarray, coefficients: np.ndarray, sums: np.ndarray
) -> None:
    """The derivative of Σ coefficient × leaf mean by each learner's outcome, summed over the trees."""
    of_weights, needed, once = np.empty(len(weights)), np.empty(len(weights)), np.ones(len(weights), np.uint8)
    for tree in range(len(leaves)):
        _by_leaf(leaves[tree], counts[tree], weights, of_weights)
        _by_leaf(leaves[tree], once, coefficients, needed)
        for i in range(len(weights)):
            sums[i] += counts[tree, i] * weights[i] * needed[leaves[tree, i]] / of_weights[leaves[tree, i]]


@kernel
def draw_donors(
    leaves: np.ndarray,
    weights: np.ndarray,
    takers: np.ndarray,
    uniforms: np.ndarray,
    pooled: np.ndarray,
    donors: np.ndarray,
) -> None:
    """From the learners that share a leaf with each taker, by their weight and the number of trees in which they do.

    Each tree replaces the donor so far with the chance that its leaf has in the weight `pooled` so far.
    `uniforms` are (trees, takers).
    """
    learners = np.flatnonzero(weights)
    for tree in range(len(leaves)):
        order = learners[np.argsort(leaves[tree][learners], kind="mergesort")]
        by_leaf, running = leaves[tree][order], np.cumsum(weights[order])
        for k, taker in enumerate(takers):
            start, stop = (
                np.searchsorted(by_leaf, leaves[tree, taker]),
                np.searchsorted(by_leaf, leaves[tree, taker], "right"),
            )
            before = running[start - 1] if start else 0.0
            pooled[taker] += running[stop - 1] - before
            place = before + uniforms[tree, k] * pooled[taker]
            if place <= running[stop - 1]:
                donors[taker] = order[min(np.searchsorted(running, place, "right"), stop - 1)]
