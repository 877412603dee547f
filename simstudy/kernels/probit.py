"""The normal tails, and sequential probits by Newton's method."""

import math

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.exponential import quick_exp
from simstudy.kernels.least_squares import accumulate, combine, solve

MAX_STEPS, WARM_STEPS = 100, 7
NEVER = 1e3  # the threshold of a source that nobody fails
FAR = -30.0  # below this, Φ is near underflow and its asymptotic series takes over


@inlined
def mills(t: float) -> tuple[float, float]:
    """m = φ(t)/Φ(t), and m (t + m), which is 1 less the variance of a normal truncated at t.

    With a = |t|, φ(a)/Φ(−a) − a is a ratio of polynomials to a relative 2e-15. We fitted it by least squares on a > 0.
    It has no branch and no library call, so loops over it vectorise.
    """
    a = min(abs(t), 1e15)
    top = (((a + 26.834352027435997) * a + 361.4660679300066) * a + 3142.263008467044) * a + 19241.845059837968
    top = (((top * a + 85738.5566757771) * a + 278124.77282246394) * a + 636531.2053982334) * a + 943108.6548750801
    top = top * a + 705486.2045084856
    low = (((a + 26.834352027433855) * a + 363.4660679311627) * a + 3195.931712307144) * a + 19958.777215698257
    low = (((low * a + 91862.07547229266) * a + 314481.70695833745) * a + 790280.745961984) * a + 1398694.3317425519
    low = (low * a + 1584700.344317319) * a + 884195.8337915401
    whole = a * low + top
    density = 0.3989422804014327 * quick_exp(-0.5 * min(a, 30.0) ** 2) * (a < 30)
    ratio = (top if t < 0 else density * whole) / (low if t < 0 else whole - density * low)
    return a * (t < 0) + ratio, ratio * (a + ratio)


@kernel
def log_cdf(t: float) -> float:
    if t > FAR:
        return math.log(0.5 * math.erfc(-0.7071067811865476 * t))
    return -0.5 * t * t - math.log(2.5066282746310002 * mills(t)[0])


@kernel
def _newton(
    x: np.ndarray,
    r: int,
    signs: np.ndarray,
    at_risk: np.ndarray,
    coefficients: np.ndarray,
    warm: bool,
    predictor: np.ndarray,
) -> bool:
    """From `coefficients`, in place. False under separation, or where a `warm` start does not converge soon."""
    terms, units = x.shape[1:]
    system, pivoted = np.empty((terms, terms + 1)), np.empty(terms, np.bool_)
    information, score, change = np.empty(units), np.empty(units), np.empty(units)
    for j in range(terms):
        system[j, terms] = coefficients[j]
    combine(x, r, system, predictor)
    first_rank, rank, moving = terms if warm else 0, 0, 0
    for _ in range(WARM_STEPS if warm else MAX_STEPS):
        for i in range(units):
            m, curvature = mills(signs[i] * predictor[i])
            score[i], information[i] = at_risk[i] * signs[i] * m, at_risk[i] * curvature
        accumulate(x, r, information, score, system)
        rank = solve(system, pivoted)
        first_rank = max(first_rank, rank)
        combine(x, r, system, change)
        for j in range(terms):
            coefficients[j] += system[j, terms]
        gain, moving = 0.0, 0
        for i in range(units):
            predictor[i] += change[i]
            gain += score[i] * change[i]
            moving += (at_risk[i] != 0) & (not abs(change[i]) < 1e-3)
        if not gain > 1e-12:
            return rank == first_rank and moving == 0
    return not warm and rank == first_rank and moving == 0


@kernel
def fit_thresholds(
    x: np.ndarray, source: np.ndarray, counts: np.ndarray, sources: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Thresholds (replicates, sources, units), and how many sources were separated and how many empty.

    The probit of passing source k is fitted on the units that passed the earlier ones, each taken
    `counts` times. Under separation the thresholds that run away stop where the likelihood is flat.
    A fit first starts from the mean of the earlier replicates' coefficients, and then if need be from 0.
    """
    replicates, terms, units = x.shape
    thresholds = np.empty((replicates, sources, units))
    separated, empty = np.zeros(replicates, np.int64), np.zeros(replicates, np.int64)
    signs, at_risk = np.empty(units), np.empty(units)
    totals, fitted, coefficients = np.zeros((sources, terms)), np.zeros(sources), np.empty(terms)
    for r in range(replicates):
        for k in range(sources):
            failing = 0.0
            for i in range(units):
                at_risk[i] = counts[r, i] if (source[r, i] == 0) | (source[r, i] > k) else 0.0
                signs[i] = -1.0 if source[r, i] == k + 1 else 1.0
                failing += at_risk[i] * (source[r, i] == k + 1)
            if failing == 0:
                thresholds[r, k] = NEVER
                empty[r] += 1
                continue
            converged = False
            for attempt in range(0 if fitted[k] else 1, 2):
                for j in range(terms):
                    coefficients[j] = totals[k, j] / fitted[k] if attempt == 0 else 0.0
                converged = _newton(x, r, signs, at_risk, coefficients, attempt == 0, thresholds[r, k])
                if converged:
                    fitted[k] += 1
                    for j in range(terms):
                        totals[k, j] += coefficients[j]
                    break
            separated[r] += not converged
    return thresholds, separated, empty
