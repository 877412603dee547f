"""NumPy's normal and gamma deviates from the same random bits, in less time.

Its ziggurat (Marsaglia and Tsang, 2000) branches on a random sign, which the processor guesses wrongly half the time.
"""

import math
from typing import Any

import numpy as np
from numba.np.random import _constants
from numba.np.random.generator_core import next_double, next_uint64

from simstudy.kernels.compile import as_written

WIDTHS = np.concatenate([_constants.wi_double, -_constants.wi_double])  # of the layers, with each sign
INSIDE, HEIGHTS = _constants.ki_double.astype(np.int64), _constants.fi_double
TAIL, PER_TAIL = _constants.ziggurat_nor_r, _constants.ziggurat_nor_inv_r
FEW = 5000  # deviates, for which calling the kernel does not pay


def normals(rng: np.random.Generator, shape: tuple[int, ...], mean: Any = None, sd: Any = None) -> np.ndarray:
    values = np.empty(shape)
    if values.size < FEW:
        rng.standard_normal(out=values)
    else:
        fill_with_normals(rng, values.reshape(-1))
    if sd is not None:
        values *= sd
    if mean is not None:
        values += mean
    return values


def gammas(rng: np.random.Generator, size: tuple[int, ...], shape: np.ndarray, scale: np.ndarray) -> np.ndarray:
    if np.ndim(shape) or shape <= 1 or math.prod(size) < FEW:
        return rng.gamma(shape, scale, size)
    values = np.empty(size)
    _fill_with_gammas(rng, float(shape), values.reshape(-1))
    values *= scale
    return values


@as_written
def fill_with_normals(rng: np.random.Generator, target: np.ndarray) -> None:
    for i in range(len(target)):
        target[i] = _normal(rng.bit_generator)


@as_written
def _fill_with_gammas(rng: np.random.Generator, shape: float, target: np.ndarray) -> None:
    """Marsaglia and Tsang's (2000) method for a shape above 1."""
    d = shape - 1 / 3
    c, filled = 1 / math.sqrt(9 * d), 0
    while filled < len(target):
        x = _normal(rng.bit_generator)
        root = 1 + c * x
        if root > 0:
            v, u = root * root * root, next_double(rng.bit_generator)
            if u < 1 - 0.0331 * (x * x) * (x * x) or math.log(u) < 0.5 * x * x + d * (1 - v + math.log(v)):
                target[filled] = d * v
                filled += 1


@as_written
def _normal(source: Any) -> float:
    while True:
        bits = np.int64(next_uint64(source))
        layer, size = bits & 255, (bits >> 9) & (2**52 - 1)
        value = size * WIDTHS[bits & 511]
        if size < INSIDE[layer]:
            return value
        if layer == 0:
            return -_in_tail(source) if size & 256 else _in_tail(source)
        if (HEIGHTS[layer - 1] - HEIGHTS[layer]) * next_double(source) + HEIGHTS[layer] < math.exp(-value * value / 2):
            return value


@as_written
def _in_tail(source: Any) -> float:
    while True:
        beyond = -PER_TAIL * math.log1p(-next_double(source))
        if -2 * math.log1p(-next_double(source)) > beyond * beyond:
            return TAIL + beyond
