"""A draw from a normal linear model's posterior in one pass, for the inner loop of chained equations."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.deviates import fill_with_normals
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
def describe_respondents(y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Their number, the sums of their weights and squared weights, and y's sum of squares about its mean.

    The other units have weight 0.
    """
    count, total, squares, weighted_y, spread = 0, 0.0, 0.0, 0.0, 0.0
    for i in range(len(y)):
        count, total, squares = count + (weights[i] != 0), total + weights[i], squares + weights[i] * weights[i]
        weighted_y += weights[i] * y[i]
    mean = weighted_y / total
    for i in range(len(y)):
        spread += (weights[i] != 0) * (y[i] - mean) ** 2
    constant = spread < EXACT_FIT**2 * count * mean * mean  # but for rounding
    return np.array([count, total, squares, 0.0 if constant else spread])


@inlined
def positions_of(mask: np.ndarray, wanted: bool, room: np.ndarray) -> int:
    """Writes them into `room`, which has a place to spare, and gives their number."""
    count = 0
    for i in range(len(mask)):
        room[count] = i
        count += mask[i] == wanted
    return count


@kernel
def draw_parameters(
    x: np.ndarray,
    r: int,
    y: np.ndarray,
    weights: np.ndarray,
    respondents: np.ndarray,
    fitted: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, float, int, bool]:
    """A system whose last column is β; σ; the rank; and whether the fit is exact. `fitted` is filled in."""
    terms, units = x.shape[1:]
    count, total, squares, spread = int(respondents[0]), respondents[1], respondents[2], respondents[3]
    sums, system, meat = np.empty((terms, terms + 1)), np.empty((terms, terms + 1)), np.empty((terms, terms + 1))
    pivoted = np.empty(terms, np.bool_)
    for i in range(units):
        fitted[i] = weights[i] * y[i]
    accumulate(x, r, weights, fitted, sums)
    for j in range(terms):
        for k in range(terms + 1):
            system[j, k], meat[j, k] = sums[j, k], sums[j, k] * (total / count)
    rank = solve(system, pivoted)
    combine(x, r, system, fitted)
    residual = 0.0
    for i in range(units):
        residual += (weights[i] != 0) * (y[i] - fitted[i]) ** 2
    sigma = np.sqrt(residual / _chi_square(count, terms, rank, rng))

    if squares * count >= total * total * (1 + 1e-12):  # The weights are unequal.
        accumulate(x, r, weights[:units] ** 2, weights, meat)
    _cholesky(meat)
    for k in range(terms):
        normal = sigma * rng.standard_normal()
        for j in range(k, terms):
            sums[j, terms] += meat[j, k] * normal
    solve(sums, pivoted)
    return sums, sigma, rank, residual < EXACT_FIT * spread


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
    fitted, values = np.empty((replicates, units)), y.copy()
    ranks, exact = np.empty(replicates, np.int64), np.empty(replicates, np.bool_)
    own, predicted, gaps = np.empty(units), np.empty(units), np.empty(units + 1, np.uint64)
    for r in range(replicates):
        for i in range(units):
            own[i] = weights[r, i] * responded[r, i]
        respondents = describe_respondents(y[r], own)
        system, sigma, ranks[r], exact[r] = draw_parameters(x, r, y[r], own, respondents, fitted[r], rng)
        combine(x, r, system, predicted)
        count = positions_of(responded[r], False, gaps)
        if with_errors:
            fill_with_normals(rng, own[:count])
        for k in range(count):
            values[r, gaps[k]] = predicted[gaps[k]] + (sigma * own[k] if with_errors else 0.0)
    return fitted, values, ranks, exact
