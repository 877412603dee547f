"""A draw from a normal linear model's posterior in one pass, for the inner loop of chained equations."""

from typing import NamedTuple

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.least_squares import PIVOT_TOLERANCE, accumulate, combine, solve

EXACT_FIT = 1e-12  # a residual sum of squares this small, beside the item's own


@inlined
def _cholesky(matrix: np.ndarray) -> None:
    """In the lower triangle. A direction without variance gets a column of 0."""
    terms = len(matrix)
    largest = 0.0
    for j in range(terms):
        largest = max(largest, matrix[j, j])
    for k in range(terms):
        pivot = matrix[k, k]
        scale = 1 / np.sqrt(pivot) if pivot > PIVOT_TOLERANCE * largest else 0.0
        for j in range(k, terms):
            matrix[j, k] *= scale
        for j in range(k + 1, terms):
            for m in range(k + 1, j + 1):
                matrix[j, m] -= matrix[j, k] * matrix[m, k]


@kernel
def _chi_square(count: int, terms: int, rank: int, rng: np.random.Generator) -> float:
    """On count − rank degrees of freedom. The rank does not decide how many random numbers are used."""
    total = 2 * rng.standard_gamma((count - terms) / 2) if count > terms else 0.0
    for j in range(terms):
        normal = rng.standard_normal()
        total += normal * normal * (rank <= j < count)
    return total


class _Respondents(NamedTuple):
    """Of one item in one sample."""

    weights: np.ndarray  # 0 for the other units
    gaps: np.ndarray
    number: int
    total: float
    equal: bool  # whether their weights are


@kernel
def _respondents(responded: np.ndarray, weights: np.ndarray) -> _Respondents:
    own, gaps = np.empty(len(weights)), np.empty(len(weights) + 1, np.uint64)
    count, missing, total, squares = 0, 0, 0.0, 0.0
    for i in range(len(own)):
        own[i] = weights[i] * responded[i]
        count, total, squares = count + (own[i] != 0), total + own[i], squares + own[i] * own[i]
    for i in range(len(own)):
        gaps[missing] = i
        missing += not responded[i]
    return _Respondents(own, gaps[:missing], count, total, squares * count < total * total * (1 + 1e-12))


@kernel
def _draw(
    x: np.ndarray,
    r: int,
    y: np.ndarray,
    respondents: _Respondents,
    with_errors: bool,
    fitted: np.ndarray,
    drawn: np.ndarray,
    rng: np.random.Generator,
) -> tuple[int, bool]:
    """The rank, and whether the fit is exact. `fitted` gets every unit's value, and `drawn` one for each gap."""
    terms, units = x.shape[1:]
    own, gaps, count, total, equal = respondents
    sums, system, meat = np.empty((terms, terms + 1)), np.empty((terms, terms + 1)), np.empty((terms, terms + 1))
    pivoted, right, weighted_y = np.empty(terms, np.bool_), drawn, 0.0
    for i in range(units):
        right[i] = own[i] * y[i]
        weighted_y += right[i]
    accumulate(x, r, own, right, sums)
    for j in range(terms):
        for k in range(terms + 1):
            system[j, k], meat[j, k] = sums[j, k], sums[j, k] * (total / count)
    rank = solve(system, pivoted)
    combine(x, r, system, fitted)
    residual, spread, mean = 0.0, 0.0, weighted_y / total
    for i in range(units):
        residual += (own[i] != 0) * (y[i] - fitted[i]) ** 2
        spread += (own[i] != 0) * (y[i] - mean) ** 2
    sigma = np.sqrt(residual / _chi_square(count, terms, rank, rng))

    if not equal:
        accumulate(x, r, own * own, right, meat)
    _cholesky(meat)
    for k in range(terms):
        normal = sigma * rng.standard_normal()
        for j in range(k, terms):
            sums[j, terms] += meat[j, k] * normal
    solve(sums, pivoted)
    combine(x, r, sums, right)
    for k in range(len(gaps)):
        drawn[k] = right[gaps[k]] + (sigma * rng.standard_normal() if with_errors else 0.0)
    return rank, residual < EXACT_FIT * spread


@kernel
def posterior_predictions(
    x: np.ndarray,
    y: np.ndarray,
    responded: np.ndarray,
    weights: np.ndarray,
    with_errors: bool,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's fitted value; y with the nonrespondents' drawn values; the rank; and whether the fit is exact.

    σ² is the residual sum of squares over a χ², and β is normal with the variance that the weighted fit has under
    the model, σ² A⁻¹ (Σ w² x x') A⁻¹. Terms that the respondents do not determine are left out.
    """
    replicates, _, units = x.shape
    fitted, values, drawn = np.empty((replicates, units)), y.copy(), np.empty(units)
    ranks, exact = np.empty(replicates, np.int64), np.empty(replicates, np.bool_)
    for r in range(replicates):
        respondents = _respondents(responded[r], weights[r])
        ranks[r], exact[r] = _draw(x, r, values[r], respondents, with_errors, fitted[r], drawn, rng)
        for k, unit in enumerate(respondents.gaps):
            values[r, unit] = drawn[k]
    return fitted, values, ranks, exact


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
    """`posterior_predictions` for each item in turn, a sample at a time, so that its data stay in the cache.

    `state` (replicates, columns, units) has every column of the steps' models, and is updated. Step s imputes
    column targets[s], and the first sizes[s] rows of bases[s] combine the columns into its terms.
    Returns the ranks and the exact fits, (iterations, steps, replicates).
    """
    replicates, columns, units = state.shape
    shape = (iterations, len(targets), replicates)
    ranks, exact = np.empty(shape, np.int64), np.empty(shape, np.bool_)
    terms, fitted, drawn = np.empty(columns * units), np.empty(units), np.empty(units)
    for r in range(replicates):
        respondents = [_respondents(responded[s, r], weights[r]) for s in range(len(targets))]
        for iteration in range(iterations):
            for s in range(len(targets)):
                x, y = terms[: sizes[s] * units].reshape(1, sizes[s], units), state[r, targets[s]]
                for j in range(sizes[s]):
                    _combine_columns(state[r], bases[s, j], x[0, j])
                ranks[iteration, s, r], exact[iteration, s, r] = _draw(
                    x, 0, y, respondents[s], True, fitted, drawn, rng
                )
                gaps = respondents[s].gaps
                for k in range(len(gaps) if np.isfinite(drawn[: len(gaps)].sum()) else 0):
                    y[gaps[k]] = drawn[k]
    return ranks, exact


@inlined
def _combine_columns(columns: np.ndarray, multiples: np.ndarray, target: np.ndarray) -> None:
    """Two a pass, leaving out those whose multiple is 0."""
    waiting, started = -1, False
    for k in range(len(multiples) + 1):
        last = k == len(multiples)
        if not last and multiples[k] == 0:
            continue
        if waiting < 0 and not last:
            waiting = k
        elif waiting >= 0 or not started:
            first, second = max(waiting, 0), max(waiting, 0) if last else k
            a, b = multiples[first], 0.0 if last else multiples[second]
            for i in range(len(target)):
                target[i] = (target[i] if started else 0.0) + a * columns[first, i] + b * columns[second, i]
            waiting, started = -1, True
