"""The normal tails, and sequential probits by Newton's method."""

import math

import numpy as np

from simstudy.kernels.compile import kernel
from simstudy.kernels.least_squares import accumulate, solve

MAX_STEPS = 100
NEVER = 1e3  # the threshold of a source that nobody fails
FAR = -30.0  # below this, Φ is near underflow and its asymptotic series takes over


@kernel
def mills(t: float) -> tuple[float, float]:
    """m = φ(t)/Φ(t), and m (t + m), which is 1 less the variance of a normal truncated at t."""
    if t > 8.5:
        m = 0.3989422804014327 * math.exp(-0.5 * t * t) if t < 37 else 0.0
    elif t > FAR:
        m = 0.7978845608028654 * math.exp(-0.5 * t * t) / math.erfc(-0.7071067811865476 * t)
    else:
        q = 1.0 / (t * t)
        excess = -(1 - q * (2 - q * (10 - 74 * q))) / t
        return excess - t, (excess - t) * excess
    return m, m * (t + m)


@kernel
def log_cdf(t: float) -> float:
    if t > FAR:
        return math.log(0.5 * math.erfc(-0.7071067811865476 * t))
    return -0.5 * t * t - math.log(2.5066282746310002 * mills(t)[0])


@kernel
def fit_thresholds(
    x: np.ndarray, source: np.ndarray, counts: np.ndarray, sources: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thresholds (replicates, sources, units), and how many sources were separated and how many empty.

    The probit of passing source k is fitted on the units that passed the earlier ones, each taken
    `counts` times. Under separation the thresholds that run away stop where the likelihood is flat.
    """
    replicates, terms, units = x.shape
    thresholds = np.zeros((replicates, sources, units))
    separated, empty = np.zeros(replicates, np.int64), np.zeros(replicates, np.int64)
    system, pivoted = np.empty((terms, terms + 1)), np.empty(terms, np.bool_)
    information, score, at_risk = np.empty(units), np.empty(units), np.empty(units)
    for r in range(replicates):
        for k in range(sources):
            predictor, failing = thresholds[r, k], 0.0
            for i in range(units):
                at_risk[i] = counts[r, i] if source[r, i] == 0 or source[r, i] > k else 0.0
                failing += at_risk[i] * (source[r, i] == k + 1)
            if failing == 0:
                predictor[:] = NEVER
                empty[r] += 1
                continue
            first_rank, rank, largest = 0, 0, 0.0
            for _ in range(MAX_STEPS):
                for i in range(units):
                    sign = -1.0 if source[r, i] == k + 1 else 1.0
                    m, curvature = mills(sign * predictor[i])
                    score[i], information[i] = at_risk[i] * sign * m, at_risk[i] * curvature
                accumulate(x, r, information, score, system)
                rank = solve(system, pivoted)
                first_rank = max(first_rank, rank)
                gain = largest = 0.0
                for i in range(units):
                    change = 0.0
                    for j in range(terms):
                        change += system[j, terms] * x[r, j, i]
                    predictor[i] += change
                    gain += score[i] * change
                    largest = max(largest, abs(change) * (at_risk[i] != 0))
                if not gain > 1e-12:
                    break
            separated[r] += rank < first_rank or not largest < 1e-3
    return thresholds, separated, empty
