"""The EM algorithm of Hinde and Chambers (1991), accelerated by SQUAREM (Varadhan and Roland, 2008).

Within a class the model matrix is made orthonormal over the respondents, and their least-squares
residuals r are scaled to a mean square of 1. The parameters are θ = (β − b, ω, log τ²).
"""

import math
from typing import NamedTuple

import numpy as np

from simstudy.kernels.compile import inlined, kernel, unmanaged
from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import solve
from simstudy.kernels.probit import log_cdf, mills

BOUNDARY = 0.99  # of ω'ω/σ², above which a fit is counted
REACHED = 1e-4  # of τ²/σ², below which the search ends: its limit is τ² = 0, and the rest has stopped moving
LEAST_LOG_VARIANCE = -25.0
LANES = 8  # units in a pass of a vectorised loop; one that is left over costs as much as four


class _Class(NamedTuple):
    """The respondents of one class, with room for an EM step. Units with a share of 0 fill up the last LANES."""

    z: np.ndarray
    r: np.ndarray
    c: np.ndarray
    share: np.ndarray  # adds up to 1
    inflation: float  # n/d
    work: np.ndarray  # (sources + 2, units)
    slopes: np.ndarray  # (sources, terms + 1)
    system: np.ndarray
    pivoted: np.ndarray


