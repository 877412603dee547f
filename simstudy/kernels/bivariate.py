"""The conditional distribution of two items' errors: Chauvet and Haziza (2011), section 3.1."""

import numpy as np

from simstudy.kernels.compile import kernel


@kernel
def conditional_moments(
    weights: np.ndarray,
    has_x: np.ndarray,
    has_y: np.ndarray,
    x_residuals: np.ndarray,
    y_residuals: np.ndarray,
    x_roots: np.ndarray,
    y_roots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's moments of its missing errors given the observed ones, and the matrix S of (10) to (12).

    The moments are (5, replicates, units): two means, two variances and the covariance. Residuals are 0
    where missing, and the roots are those of the model variances. The conditional variance is
    Sxx − Sxy²/Syy; (21) is printed without the square.
    """
    replicates, units = weights.shape
    moments, spread = np.empty((5, replicates, units)), np.zeros((replicates, 2, 2))
    for r in range(replicates):
        size = xx = yy = xy = 0.0
        for i in range(units):
            w = weights[r, i] * (has_x[r, i] & has_y[r, i])
            ex, ey = x_residuals[r, i] / x_roots[r, i], y_residuals[r, i] / y_roots[r, i]
            size, xx, yy, xy = size + w, xx + w * ex * ex, yy + w * ey * ey, xy + w * ex * ey
        if size:
            xx, yy, xy = xx / size, yy / size, xy / size
        spread[r, 0, 0], spread[r, 1, 1], spread[r, 0, 1], spread[r, 1, 0] = xx, yy, xy, xy
        x_on_y, y_on_x = xy / yy if yy > 0 else 0.0, xy / xx if xx > 0 else 0.0
        x_left, y_left = max(xx - x_on_y * xy, 0.0), max(yy - y_on_x * xy, 0.0)
        for i in range(units):
            u, v, no_x, no_y = x_roots[r, i], y_roots[r, i], 1.0 - has_x[r, i], 1.0 - has_y[r, i]
            moments[0, r, i] = no_x * u * x_on_y * y_residuals[r, i] / v
            moments[1, r, i] = no_y * v * y_on_x * x_residuals[r, i] / u
            moments[2, r, i] = no_x * u * u * (xx if no_y else x_left)
            moments[3, r, i] = no_y * v * v * (yy if no_x else y_left)
            moments[4, r, i] = no_x * no_y * u * v * xy
    return moments, spread
