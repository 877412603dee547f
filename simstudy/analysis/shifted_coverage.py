"""Coverage with the bias removed (Morris, White and Crowther, 2019).

The bias is known only when a population's last replicate is in, so the limits wait in memory until then.
"""

import numpy as np

from simstudy.analysis.moments import Measured, Moments


def shifted_coverage(limits: list[np.ndarray], rows: list[int], bias: np.ndarray) -> Measured:
    """Each task's `limits` are (lower, upper; rows; replicates), less the true value. `bias` is of every cell."""
    lower, upper = np.concatenate(limits, axis=2)
    covered = np.zeros((len(bias), lower.shape[1]), bool)
    valid = covered.copy()
    covered[rows] = (lower <= bias[rows, None]) & (bias[rows, None] <= upper)
    valid[rows] = ~np.isnan(lower)
    return Moments.of([covered], valid).measure(lambda share: 100 * share)
