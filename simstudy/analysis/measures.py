"""The measures of one population's replicates, each with its Monte Carlo standard error.

Every measure is a function of means over replicates, so its error comes from the delta method. For a
variance estimator's relative bias that includes the noise of the Monte Carlo variance itself.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from simstudy.analysis.moments import Moments


class Measures:
    """`references` is each cell's reference cell; `against_mse` its choice of the true variance."""

    def __init__(self, references: np.ndarray, against_mse: np.ndarray) -> None:
        self.references, self.against_mse = references, against_mse
        cells = len(references)
        self.point, self.relative, self.paired = Moments(cells, 3), Moments(cells, 2), Moments(cells, 2)
        self.variance, self.interval = Moments(cells, 5), Moments(cells, 3)
        self.truth, self.independent = Moments(cells, 1), Moments(cells, 3)
        # Errors are squared about an early one, so that a large bias cannot swamp their variance.
        self.shift = np.full((cells, 1), np.nan)

    def add(self, values: Mapping[str, np.ndarray], independent: bool = False) -> None:
        """`independent` replicates serve only to give the true variance."""
        truth, variance, lower, upper = (values[name] for name in ("truth", "variance", "lower", "upper"))
        error = values["estimate"] - truth
        valid = ~np.isnan(error)
        early = np.take_along_axis(error, valid.argmax(axis=1)[:, None], 1)
        self.shift = np.where(np.isnan(self.shift), early, self.shift)
        shifted, square = error - self.shift, error**2
        spread = [shifted, shifted**2, square]
        if independent:
            return self.independent.add(spread, valid)
        self.point.add(spread, valid)
        self.truth.add([truth], np.ones(valid.shape, bool))
        relative = 100 * error / np.where(truth != 0, truth, np.nan)
        self.relative.add([relative, relative**2], valid)
        self.paired.add([square, square[self.references]], valid & valid[self.references])
        if not np.isnan(variance).all():
            self.variance.add([*spread, variance, variance**2], valid & ~np.isnan(variance))
            self.interval.add([truth < lower, truth > upper, upper - lower], valid & ~np.isnan(lower))

    def results(self) -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
        """Each measure's name, values, standard errors and counts of replicates."""

        def spread(moments: Moments, d: np.ndarray, d2: np.ndarray) -> np.ndarray:
            return (d2 - d**2) * moments.count / (moments.count - 1)

        separate = self.independent.count.any()
        against = self.variance.joined(self.independent) if separate else self.variance

        def target(d: np.ndarray, d2: np.ndarray, e2: np.ndarray) -> np.ndarray:
            return np.where(self.against_mse, e2, spread(self.independent if separate else self.variance, d, d2))

        def variance_rrmse(d: np.ndarray, d2: np.ndarray, e2: np.ndarray, v: np.ndarray, v2: np.ndarray) -> np.ndarray:
            true = target(d, d2, e2)
            return 100 * np.sqrt(v2 - 2 * v * true + true**2) / true

        formulas: dict[str, tuple[Moments, Callable[..., np.ndarray]]] = {
            "true_value": (self.truth, lambda truth: truth),
            "bias": (self.point, lambda d, d2, e2: d + self.shift[:, 0]),
            "se": (self.point, lambda d, d2, e2: np.sqrt(spread(self.point, d, d2))),
            "mse": (self.point, lambda d, d2, e2: e2),
            "rmse": (self.point, lambda d, d2, e2: np.sqrt(e2)),
            "rb": (self.relative, lambda r, r2: r),
            "rrmse": (self.relative, lambda r, r2: np.sqrt(r2)),
            "re": (self.paired, lambda own, reference: own / reference),
            "variance_mean": (self.variance, lambda d, d2, e2, v, v2: v),
            "variance_rb": (against, lambda d, d2, e2, v, v2: 100 * (v / target(d, d2, e2) - 1)),
            "variance_rrmse": (against, variance_rrmse),
            "coverage": (self.interval, lambda low, high, length: 100 * (1 - low - high)),
            "lower_error": (self.interval, lambda low, high, length: 100 * low),
            "upper_error": (self.interval, lambda low, high, length: 100 * high),
            "length": (self.interval, lambda low, high, length: length),
        }
        for name, (moments, formula) in formulas.items():
            yield name, *moments.measure(formula), moments.count
