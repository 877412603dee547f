"""Where a table's cell should lie in one more population, given the printed values of some other cells.

The cell is regressed on those over the regenerated populations. A ridge holds the noise that rounding adds to them,
which also settles cells that repeat each other. Further shrinkage is chosen to make the range narrowest. The spread
is that of the errors in predicting each population from the rest, so a fit with many terms does not flatter itself.
"""

from dataclasses import dataclass

import numpy as np

SHRINKAGES = [1e-8, 1e-3, 1e-2, 0.1, 1.0]  # as shares of each given cell's variance
LEAST_DEGREES = 2


def t_quantile(degrees: float, tail: float) -> float:
    from scipy.special import stdtrit  # It is slow to import, and a run does not need it.

    return float(stdtrit(degrees, 1 - tail))


@dataclass
class Column:
    """One cell, in print and in each population."""

    regenerated: np.ndarray
    printed: float
    unit: float  # of the last printed digit
    step: float = 0.0  # by which one replicate moves it, if it counts replicates


@dataclass
class Prediction:
    centre: float
    sd: float
    multiple: float  # of the SD
    slack: float  # for the rounding of this cell and the given ones, and for its steps

    @property
    def reach(self) -> float:
        return self.multiple * self.sd + self.slack

    def distance(self, printed: float) -> float:
        """In units of the reach."""
        return abs(printed - self.centre) / self.reach


@dataclass
class _Ridge:
    """What a regression needs of the given cells."""

    directions: np.ndarray  # (populations, rank)
    kept: np.ndarray  # the share of each direction that is not shrunk away
    at_printed: np.ndarray  # the weight of each direction in the prediction
    leverage: float  # of the printed values
    to_slopes: np.ndarray  # from the directions to the coefficients, each times half a printed unit

    @classmethod
    def of(cls, given: list[Column], populations: int, shrinkage: float) -> "_Ridge":
        values = np.array([column.regenerated for column in given]).reshape(-1, populations)
        means = values.mean(axis=1)
        units = np.array([column.unit for column in given])
        scales = np.sqrt((populations - 1) * (units**2 / 12 + shrinkage * values.var(axis=1, ddof=1)))
        directions, sizes, loadings = np.linalg.svd((values.T - means) / scales, full_matrices=False)
        printed = (np.array([column.printed for column in given]) - means) / scales
        along = loadings @ printed
        gains = sizes / (sizes**2 + 1)
        leverage = (along**2 / (sizes**2 + 1)).sum() + max(printed @ printed - along @ along, 0)
        return cls(
            directions, sizes * gains, along * gains, leverage, loadings.T * gains * (units / 2 / scales)[:, None]
        )

    def predict(self, column: Column, tail: float) -> tuple[float, Prediction]:
        """With the reach that it has for a typical table."""
        values = column.regenerated
        count, mean = len(values), values.mean()
        degrees = count - 1 - self.kept.sum()
        parts = self.directions.T @ (values - mean)
        residuals = values - mean - self.directions @ (self.kept * parts)
        free = 1 - 1 / count - self.directions**2 @ self.kept
        rounding = column.unit / 2 + np.abs(self.to_slopes @ parts).sum()
        variance = np.mean(residuals**2 / free) * (1 + 1 / count + self.leverage)
        multiple = t_quantile(degrees, tail)
        # A count is skewed, by the first term of Cornish and Fisher's expansion.
        slack = rounding + column.step * (multiple**2 - 1) / 6 + 1e-12 * abs(mean)
        typical = multiple * np.sqrt(np.mean((residuals / free) ** 2)) + slack
        return typical, Prediction(mean + self.at_printed @ parts, np.sqrt(variance), multiple, slack)


def predict(columns: list[Column], given: list[Column], tail: float) -> list[Prediction]:
    """Each has the probability `tail` of lying beyond its reach on one side."""
    populations = len(columns[0].regenerated)
    ridges = [_Ridge.of([], populations, 0.0)]
    for shrinkage in SHRINKAGES if given else []:
        ridge = _Ridge.of(given, populations, shrinkage)
        if populations - 1 - ridge.kept.sum() >= LEAST_DEGREES:
            ridges.append(ridge)
    return [min((ridge.predict(column, tail) for ridge in ridges), key=lambda pair: pair[0])[1] for column in columns]
