"""The start of chained equations; and chained normal regressions, a sample at a time.

No step changes a complete case, and a fit sees units of equal weight only through their cross-products. So such
complete cases are replaced, once, by a few stand-ins with the same cross-products.
"""

from typing import NamedTuple

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.deviates import fill_with_normals
from simstudy.kernels.posterior import describe_respondents, draw_parameters, positions_of


class Listed(NamedTuple):
    """Some of the units of each row."""

    positions: np.ndarray  # (rows, units + 1)
    counts: np.ndarray


class Chain(NamedTuple):
    """What stays the same in all the chains of a block. A row is one step in one sample, by sample."""

    stand_ins: np.ndarray  # (replicates, columns, columns)
    stand_in_counts: np.ndarray
    fitted_on: Listed  # the respondents for whom there is no stand-in
    weights: np.ndarray  # theirs, and then the stand-ins'
    gaps: Listed
    respondents: np.ndarray  # each row's `describe_respondents`


@kernel
def listed(mask: np.ndarray) -> Listed:
    positions, counts = np.empty((len(mask), mask.shape[1] + 1), np.uint32), np.empty(len(mask), np.int64)
    for r in range(len(mask)):
        counts[r] = positions_of(mask[r], True, positions[r])
    return Listed(positions, counts)


@kernel
def from_any_donors(values: np.ndarray, donors: Listed, recipients: Listed, rng: np.random.Generator) -> None:
    """Each recipient takes the value of a donor, in place. All donors are equally likely."""
    (pools, sizes), (gaps, counts) = donors, recipients
    for r in range(len(values)):
        for k in range(counts[r] if sizes[r] else 0):
            values[r, gaps[r, k]] = values[r, pools[r, int(rng.random() * sizes[r])]]


def prepare_chain(state: np.ndarray, targets: np.ndarray, responded: np.ndarray, weights: np.ndarray) -> Chain:
    """`responded` is (replicates, steps, units). The complete cases with the weight of the first are replaced."""
    width, units = state.shape[1:]
    complete = responded.all(axis=1) & (weights != 0)
    first_weights = np.take_along_axis(weights, complete.argmax(axis=1)[:, None], 1)
    replaced = complete & (weights == first_weights)
    worthwhile = replaced.sum(axis=1) >= 2 * width
    replaced[~worthwhile] = False
    fitted_on = listed((responded & ((weights != 0) & ~replaced)[:, None]).reshape(-1, units))
    own_weights, respondents = _weigh(state, targets, responded, weights, fitted_on, first_weights[:, 0].copy())
    gaps = listed(~responded.reshape(-1, units))
    return Chain(_stand_ins(state, listed(replaced)), width * worthwhile, fitted_on, own_weights, gaps, respondents)


