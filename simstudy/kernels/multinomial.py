"""Weighted logistic regression for two or more categories, by Newton's method, with its coefficients."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.exponential import exp_of_minus
from simstudy.kernels.least_squares import solve

MAX_STEPS = 25
# Convergence is quadratic, so after a step this small the coefficients are right to about 1e-10.
TOLERANCE = 1e-5


@inlined
def _probabilities(x: np.ndarray, coefficients: np.ndarray, shares: np.ndarray, work: np.ndarray) -> None:
    """Of each category but the reference, for one sample's x (terms, units)."""
    terms, units = x.shape
    for c in range(len(shares)):
        for i in range(units):
            work[i] = 0.0
        for j in range(terms):
            coefficient = coefficients[c, j]
            for i in range(units):
                work[i] -= coefficient * x[j, i]
        exp_of_minus(work, shares[c])
    for i in range(units):
        work[i] = 1.0
    for c in range(len(shares)):
        for i in range(units):
            work[i] += shares[c, i]
    for c in range(len(shares)):
        for i in range(units):
            shares[c, i] /= work[i]


@inlined
def _information(x: np.ndarray, weights: np.ndarray, shares: np.ndarray, target: np.ndarray, work: np.ndarray) -> None:
    terms, units = x.shape
    for c in range(len(shares)):
        for d in range(c + 1):
            same = 1.0 if c == d else 0.0
            for i in range(units):
                work[i] = weights[i] * shares[c, i] * (same - shares[d, i])
            for j in range(terms):
                for k in range(j + 1):
                    total = 0.0
                    for i in range(units):
                        total += work[i] * x[j, i] * x[k, i]
                    target[c * terms + j, d * terms + k] = target[d * terms + k, c * terms + j] = total
                    target[c * terms + k, d * terms + j] = target[d * terms + j, c * terms + k] = total


@kernel
def fit_multinomial(x: np.ndarray, outcomes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (replicates, categories, terms), and whether each fit converged.

    `outcomes` are the indicators (replicates, categories, units) of all categories but the reference. Terms that
    the data do not determine get 0. Under separation the steps do not shrink, or the information loses rank.
    """
    replicates, terms, units = x.shape
    categories = outcomes.shape[1]
    size = categories * terms
    coefficients, converged = np.zeros((replicates, categories, terms)), np.zeros(replicates, np.bool_)
    system, pivoted = np.empty((size, size + 1)), np.empty(size, np.bool_)
    shares, work = np.empty((categories, units)), np.empty(units)
    for r in range(replicates):
        first_rank = 0
        for _ in range(MAX_STEPS):
            _probabilities(x[r], coefficients[r], shares, work)
            _information(x[r], weights[r], shares, system, work)
            for c in range(categories):
                for j in range(terms):
                    score = 0.0
                    for i in range(units):
                        score += weights[r, i] * (outcomes[r, c, i] - shares[c, i]) * x[r, j, i]
                    system[c * terms + j, size] = score
            rank = solve(system, pivoted)
            if rank < max(first_rank, 1):
                break
            first_rank, moving = rank, False
            for k in range(size):
                coefficients[r, k // terms, k % terms] += system[k, size]
                moving |= not abs(system[k, size]) < TOLERANCE
            if not moving:
                converged[r] = True
                break
    return coefficients, converged


@kernel
def category_probabilities(x: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """(replicates, categories, units), without the reference."""
    shares, work = np.empty((len(x), coefficients.shape[1], x.shape[2])), np.empty(x.shape[2])
    for r in range(len(x)):
        _probabilities(x[r], coefficients[r], shares[r], work)
    return shares


@kernel
def information(x: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Of the coefficients, which run over the terms within the categories."""
    size = shares.shape[1] * x.shape[1]
    matrices, work = np.empty((len(x), size, size)), np.empty(x.shape[2])
    for r in range(len(x)):
        _information(x[r], weights[r], shares[r], matrices[r], work)
    return matrices
