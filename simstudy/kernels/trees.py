"""Growing classification and regression trees (Breiman and others, 1984), and bagging them (Breiman, 2001).

A tree is returned as each unit's leaf. The terms are sorted once, and a split keeps their orders. Each node has
random bits of its own, so a tree is the same whichever units are asked for, and a node without any is not grown.
"""

from typing import NamedTuple

import numpy as np

from simstudy.kernels.compile import inlined, kernel, unmanaged
from simstudy.kernels.tree_splits import OUTCOME, SIZE, WEIGHT, add_up, cut_for_category, cut_for_number, order_by_level

START, STOP, FIRST, LAST, CHILD = range(5)  # of a node: its runs of learners and of asked units, and its left child
NO_GAIN = 1e-12  # of a node's error


class Growth(NamedTuple):
    classes: int  # of the outcome; 0 for a number
    tried: int  # terms, at each split
    node_size: int  # above which a node may split
    leaf_size: int
    complexity: float  # the share of the root's error that a split must save
    bagged: bool


class _Work(NamedTuple):
    order: np.ndarray  # (terms, learners)
    units: np.ndarray  # (units, 3), as tree_splits.py takes them
    carried: np.ndarray  # the asked units
    nodes: np.ndarray
    seeds: np.ndarray
    errors: np.ndarray
    totals: np.ndarray
    left: np.ndarray
    terms: np.ndarray
    levels: np.ndarray
    level_means: np.ndarray
    spare: np.ndarray
    goes_left: np.ndarray


@inlined
def _next(state: np.uint64) -> np.uint64:
    """SplitMix64 (Steele, Lea and Flood, 2014), with its output as its state."""
    z = state + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _below(state: np.uint64, count: int) -> np.int64:
    return np.int64(((state >> np.uint64(32)) * np.uint64(count)) >> np.uint64(32))


@inlined
def _partition(run: np.ndarray, goes_left: np.ndarray, spare: np.ndarray) -> np.int64:
    """In place, keeping the order on each side. Returns how many go left."""
    left = right = np.uint64(0)
    for unit in run:
        side = np.uint64(goes_left[unit])
        run[left] = spare[right] = unit
        left, right = left + side, right + (np.uint64(1) - side)
    for k in range(right):
        run[left + np.uint64(k)] = spare[k]
    return np.int64(left)


@inlined
def _best_split(x: np.ndarray, has_levels: np.ndarray, growth: Growth, work: _Work, node: int) -> tuple[int, int]:
    """Its term, and how many learners go left; 0 if there is none."""
    start, stop, state = work.nodes[node, START], work.nodes[node, STOP], work.seeds[node]
    best, best_term, best_cut = NO_GAIN * work.errors[node], 0, 0
    for k in range(len(x)):
        work.terms[k] = k
    for k in range(growth.tried):
        state = _next(state)
        pick = k + _below(state, len(x) - k) if growth.bagged else k
        term, work.terms[pick] = work.terms[pick], work.terms[k]
        order, values = work.order[term, start:stop], x[term]
        if has_levels[term]:
            order_by_level(
                order, values, work.units, work.totals, growth.classes, work.levels, work.level_means, work.spare
            )
            order, values = work.spare[: stop - start], work.level_means
        if growth.classes:
            cut, gain = cut_for_category(order, values, work.units, work.totals, growth.leaf_size, best, work.left)
        else:
            cut, gain = cut_for_number(order, values, work.units, work.totals, growth.leaf_size, best)
        if cut:
            best, best_term, best_cut = gain, term, cut
    return best_term, best_cut


@inlined
def _choose_sides(x: np.ndarray, has_levels: bool, growth: Growth, work: _Work, node: int, term: int, cut: int) -> None:
    """A number is cut halfway between two learners. A level that no learner has goes with the most of them."""
    order = work.order[term, work.nodes[node, START] : work.nodes[node, STOP]]
    carried, values = work.carried[work.nodes[node, FIRST] : work.nodes[node, LAST]], x
    if has_levels:
        order_by_level(order, x, work.units, work.totals, growth.classes, work.levels, work.level_means, work.spare)
        order, values = work.spare[: len(order)], work.level_means
    below, above = values[order[cut - 1]], values[order[cut]]
    halfway = below + (above - below) / 2
    threshold = halfway if below < halfway <= above else above  # Rounding may leave no number between them.
    if has_levels:
        for unit in carried:
            mean = work.levels[int(x[unit])]
            work.goes_left[unit] = mean < threshold if mean == mean else 2 * cut >= len(order)
    else:
        for unit in carried:
            work.goes_left[unit] = x[unit] < threshold
    for k in range(len(order)):
        work.goes_left[order[k]] = k < cut


@inlined
def _is_pruned(growth: Growth) -> bool:
    return growth.complexity > 0 or not growth.bagged