@kernel
def _weigh(
    state: np.ndarray,
    targets: np.ndarray,
    responded: np.ndarray,
    weights: np.ndarray,
    fitted_on: Listed,
    of_stand_ins: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    rows, units = len(fitted_on.counts), state.shape[2]
    own, respondents = np.empty((rows, units)), np.empty((rows, 4))
    for row in range(rows):
        r, s = divmod(row, len(targets))
        for i in range(units):
            own[row, i] = weights[r, i] * responded[r, s, i]
        respondents[row] = describe_respondents(state[r, targets[s]], own[row])
        own[row] = of_stand_ins[r]
        for i in range(fitted_on.counts[row]):
            own[row, i] = weights[r, fitted_on.positions[row, i]]
    return own, respondents


@kernel
def _stand_ins(state: np.ndarray, replaced: Listed) -> np.ndarray:
    """The triangle of a QR decomposition of the replaced units, by modified Gram-Schmidt."""
    replicates, width, units = state.shape
    rest, triangles = np.empty((width, units)), np.zeros((replicates, width, width))
    for r in range(replicates):
        count, triangle = replaced.counts[r], triangles[r]
        for j in range(width if count else 0):
            own = rest[j]
            for i in range(count):
                own[i] = state[r, j, replaced.positions[r, i]]
            for k in range(j + 1):
                earlier, product = rest[k], 0.0
                for i in range(count):
                    product += own[i] * earlier[i]
                if k == j:
                    triangle[j, j] = np.sqrt(product)
                elif triangle[k, k] > 0:
                    triangle[j, k] = product / triangle[k, k]
                    multiple = triangle[j, k] / triangle[k, k]
                    for i in range(count):
                        own[i] -= multiple * earlier[i]
    return triangles


@kernel
def normal_chain(
    state: np.ndarray,
    targets: np.ndarray,
    bases: np.ndarray,
    sizes: np.ndarray,
    chain: Chain,
    iterations: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`posterior_predictions` for each item in turn.

    `state` (replicates, columns, units) has every column of the steps' models, and is updated. Step s imputes
    column targets[s], and the first sizes[s] rows of bases[s] combine the columns into its terms.
    Returns the ranks and the exact fits, (iterations, steps, replicates).
    """
    replicates, width, units = state.shape
    shape = (iterations, len(targets), replicates)
    ranks, exact = np.empty(shape, np.int64), np.empty(shape, np.bool_)
    gathered, terms, work = np.empty(width * units), np.empty(width * units), np.empty(units)
    for r in range(replicates):
        for iteration in range(iterations):
            for s in range(len(targets)):
                row, basis = r * len(targets) + s, bases[s, : sizes[s]]
                fitted_on = chain.fitted_on.positions[row, : chain.fitted_on.counts[row]]
                gaps = chain.gaps.positions[row, : chain.gaps.counts[row]]
                count = len(fitted_on) + chain.stand_in_counts[r]
                own = gathered[: width * count].reshape(width, count)
                x = terms[: len(basis) * count].reshape(1, len(basis), count)
                _gather(state[r], fitted_on, chain.stand_ins[r], own)
                for j in range(len(basis)):
                    _combine_columns(own, basis[j], x[0, j])
                system, sigma, ranks[iteration, s, r], exact[iteration, s, r] = draw_parameters(
                    x, 0, own[targets[s]], chain.weights[row], chain.respondents[row], work, rng
                )
                fill_with_normals(rng, work[: len(gaps)])
                _impute(state[r], targets[s], gaps, basis, system, sigma, work)
    return ranks, exact


@inlined
def _gather(columns: np.ndarray, units: np.ndarray, stand_ins: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(columns)):
        for i in range(len(units)):
            target[j, i] = columns[j, units[i]]
        for i in range(target.shape[1] - len(units)):
            target[j, len(units) + i] = stand_ins[j, i]


@inlined
def _combine_columns(columns: np.ndarray, multiples: np.ndarray, target: np.ndarray) -> None:
    """Five a pass. Past the end, the last is repeated with a multiple of 0."""
    last = len(multiples) - 1
    for j in range(0, last + 1, 5):
        k, m, p, q = min(j + 1, last), min(j + 2, last), min(j + 3, last), min(j + 4, last)
        a, b, c = multiples[j], multiples[k] * (k > j), multiples[m] * (m > k)
        d, e = multiples[p] * (p > m), multiples[q] * (q > p)
        for i in range(len(target)):
            some = a * columns[j, i] + b * columns[k, i] + c * columns[m, i] + d * columns[p, i] + e * columns[q, i]
            target[i] = some + target[i] if j else some


@inlined
def _impute(
    columns: np.ndarray,
    target: int,
    gaps: np.ndarray,
    basis: np.ndarray,
    system: np.ndarray,
    sigma: float,
    values: np.ndarray,
) -> None:
    """`values` come as normal deviates. The gaps take the predictions plus errors, unless one is not a number."""
    for i in range(len(gaps)):
        values[i] *= sigma
    for k in range(len(columns)):
        coefficient = 0.0
        for j in range(len(basis)):
            coefficient += basis[j, k] * system[j, len(basis)]
        for i in range(len(gaps) if coefficient else 0):
            values[i] += coefficient * columns[k, gaps[i]]
    total = 0.0
    for i in range(len(gaps)):
        total += values[i]
    # `isfinite` subtracts a number from itself, which the compiler may take for 0 when it reorders sums.
    for i in range(len(gaps) if abs(total) < np.inf else 0):
        columns[target, gaps[i]] = values[i]
