"""Weighted logistic regression by Newton's method."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.exponential import exp_of_minus, quick_exp
from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import accumulate, combine, solve

MAX_STEPS, WARM_STEPS = 40, 10
SHRINKAGE = 0.9  # Newton's method overshoots from coefficients that are too large.
# Convergence is quadratic, so after a step this small the linear predictor is right to about 1e-10.
TOLERANCE = 1e-5
SHORT_STEP = 0.02  # within it, six terms of the exponential's series are right to 1e-13
SETTLED_ODDS = 1e-5  # a unit whose own outcome has become this sure has been separated from the rest


@inlined
def _newton(
    x: np.ndarray,
    r: int,
    responded: np.ndarray,
    weights: np.ndarray,
    coefficients: np.ndarray,
    warm: bool,
    work: np.ndarray,
    system: np.ndarray,
    pivoted: np.ndarray,
) -> bool:
    """From `coefficients`, in place, leaving the odds in work[0]. A `warm` start is given few steps."""
    terms, units = x.shape[1:]
    odds, predictor, change, information, score = work[0], work[1], work[2], work[3], work[4]
    for j in range(terms):
        system[j, terms] = coefficients[j]
    combine(x, r, system, predictor)
    exp_of_minus(predictor, odds)
    first_rank = terms if warm else 0
    for _ in range(WARM_STEPS if warm else MAX_STEPS):
        for i in range(units):
            p = 1.0 / (1.0 + odds[i])
            information[i] = weights[r, i] * p * (p * odds[i])
            score[i] = weights[r, i] * p * (odds[i] if responded[r, i] else -1.0)
        accumulate(x, r, information, score, system)
        rank = solve(system, pivoted)
        if rank < first_rank:
            return False
        first_rank = rank
        combine(x, r, system, change)
        for j in range(terms):
            coefficients[j] += system[j, terms]
        moving = far = 0
        for i in range(units):
            predictor[i] += change[i]
            moving += (weights[r, i] != 0) & (not abs(change[i]) < TOLERANCE)
            far += not abs(change[i]) < SHORT_STEP
        if far:
            exp_of_minus(predictor, odds)
        else:
            for i in range(units):
                c = change[i]
                odds[i] *= 1 - c * (1 - c * (1 / 2 - c * (1 / 6 - c * (1 / 24 - c * (1 / 120)))))
        if moving == 0:
            return True
    return False


@kernel
def _fit_odds(x: np.ndarray, responded: np.ndarray, weights: np.ndarray, warm: bool) -> tuple[np.ndarray, np.ndarray]:
    """Under separation the steps do not shrink, or the information matrix loses rank. Both are failures here,
    which leave the odds of the last step.

    A `warm` fit first starts near the mean of the earlier replicates' coefficients. If that does not converge
    soon, it starts again from 0, so the outcome is that of a start from 0.
    """
    replicates, terms, units = x.shape
    odds, failure = np.empty((replicates, units)), np.zeros(replicates, np.int8)
    system, pivoted, work = np.empty((terms, terms + 1)), np.empty(terms, np.bool_), np.empty((5, units))
    coefficients, total, fitted = np.empty(terms), np.zeros(terms), 0
    for r in range(replicates):
        answered = missing = 0
        for i in range(units):
            answered += responded[r, i] & (weights[r, i] != 0)
            missing += ~responded[r, i] & (weights[r, i] != 0)
        converged = False
        for attempt in range(int(fitted == 0 or not warm), 2 if missing and answered else 0):
            for j in range(terms):
                coefficients[j] = SHRINKAGE * total[j] / fitted if attempt == 0 else 0.0
            converged = _newton(x, r, responded, weights, coefficients, attempt == 0, work, system, pivoted)
            if converged:
                fitted += 1
                for j in range(terms):
                    total[j] += coefficients[j]
                break
        if missing and not converged:
            failure[r] = Failure.SEPARATION.value if answered else Failure.NO_RESPONDENTS.value
        for i in range(units):
            odds[r, i] = work[0, i] if (missing > 0) & (answered > 0) & (weights[r, i] != 0) else 0.0
    return odds, failure


def fit_odds(
    x: np.ndarray, responded: np.ndarray, weights: np.ndarray, warm: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The fitted odds of nonresponse (1 − p)/p, where p solves Σ w x (a − p) = 0, and a failure code.

    Where the model separates some units, such as a category in which all respond, the likelihood has its
    maximum in the limit: their odds are 0, or infinite for nonrespondents, and the rest are fitted without them.
    It is a failure if no unit is left to fit, since then no respondent stands for any nonrespondent.

    Without a `warm` start, not even the rounding of a replicate's fit depends on the earlier ones.
    """
    odds, failure = _fit_odds(x, responded, weights, warm)
    if np.count_nonzero(failure) and (rows := np.flatnonzero(failure == Failure.SEPARATION.value)).size:
        answered, present = responded[rows], weights[rows] != 0
        settled = present & np.where(answered, odds[rows] < SETTLED_ODDS, odds[rows] > 1 / SETTLED_ODDS)
        refitted, again = _fit_odds(x[rows], answered, weights[rows] * ~settled, False)
        usable = (again == 0) & (present & ~settled & ~answered).any(axis=1)
        odds[rows] = np.where(usable[:, None], np.where(settled & ~answered, np.inf, refitted), 0.0)
        failure[rows[usable]] = 0
    return odds, failure


@kernel
def at_mean_rate(score: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the intercept at which the logistic function's mean is `rate`, and the probabilities.

    It is Halley's method from the row before. The intercept is NaN where that does not converge.
    """
    copies, units = score.shape
    intercepts, probabilities = np.full((copies, 1), np.nan), np.empty((copies, units))
    intercept = np.log(rate / (1 - rate)) - score[0].mean()
    for r in range(copies):
        for _ in range(MAX_STEPS):
            total = slope = bend = 0.0
            for i in range(units):
                probabilities[r, i] = p = 1 / (1 + quick_exp(-intercept - score[r, i]))
                total, slope, bend = total + p, slope + p * (1 - p), bend + p * (1 - p) * (1 - 2 * p)
            gap = total - rate * units
            if abs(gap) < 1e-13 * units:
                intercepts[r] = intercept
                break
            intercept -= min(max(gap / (slope * max(1 - gap * bend / (2 * slope**2), 0.5)), -4.0), 4.0)
    return intercepts, probabilities
