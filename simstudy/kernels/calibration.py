"""Calibration by Newton's method with step halving (Deville and Särndal, 1992)."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.exponential import quick_exp
from simstudy.kernels.least_squares import accumulate, combine, solve

LINEAR, RAKING, LOGIT, EMPIRICAL_LIKELIHOOD = range(4)
MAX_STEPS, MAX_HALVINGS = 100, 80
# Of the misfit in each total, beside the population's size: where the search stops, and what counts as met.
AIM, TOLERANCE = 1e-12, 1e-7
LEAST_SLOPE = 1e-9  # lets a unit come back from a bound


@inlined
def _factors(distance: int, low: float, high: float, u: np.ndarray, factors: np.ndarray, slopes: np.ndarray) -> None:
    """F(u) and its derivative, with F(0) = 1 before any bounds."""
    if distance == LOGIT:
        rate, odds = (high - low) / ((high - 1) * (1 - low)), (high - 1) / (1 - low)
        for i in range(len(u)):
            share = 1 / (1 + odds * quick_exp(-rate * u[i]))
            factors[i], slopes[i] = low + (high - low) * share, rate * (high - low) * share * (1 - share)
        return
    if distance == LINEAR:
        for i in range(len(u)):
            factors[i], slopes[i] = 1 + u[i], 1.0
    elif distance == RAKING:
        for i in range(len(u)):
            factors[i] = slopes[i] = quick_exp(min(u[i], 200.0))
    else:
        for i in range(len(u)):
            factors[i] = 1 / max(1 - u[i], 1e-100)
            slopes[i] = factors[i] ** 2
    for i in range(len(u) if low > -np.inf or high < np.inf else 0):
        slopes[i] = slopes[i] if low <= factors[i] <= high else 0.0
        factors[i] = min(max(factors[i], low), high)


@inlined
def _misfit(x: np.ndarray, weights: np.ndarray, factors: np.ndarray, target: np.ndarray, misfit: np.ndarray) -> float:
    """What the weights lack of each total. Returns its length."""
    squares = 0.0
    for j in range(len(x)):
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * factors[i] * x[j, i]
        misfit[j] = target[j] - total
        squares += misfit[j] ** 2
    return np.sqrt(squares)


@inlined
def _system_with_instruments(
    x: np.ndarray, z: np.ndarray, curvature: np.ndarray, misfit: np.ndarray, row: np.ndarray, system: np.ndarray
) -> None:
    """The normal equations of J step = misfit, where J = Σ curvature x z' is not symmetric."""
    system[:] = 0.0
    for j in range(len(x)):
        for k in range(len(z)):
            total = 0.0
            for i in range(len(curvature)):
                total += curvature[i] * x[j, i] * z[k, i]
            row[k] = total
        for k in range(len(z)):
            system[k, len(z)] += row[k] * misfit[j]
            for other in range(len(z)):
                system[k, other] += row[k] * row[other]


@kernel
def calibrate(
    x: np.ndarray,
    z: np.ndarray,
    instrumental: bool,
    weights: np.ndarray,
    targets: np.ndarray,
    distance: int,
    low: float,
    high: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The factors F(z'λ) for which Σ weight F x is the target, their derivatives F', λ, and whether that was met.

    Unless it is `instrumental`, z must be x. The misfit is then the gradient of a convex function, so a step that has
    not passed the lowest point on its line is sure to be a gain. With instruments a step must shorten the misfit.
    """
    replicates, terms, units = z.shape
    factors, slopes = np.empty((replicates, units)), np.empty((replicates, units))
    coefficients, met = np.zeros((replicates, terms)), np.empty(replicates, np.bool_)
    system, pivoted, row = np.empty((terms, terms + 1)), np.empty(terms, np.bool_), np.empty(terms)
    u, change, trial, curvature, misfit = (
        np.empty(units),
        np.empty(units),
        np.empty(units),
        np.empty(units),
        np.empty(x.shape[1]),
    )
    for r in range(replicates):
        size = 0.0
        for i in range(units):
            size, u[i] = size + abs(weights[r, i]), 0.0
        size = max(size, np.abs(targets[r]).max())
        _factors(distance, low, high, u, factors[r], slopes[r])
        length = least = _misfit(x[r], weights[r], factors[r], targets[r], misfit)
        for _ in range(MAX_STEPS):
            if not length > AIM * size:
                break
            for i in range(units):
                curvature[i] = weights[r, i] * max(slopes[r, i], LEAST_SLOPE)
            if instrumental:
                _system_with_instruments(x[r], z[r], curvature, misfit, row, system)
            else:
                accumulate(x, r, curvature, curvature, system)
                system[:, terms] = misfit
            solve(system, pivoted)
            combine(z, r, system, change)
            share, gained = 2.0, False
            for _ in range(MAX_HALVINGS):
                share /= 2
                for i in range(units):
                    trial[i] = u[i] + share * change[i]
                _factors(distance, low, high, trial, factors[r], slopes[r])
                length = _misfit(x[r], weights[r], factors[r], targets[r], misfit)
                downhill = 0.0
                for j in range(0 if instrumental else terms):
                    downhill += misfit[j] * system[j, terms]
                gained = length < least if instrumental else length < least / 2 or downhill >= 0
                if gained:
                    break
            u, trial, least = trial, u, min(least, length)
            moved = 0.0
            for j in range(terms):
                coefficients[r, j] += share * system[j, terms]
                moved = max(moved, abs(share * system[j, terms]))
            if not (gained and 1e-15 < moved < 1e15):
                break
        met[r] = length <= TOLERANCE * size
    return factors, slopes, coefficients, met
