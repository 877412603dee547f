"""The measures of one population's replicates, each with its Monte Carlo standard error.

Every measure is a function of means over replicates, so its error comes from the delta method. For a
variance estimator's relative bias that includes the noise of the Monte Carlo variance itself.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simstudy.analysis.moments import Measured, Moments, Quotient

Sums = dict[str, Moments]


def accumulate(values: np.ndarray, references: Sequence[int]) -> Sums:
    """From (estimate, variance, lower, upper, truth), each (cells, replicates). A reference of −1 is none."""
    estimate, variance, lower, upper, truth = values
    error, rows = estimate - truth, np.array(references)
    valid = ~np.isnan(error)
    shift = np.nan_to_num(np.take_along_axis(error, valid.argmax(axis=1)[:, None], 1))
    with np.errstate(all="ignore"):
        shifted, square = error - shift, error**2
        spread = [shifted, shifted**2]
        relative = error / truth * 100
        sums = {
            "point": Moments.of(spread, valid, shift[:, 0]),
            "estimate": Moments.of([estimate], valid),
            "truth": Moments.of([truth], ~np.isnan(truth)),
            "relative": Moments.of([relative, relative**2], valid),
            "paired": Moments.of([square, square[rows]], valid & valid[rows] & (rows >= 0)[:, None]),
        }
        # A cell keeps its place in these sums when it has no variance estimate.
        own = slice(0) if np.isnan(variance).all() and np.isnan(lower).all() else slice(None)
        valid, variance, lower, upper, truth = (series[:, own] for series in (valid, variance, lower, upper, truth))
        features = [*(series[:, own] for series in spread), variance, variance**2]
        sums["variance"] = Moments.of(features, valid & ~np.isnan(variance), shift[:, 0])
        sums["root"] = Moments.of([np.sqrt(variance)], valid & (variance >= 0))
        sums["interval"] = Moments.of([truth < lower, truth > upper], valid & ~np.isnan(lower))
        sums["length"] = Moments.of([upper - lower], valid & ~np.isnan(lower))
    return sums


def merge(first: Sums | None, second: Sums) -> Sums:
    with np.errstate(all="ignore"):
        return second if first is None else {name: first[name] + second[name] for name in second}


def measures(sums: Sums, independent: Sums | None, against_mse: np.ndarray) -> dict[str, Measured]:
    """Each measure by its name. `independent` replicates give the true variance."""
    point, variance = sums["point"], sums["variance"]
    source = independent["point"] if independent else variance
    against = variance.joined(source) if independent else variance

    def spread(moments: Moments, d: np.ndarray, d2: np.ndarray) -> np.ndarray:
        return (d2 - d**2) * moments.count / (moments.count - 1)

    def mse(shift: Any, d: np.ndarray, d2: np.ndarray) -> np.ndarray:
        return d2 + shift * (2 * d + shift)

    def target(d: np.ndarray, d2: np.ndarray) -> np.ndarray:
        return np.where(against_mse, mse(source.shift, d, d2), spread(source, d, d2))

    def variance_rrmse(d: np.ndarray, d2: np.ndarray, v: np.ndarray, v2: np.ndarray) -> np.ndarray:
        true = target(d, d2)
        return 100 * np.sqrt(v2 - 2 * v * true + true**2) / true

    formulas: dict[str, tuple[Moments, Callable[..., np.ndarray]]] = {
        "true_value": (sums["truth"], lambda truth: truth),
        "estimate_mean": (sums["estimate"], lambda estimate: estimate),
        "bias": (point, lambda d, d2: d + point.shift),
        "se": (point, lambda d, d2: np.sqrt(spread(point, d, d2))),
        "mse": (point, lambda d, d2: mse(point.shift, d, d2)),
        "rmse": (point, lambda d, d2: np.sqrt(mse(point.shift, d, d2))),
        "rb": (sums["relative"], lambda r, r2: r),
        "rrmse": (sums["relative"], lambda r, r2: np.sqrt(r2)),
        "re": (sums["paired"], lambda own, reference: own / reference),
        "variance_mean": (variance, lambda d, d2, v, v2: v),
        "se_mean": (sums["root"], lambda root: root),
        "variance_rb": (against, lambda d, d2, v, v2: 100 * (v / target(d, d2) - 1)),
        "variance_rrmse": (against, variance_rrmse),
        "coverage": (sums["interval"], lambda low, high: 100 * (1 - low - high)),
        "lower_error": (sums["interval"], lambda low, high: 100 * low),
        "upper_error": (sums["interval"], lambda low, high: 100 * high),
        "length": (sums["length"], lambda length: length),
    }
    measured = {name: moments.measure(formula) for name, (moments, formula) in formulas.items()}
    measured["se"].error = _error_of_se(measured["se"].value, measured["se"].error, point.count)
    true_variance = source.measure(lambda d, d2, *_: target(d, d2))
    mean_variance = measured["variance_mean"].value
    measured["re"].quotient = Quotient(sums["paired"].mean[0], sums["paired"].mean[1], np.positive)
    measured["variance_rb"].quotient = Quotient(mean_variance, true_variance.value, lambda ratio: 100 * (ratio - 1))
    with np.errstate(all="ignore"):
        square = _unbiased_square(true_variance, against_mse)
        # The two estimates rise and fall together a little where they come from the same replicates.
        difference = against.measure(lambda d, d2, v, v2: v - target(d, d2))
        covariance = (measured["variance_mean"].error ** 2 + true_variance.error**2 - difference.error**2) / 2
        mean_square = variance.mean[3] - 2 * (mean_variance * true_variance.value - covariance) + square
    measured["variance_rrmse"].quotient = Quotient(
        mean_square, square, lambda ratio: 100 * np.sqrt(np.maximum(ratio, 0))
    )
    return measured


def _unbiased_square(target: Measured, against_mse: np.ndarray) -> np.ndarray:
    """Of the true variance or MSE. For a variance it follows from the fourth moment, and needs four replicates."""
    n = target.count
    second = target.value * (n - 1) / n
    fourth = second**2 + target.error**2 * (n - 1) ** 3 / n**2
    of_variance = n * ((n**2 - 3 * n + 3) * second**2 - (n - 1) * fourth) / ((n - 1) * (n - 2) * (n - 3))
    return np.where(against_mse, target.value**2 - target.error**2, np.where(n > 3, of_variance, np.nan))


def _error_of_se(value: np.ndarray, general: np.ndarray, count: np.ndarray) -> np.ndarray:
    """The customary formula (Morris, White and Crowther, 2019), unless the errors are clearly not normal.

    It takes their kurtosis as 3. The delta method's `general` error holds for any, and is used where the
    kurtosis is more than three of its own standard errors from 3.
    """
    with np.errstate(all="ignore"):
        normal = value / np.sqrt(2 * (count - 1))
        return np.where(np.abs(2 * (general / normal) ** 2 - 2) < 3 * np.sqrt(24 / count), normal, general)