@kernel
def class_of(swept: np.ndarray, rank: int, scale: float, c: np.ndarray, share: np.ndarray, inflation: float) -> _Class:
    """From what `_orthonormalise` leaves."""
    sources, n = c.shape
    padded = -(-n // LANES) * LANES
    z, r, own, shares = np.zeros((rank, padded)), np.zeros(padded), np.zeros((sources, padded)), np.zeros(padded)
    for i in range(n):
        r[i], shares[i] = swept[-1, i] / scale, share[i]
        for j in range(rank):
            z[j, i] = swept[j, i]
        for k in range(sources):
            own[k, i] = c[k, i]
    work, slopes = np.empty((sources + 2, padded)), np.empty((sources, rank + 1))
    system, pivoted = np.empty((sources, sources + 1)), np.empty(sources, np.bool_)
    return _Class(z, r, own, shares, inflation, work, slopes, system, pivoted)


@inlined
def _variance(theta: np.ndarray, terms: int) -> float:
    total = math.exp(theta[-1])
    for k in range(terms, len(theta) - 1):
        total += theta[k] ** 2
    return total


@unmanaged
def em_step(theta: np.ndarray, data: _Class, result: np.ndarray) -> None:
    """The E step, (7) and (8), and the M step, (20) to (22)."""
    z, r, c, share, inflation, work, slopes, system, pivoted = data
    terms, sources, n = len(z), len(c), len(r)
    expected, u, weighted = work[:sources], work[sources], work[sources + 1]
    for i in range(n):
        u[i] = r[i]
    for j in range(terms):
        change = theta[j]
        for i in range(n):
            u[i] -= change * z[j, i]
    variance = _variance(theta, terms)
    for k in range(sources):
        slope = theta[terms + k] / variance
        s = math.sqrt(max(1 - slope * theta[terms + k], 1e-14))
        spread, cross, inverse = 0.0, 0.0, 1 / s
        for i in range(n):
            m, lost = mills((c[k, i] - slope * u[i]) * inverse)
            expected[k, i] = value = slope * u[i] - s * m
            weighted[i] = share[i] * value
            spread += share[i] * (1 - lost)
            cross += share[i] * value * r[i]
        system[k, sources] = slopes[k, terms] = cross
        _products(z, terms, weighted, slopes[k])
        _products(expected, k + 1, weighted, system[k])
        system[k, k] += s * s * spread
        for other in range(k + 1):
            for j in range(terms):
                system[k, other] -= slopes[k, j] * slopes[other, j]
            system[other, k] = system[k, other]
    solve(system, pivoted)
    left = 1.0
    result[:] = 0.0
    for k in range(sources):
        result[terms + k] = system[k, sources]
        left -= system[k, sources] * slopes[k, terms]
        for j in range(terms):
            result[j] -= slopes[k, j] * system[k, sources]
    result[-1] = math.log(max(left * inflation, math.exp(LEAST_LOG_VARIANCE)))


@inlined
def _products(rows: np.ndarray, count: int, values: np.ndarray, target: np.ndarray) -> None:
    """Of the first rows with the values, three a pass. Past the end, the last is repeated."""
    for j in range(0, count, 3):
        k, m = min(j + 1, count - 1), min(j + 2, count - 1)
        a = b = c = 0.0
        for i in range(len(values)):
            a, b, c = a + rows[j, i] * values[i], b + rows[k, i] * values[i], c + rows[m, i] * values[i]
        target[j], target[k], target[m] = a, b, c


@kernel
def fit(data: _Class, tolerance: float, limit: int) -> tuple[np.ndarray, int, bool]:
    """From least squares and ω = 0 to θ, the number of EM steps, and whether the search ended."""
    terms, size = len(data.z), len(data.z) + len(data.c) + 1
    theta, first, second, leap = np.zeros(size), np.empty(size), np.empty(size), np.empty(size)
    theta[-1], cap, steps = math.log(data.inflation), 1.0, 0
    while True:
        em_step(theta, data, first)
        steps += 1
        variance = _variance(first, terms)
        change = abs(variance - _variance(theta, terms))
        for j in range(size - 1):
            change = max(change, abs(first[j] - theta[j]))
        done = change < tolerance or math.exp(first[-1]) < REACHED * variance
        if done or steps + 3 > limit:
            return first, steps, done
        em_step(first, data, second)
        along = bend = 0.0
        for j in range(size):
            along += (first[j] - theta[j]) ** 2
            bend += (second[j] - 2 * first[j] + theta[j]) ** 2
        alpha, start = min(max(math.sqrt(along / max(bend, 1e-300)), 1.0), cap), theta[-1]
        cap *= 4.0 if alpha == cap else 1.0
        for j in range(size):
            leap[j] = theta[j] + 2 * alpha * (first[j] - theta[j]) + alpha**2 * (second[j] - 2 * first[j] + theta[j])
        em_step(leap, data, theta)
        steps += 2
        # With several sources there is no likelihood to guard the leap by, so τ² does. A long leap could land on
        # the boundary, which EM never leaves; one that the next step undoes would make the search go in circles.
        sound = abs(leap[-1] - second[-1]) < 1
        sound &= abs(theta[-1] - leap[-1]) <= 0.1 * abs(leap[-1] - start) + 10 * abs(second[-1] - first[-1])
        for j in range(size):
            sound &= abs(theta[j]) < 1e6
        if not sound:
            theta, second, cap = second, theta, max(alpha / 4, 1.0)


@kernel
def shifts(omega: np.ndarray, variance: float, c: np.ndarray, source: int) -> tuple[float, float]:
    """E(u), (24), and log E(exp u) for a unit with thresholds c that fails `source`, counted from 1."""
    k = source - 1
    mean = omega[k] * mills(-c[k])[0]
    logarithm = variance / 2 + log_cdf(omega[k] - c[k]) - log_cdf(-c[k])
    for j in range(k):
        mean -= omega[j] * mills(c[j])[0]
        logarithm += log_cdf(c[j] - omega[j]) - log_cdf(c[j])
    return mean, logarithm


@kernel
def _orthonormalise(z: np.ndarray, share: np.ndarray) -> int:
    """Gram-Schmidt in place, over the respondents, who come first. The last row, y, is only swept.

    Returns the rank, with the basis in the first rows; or −1 where a nonrespondent needs a lost term.
    """
    rank, n = 0, len(share)
    for j in range(len(z)):
        for other in range(2 * rank):
            total = 0.0
            for i in range(n):
                total += share[i] * z[j, i] * z[other % rank, i]
            for i in range(z.shape[1]):
                z[j, i] -= total * z[other % rank, i]
        if j == len(z) - 1:
            break
        size = 0.0
        for i in range(n):
            size += share[i] * z[j, i] ** 2
        for i in range(z.shape[1]):
            if size > 1e-14:
                z[rank, i] = z[j, i] / math.sqrt(size)
            elif i >= n and abs(z[j, i]) > 1e-5:
                return -1
        rank += size > 1e-14
    return rank


@kernel
def predict(
    x: np.ndarray,
    y: np.ndarray,
    source: np.ndarray,
    counts: np.ndarray,
    thresholds: np.ndarray,
    classes: np.ndarray,
    count: int,
    corrected: bool,
    tolerance: float,
    limit: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For nonrespondents, z'β and the two shifts: (3, replicates, units). Then tallies, and a failure code.

    The tallies are the most EM steps of a class, the classes at the boundary, and those not converged.
    `corrected` divides by the respondents less the terms in every step.
    """
    replicates, terms, units = x.shape
    sources = thresholds.shape[1]
    values, tallies = np.zeros((3, replicates, units)), np.zeros((3, replicates))
    failure, members = np.zeros(replicates, np.int8), np.empty(units, np.int64)
    omega, own = np.empty(sources), np.empty(sources)
    for r in range(replicates):
        for h in range(count):
            n, total = 0, 0.0
            for i in range(units):
                if classes[r, i] == h and source[r, i] == 0 and counts[r, i] != 0:
                    members[n], n, total = i, n + 1, total + counts[r, i]
            size = n
            for i in range(units):
                if classes[r, i] == h and source[r, i] > 0:
                    members[size], size = i, size + 1
            if size == n:
                continue
            z, c, share = np.empty((terms + 1, size)), np.empty((sources, n)), np.empty(n)
            for i in range(size):
                z[terms, i] = y[r, members[i]] if i < n else 0.0
                for j in range(terms):
                    z[j, i] = x[r, j, members[i]]
            for i in range(n):
                share[i] = counts[r, members[i]] / total
                for k in range(sources):
                    c[k, i] = thresholds[r, k, members[i]]
            rank = _orthonormalise(z, share)
            if rank < 0 or n <= rank:
                failure[r] = Failure.FEW_RESPONDENTS.value if n <= terms else Failure.SINGULAR.value
                continue
            scale = 0.0
            for i in range(n):
                scale += share[i] * z[terms, i] ** 2
            scale = max(math.sqrt(scale), 1e-300)
            data = class_of(z, rank, scale, c, share, n / (n - rank * corrected))
            theta, steps, converged = fit(data, tolerance, limit)
            variance = _variance(theta, rank)
            tallies[0, r] = max(tallies[0, r], steps)
            tallies[1, r] += math.exp(theta[-1]) < (1 - BOUNDARY) * variance
            tallies[2, r] += not converged
            for k in range(sources):
                omega[k] = scale * theta[rank + k]
            for i in range(n, size):
                unit, fitted = members[i], -z[terms, i]
                for j in range(rank):
                    fitted += scale * theta[j] * z[j, i]
                for k in range(sources):
                    own[k] = thresholds[r, k, unit]
                values[0, r, unit] = fitted
                values[1, r, unit], values[2, r, unit] = shifts(omega, scale**2 * variance, own, source[r, unit])
    return values, tallies, failure