@unmanaged
def _grow(x: np.ndarray, has_levels: np.ndarray, growth: Growth, work: _Work) -> tuple[int, float]:
    """From its root. Returns the number of nodes, of which a child follows its parent, and the cost of a split."""
    nodes, node, count, cost = work.nodes, -1, 1, 0.0
    while node + 1 < count:
        node += 1
        start, stop, first, last = nodes[node, START], nodes[node, STOP], nodes[node, FIRST], nodes[node, LAST]
        nodes[node, CHILD] = 0
        if first == last and not _is_pruned(growth):
            continue
        work.errors[node] = error = add_up(work.order[0, start:stop], work.units, growth.classes, work.totals)
        cost = cost if node else growth.complexity * error
        if work.totals[SIZE] <= growth.node_size or error <= cost:
            continue
        term, cut = _best_split(x, has_levels, growth, work, node)
        if not cut:
            continue
        _choose_sides(x[term], has_levels[term], growth, work, node, term, cut)
        for other in range(len(x)):
            if other != term or has_levels[term]:
                _partition(work.order[other, start:stop], work.goes_left, work.spare)
        middle = first + _partition(work.carried[first:last], work.goes_left, work.spare)
        for side in range(2):
            child = count + side
            nodes[child, START], nodes[child, STOP] = (start + cut, stop) if side else (start, start + cut)
            nodes[child, FIRST], nodes[child, LAST] = (middle, last) if side else (first, middle)
            work.seeds[child] = _next(~work.seeds[node] + np.uint64(side))
        nodes[node, CHILD], count = count, count + 2
    return count, cost


@unmanaged
def _prune(nodes: np.ndarray, errors: np.ndarray, cost: float) -> None:
    """To the smallest subtree with the least error plus `cost` for each split."""
    for node in range(len(nodes) - 1, -1, -1):
        child = nodes[node, CHILD]
        if child and errors[child] + errors[child + 1] + cost < errors[node] * (1 - NO_GAIN):
            errors[node] = errors[child] + errors[child + 1] + cost
        else:
            nodes[node, CHILD] = 0


@unmanaged
def _write_leaves(work: _Work, count: int, leaves: np.ndarray) -> None:
    """A leaf's number is its START."""
    nodes = work.nodes
    for node in range(count - 1, -1, -1):  # A pruned node comes later than its leaves, and replaces them.
        if not nodes[node, CHILD]:
            for unit in work.order[0, nodes[node, START] : nodes[node, STOP]]:
                leaves[unit] = nodes[node, START]
            for unit in work.carried[nodes[node, FIRST] : nodes[node, LAST]]:
                leaves[unit] = nodes[node, START]


@kernel
def grow(
    x: np.ndarray,
    levels: np.ndarray,
    sorted_units: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    originals: np.ndarray,
    asked: np.ndarray,
    growth: Growth,
    seeds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each seed a tree: the leaf of each unit that is in its bag or `asked` for, and how often each is in the bag.

    `x` is (terms, units), and `levels` each term's number of them, or 0. The learners are the units with a weight.
    Those that have the same first unit in `originals` are bagged together, and count as one in a node's size.
    """
    terms, size = x.shape
    learners, wanted = np.flatnonzero(weights > 0), np.flatnonzero(asked)
    heads, most = learners[originals[learners] == learners], 2 * len(learners)
    ordered = np.empty((terms, len(learners)), np.uint32)
    for term in range(terms):
        ordered[term] = sorted_units[term][weights[sorted_units[term]] > 0]
    work = _Work(
        np.empty((terms, len(learners) + 1), np.uint32), np.empty((size, 3)), wanted.astype(np.uint32),
        np.empty((most, 5), np.int64), np.empty(most, np.uint64), np.empty(most),
        np.empty(OUTCOME + growth.classes + 1), np.empty(growth.classes), np.empty(terms, np.int64),
        np.empty(levels.max()), np.empty(size), np.empty(size + 1, np.uint32), np.empty(size, np.uint8),
    )  # fmt: skip
    leaves, counts = np.zeros((len(seeds), size), np.uint32), np.zeros((len(seeds), size), np.uint8)
    has_levels, centre = levels > 0, 0.0 if growth.classes else y[learners[0]]
    for tree, state in enumerate(seeds):
        times, bagged = counts[tree], 0
        for k in range(len(heads)):
            state = _next(state)
            times[heads[_below(state, len(heads)) if growth.bagged else k]] += 1
        for unit in learners:
            times[unit] = count = times[originals[unit]]
            work.units[unit, SIZE], work.units[unit, WEIGHT] = count * (originals[unit] == unit), count * weights[unit]
            work.units[unit, OUTCOME] = y[unit] - centre
        for term in range(terms):
            bagged = 0
            for unit in ordered[term]:
                work.order[term, np.uint64(bagged)] = unit
                bagged += times[unit] > 0
        work.nodes[0, START], work.nodes[0, STOP], work.nodes[0, FIRST], work.nodes[0, LAST] = 0, bagged, 0, len(wanted)
        work.seeds[0] = _next(state)
        count, cost = _grow(x, has_levels, growth, work)
        if _is_pruned(growth):
            _prune(work.nodes[:count], work.errors, cost)
        _write_leaves(work, count, leaves[tree])
    return leaves, counts
