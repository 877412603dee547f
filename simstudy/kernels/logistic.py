"""Weighted logistic regression by Newton's method."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from simstudy.kernels.compile import kernel
from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import accumulate, solve

MAX_STEPS = 40
# Convergence is quadratic, so after a step this small the linear predictor is right to about 1e-10.
TOLERANCE = 1e-5


@intrinsic
def _power_of_two(context: Any, exponent: Any) -> Any:
    """2**k for a whole number k held as a float, by writing it into the exponent bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shifted = builder.fadd(arguments[0], ir.Constant(ir.DoubleType(), 2.0**52 + 1023))
        bits = builder.shl(builder.bitcast(shifted, ir.IntType(64)), ir.Constant(ir.IntType(64), 52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.float64), generate


@kernel
def exp_of_minus(source: np.ndarray, target: np.ndarray) -> None:
    """exp(-source), clipped to ±700, to a relative 1e-13. Unlike libm's exp, this loop vectorises."""
    for i in range(len(source)):
        x = min(max(-source[i], -700.0), 700.0)
        k = np.floor(x * 1.4426950408889634 + 0.5)
        t = x - k * 0.6931471805599453
        t2 = t * t
        t4 = t2 * t2
        low = 1 + t + t2 * (1 / 2 + t * (1 / 6))
        middle = 1 / 24 + t * (1 / 120) + t2 * (1 / 720 + t * (1 / 5040))
        high = 1 / 40320 + t * (1 / 362880) + t2 * (1 / 3628800 + t * (1 / 39916800))
        target[i] = (low + t4 * (middle + t4 * high)) * _power_of_two(k)  # type: ignore[call-arg]


@kernel
def fit_odds(x: np.ndarray, responded: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fitted odds of nonresponse (1 − p)/p, where p solves Σ w x (a − p) = 0, and a failure code.

    Under complete or partial separation the steps do not shrink, or the information matrix loses
    rank. Both are failures. With no nonrespondent the odds are 0.
    """
    replicates, terms, units = x.shape
    odds = np.zeros((replicates, units))
    failure = np.zeros(replicates, np.int8)
    system, pivoted = np.empty((terms, terms + 1)), np.empty(terms, np.bool_)
    predictor, change, current = np.empty(units), np.empty(units), np.empty(units)
    information, score = np.empty(units), np.empty(units)
    for r in range(replicates):
        answered = missing = 0
        for i in range(units):
            answered += responded[r, i] & (weights[r, i] != 0)
            missing += ~responded[r, i] & (weights[r, i] != 0)
        if missing == 0 or answered == 0:
            failure[r] = Failure.NO_RESPONDENTS.value if missing else 0
            continue
        predictor[:] = 0.0
        current[:] = 1.0
        failure[r] = Failure.SEPARATION.value
        first_rank = 0
        for _ in range(MAX_STEPS):
            for i in range(units):
                p = 1.0 / (1.0 + current[i])
                information[i] = weights[r, i] * p * (p * current[i])
                score[i] = weights[r, i] * p * (current[i] if responded[r, i] else -1.0)
                change[i] = 0.0
            accumulate(x, r, information, score, system)
            rank = solve(system, pivoted)
            if rank < first_rank:
                break
            first_rank = rank
            for j in range(terms):
                step = system[j, terms]
                for i in range(units):
                    change[i] += step * x[r, j, i]
            moving = 0
            for i in range(units):
                predictor[i] += change[i]
                moving += (weights[r, i] != 0) & (not abs(change[i]) < TOLERANCE)
            exp_of_minus(predictor, current)
            if moving == 0:
                failure[r] = 0
                for i in range(units):
                    odds[r, i] = current[i] if weights[r, i] != 0 else 0.0
                break
    return odds, failure
