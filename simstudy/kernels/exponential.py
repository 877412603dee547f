"""An exponential function whose loops vectorise, which those over libm's do not."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from simstudy.kernels.compile import inlined


@intrinsic
def _power_of_two(context: Any, exponent: Any) -> Any:
    """2**k for a whole number k held as a float, by writing it into the exponent bits."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shifted = builder.fadd(arguments[0], ir.Constant(ir.DoubleType(), 2.0**52 + 1023))
        bits = builder.shl(builder.bitcast(shifted, ir.IntType(64)), ir.Constant(ir.IntType(64), 52))
        return builder.bitcast(bits, ir.DoubleType())

    return types.float64(types.float64), generate


@inlined
def quick_exp(value: float) -> float:
    """Of the value clipped to ±700, to a relative 1e-13."""
    x = min(max(value, -700.0), 700.0)
    k = np.floor(x * 1.4426950408889634 + 0.5)
    t = x - k * 0.6931471805599453
    t2 = t * t
    t4 = t2 * t2
    low = 1 + t + t2 * (1 / 2 + t * (1 / 6))
    middle = 1 / 24 + t * (1 / 120) + t2 * (1 / 720 + t * (1 / 5040))
    high = 1 / 40320 + t * (1 / 362880) + t2 * (1 / 3628800 + t * (1 / 39916800))
    return (low + t4 * (middle + t4 * high)) * _power_of_two(k)  # type: ignore[call-arg]


@inlined
def exp_of_minus(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(len(source)):
        target[i] = quick_exp(-source[i])
