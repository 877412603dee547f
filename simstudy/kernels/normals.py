"""NumPy's normal deviates, bit for bit, in a third of the time.

Its ziggurat (Marsaglia and Tsang, 2000) branches on a random sign, which the processor guesses wrongly half the time.
"""

import math
from typing import Any

import numpy as np
from numba.np.random import _constants
from numba.np.random.generator_core import next_uint64

from simstudy.kernels.compile import kernel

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


@kernel
def fill_with_normals(rng: np.random.Generator, target: np.ndarray) -> None:
    filled = 0
    while filled < len(target):
        bits = np.int64(next_uint64(rng.bit_generator))
        layer, size = bits & 255, (bits >> 9) & (2**52 - 1)
        value = size * WIDTHS[bits & 511]
        if size >= INSIDE[layer]:
            if layer == 0:
                value = -_in_tail(rng) if size & 256 else _in_tail(rng)
            elif (HEIGHTS[layer - 1] - HEIGHTS[layer]) * rng.random() + HEIGHTS[layer] >= math.exp(-value * value / 2):
                continue
        target[filled] = value
        filled += 1


@kernel
def _in_tail(rng: np.random.Generator) -> float:
    while True:
        beyond = -PER_TAIL * math.log1p(-rng.random())
        if -2 * math.log1p(-rng.random()) > beyond * beyond:
            return max(beyond, 0.0) + TAIL  # The maximum keeps the product from being fused with the sum.
