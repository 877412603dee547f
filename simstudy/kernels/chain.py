"""The start of chained equations; and chained normal regressions, a sample at a time.

No step changes a complete case, and a fit sees units of equal weight only through their cross-products. So such
complete cases are replaced, once, by a few stand-ins with the same cross-products.
"""

from typing import NamedTuple

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.normals import fill_with_normals
from simstudy.kernels.posterior import Respondents, describe_respondents, draw_parameters, positions_of


class _Step(NamedTuple):
    """One item in one sample."""

    respondents: Respondents
    fitted_on: np.ndarray  # those for whom there is no stand-in
    weights: np.ndarray  # theirs, and then the stand-ins'
    gaps: np.ndarray


@kernel
def listed(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's positions that are true, and their number."""
    positions, counts = np.empty((len(mask), mask.shape[1] + 1), np.uint32), np.empty(len(mask), np.int64)
    for r in range(len(mask)):
        counts[r] = positions_of(mask[r], True, positions[r])
    return positions, counts


@kernel
def from_any_donors(
    values: np.ndarray,
    donors: tuple[np.ndarray, np.ndarray],
    recipients: tuple[np.ndarray, np.ndarray],
    rng: np.random.Generator,
) -> None:
    """Each of the `listed` recipients takes the value of a donor, in place. All donors are equally likely."""
    (pools, sizes), (gaps, counts) = donors, recipients
    for r in range(len(values)):
        for k in range(counts[r] if sizes[r] else 0):
            values[r, gaps[r, k]] = values[r, pools[r, int(rng.random() * sizes[r])]]


@kernel
def _complete_cases(responded: np.ndarray, weights: np.ndarray, fewest: int) -> tuple[np.ndarray, float]:
    """Those with the weight of the first, and that weight; or none, if they are too few to be worth replacing."""
    complete = weights != 0
    for s in range(len(responded)):
        for i in range(len(weights)):
            complete[i] &= responded[s, i]
    weight, count = weights[complete.argmax()], 0
    for i in range(len(weights)):
        complete[i] &= weights[i] == weight
        count += complete[i]
    if count < fewest:
        complete[:] = False
    return complete, weight


@kernel
def _stand_ins(columns: np.ndarray, replaced: np.ndarray) -> np.ndarray:
    """The triangle of a QR decomposition of the replaced units, as (columns, stand-ins), by modified Gram-Schmidt."""
    units = np.empty(len(replaced) + 1, np.uint64)
    count = positions_of(replaced, True, units)
    rest, triangle = np.empty((len(columns), count)), np.zeros((len(columns), len(columns) if count else 0))
    for j in range(triangle.shape[1]):
        for i in range(count):
            rest[j, i] = columns[j, units[i]]
        for k in range(j + 1):
            product = 0.0
            for i in range(count):
                product += rest[j, i] * rest[k, i]
            if k == j:
                triangle[j, j] = np.sqrt(product)
            elif triangle[k, k] > 0:
                triangle[j, k] = product / triangle[k, k]
                multiple, own, earlier = triangle[j, k] / triangle[k, k], rest[j], rest[k]
                for i in range(count):
                    own[i] -= multiple * earlier[i]
    return triangle


@kernel
def _step(
    y: np.ndarray, responded: np.ndarray, weights: np.ndarray, replaced: np.ndarray, stand_ins: int, weight: float
) -> _Step:
    units = len(y)
    own, kept = np.empty(units + stand_ins), np.empty(units, np.bool_)
    for i in range(units):
        own[i] = weights[i] * responded[i]
        kept[i] = (own[i] != 0) & ~replaced[i]
    respondents = describe_respondents(y, own)
    fitted_on, gaps = np.empty(units + 1, np.uint64), np.empty(units + 1, np.uint64)
    count = positions_of(kept, True, fitted_on)
    for i in range(count):
        own[i] = weights[fitted_on[i]]
    own[count : count + stand_ins] = weight
    return _Step(respondents, fitted_on[:count], own[: count + stand_ins], gaps[: positions_of(responded, False, gaps)])


@kernel
def normal_chain(
    state: np.ndarray,
    targets: np.ndarray,
    bases: np.ndarray,
    sizes: np.ndarray,
    responded: np.ndarray,
    weights: np.ndarray,
    iterations: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """`posterior_predictions` for each item in turn. `responded` is (replicates, steps, units).

    `state` (replicates, columns, units) has every column of the steps' models, and is updated. Step s imputes
    column targets[s], and the first sizes[s] rows of bases[s] combine the columns into its terms.
    Returns the ranks and the exact fits, (iterations, steps, replicates).
    """
    replicates, width, units = state.shape
    shape = (iterations, len(targets), replicates)
    ranks, exact = np.empty(shape, np.int64), np.empty(shape, np.bool_)
    gathered, terms, work = np.empty(width * units), np.empty(width * units), np.empty(units)
    for r in range(replicates):
        columns = state[r]
        replaced, weight = _complete_cases(responded[r], weights[r], 2 * width)
        stand_ins = _stand_ins(columns, replaced)
        steps = [
            _step(columns[targets[s]], responded[r, s], weights[r], replaced, stand_ins.shape[1], weight)
            for s in range(len(targets))
        ]
        for iteration in range(iterations):
            for s, (respondents, fitted_on, own_weights, gaps) in enumerate(steps):
                count, basis = len(own_weights), bases[s, : sizes[s]]
                own = gathered[: width * count].reshape(width, count)
                x = terms[: len(basis) * count].reshape(1, len(basis), count)
                _gather(columns, fitted_on, stand_ins, own)
                for j in range(len(basis)):
                    _combine_columns(own, basis[j], x[0, j])
                system, sigma, ranks[iteration, s, r], exact[iteration, s, r] = draw_parameters(
                    x, 0, own[targets[s]], own_weights, respondents, work, rng
                )
                fill_with_normals(rng, work[: len(gaps)])
                _impute(columns, targets[s], gaps, basis, system, sigma, work)
    return ranks, exact


@inlined
def _gather(columns: np.ndarray, units: np.ndarray, stand_ins: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(columns)):
        for i in range(len(units)):
            target[j, i] = columns[j, units[i]]
        for i in range(stand_ins.shape[1]):
            target[j, len(units) + i] = stand_ins[j, i]


@inlined
def _combine_columns(columns: np.ndarray, multiples: np.ndarray, target: np.ndarray) -> None:
    target[:] = 0.0
    for k in range(len(multiples)):
        multiple = multiples[k]
        for i in range(len(target) if multiple else 0):
            target[i] += multiple * columns[k, i]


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
    for i in range(len(gaps) if np.isfinite(total) else 0):
        columns[target, gaps[i]] = values[i]
