"""A draw from a normal linear model's posterior in one pass, for the inner loop of chained equations."""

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
    replicates, terms, units = x.shape
    fitted, values = np.empty((replicates, units)), np.empty((replicates, units))
    ranks, exact = np.empty(replicates, np.int64), np.empty(replicates, np.bool_)
    sums, system, meat = np.empty((terms, terms + 1)), np.empty((terms, terms + 1)), np.empty((terms, terms + 1))
    pivoted, own, right, gaps = np.empty(terms, np.bool_), np.empty(units), np.empty(units), np.empty(units, np.int64)
    for r in range(replicates):
        count, total, squared_weights, weighted_y = 0, 0.0, 0.0, 0.0
        for i in range(units):
            own[i] = weights[r, i] * responded[r, i]
            right[i] = own[i] * y[r, i]
            count += own[i] != 0
            total += own[i]
            squared_weights += own[i] * own[i]
            weighted_y += right[i]
        accumulate(x, r, own, right, sums)
        system[:] = sums
        ranks[r] = solve(system, pivoted)
        combine(x, r, system, fitted[r])
        residual, spread, mean = 0.0, 0.0, weighted_y / total
        for i in range(units):
            residual += (own[i] != 0) * (y[r, i] - fitted[r, i]) ** 2
            spread += (own[i] != 0) * (y[r, i] - mean) ** 2
        exact[r] = residual < EXACT_FIT * spread
        sigma = np.sqrt(residual / _chi_square(count, terms, ranks[r], rng))

        if squared_weights * count < total * total * (1 + 1e-12):  # The weights are equal.
            meat[:] = sums
            meat *= total / count
        else:
            own *= own
            accumulate(x, r, own, right, meat)
        _cholesky(meat)
        for k in range(terms):
            normal = sigma * rng.standard_normal()
            for j in range(k, terms):
                sums[j, terms] += meat[j, k] * normal
        solve(sums, pivoted)
        combine(x, r, sums, right)

        missing = 0
        for i in range(units):
            values[r, i] = y[r, i]
            gaps[missing] = i
            missing += not responded[r, i]
        for k in range(missing):
            values[r, gaps[k]] = right[gaps[k]] + (sigma * rng.standard_normal() if with_errors else 0.0)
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
    for r in range(replicates):
        for iteration in range(iterations):
            for s in range(len(targets)):
                x = np.zeros((1, sizes[s], units))
                for j in range(sizes[s]):
                    for k in range(columns):
                        multiple = bases[s, j, k]
                        for i in range(units if multiple else 0):
                            x[0, j, i] += multiple * state[r, k, i]
                y = state[r, targets[s]].reshape(1, units)
                _, values, rank, is_exact = posterior_predictions(
                    x, y, responded[s, r : r + 1], weights[r : r + 1], True, rng
                )
                ranks[iteration, s, r], exact[iteration, s, r] = rank[0], is_exact[0]
                for i in range(units if np.isfinite(values.sum()) else 0):
                    y[0, i] = values[0, i]
    return ranks, exact
