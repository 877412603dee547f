"""Donor imputation as a linear function of the respondents' values, for any function of the item."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simstudy.kernels.sampling import group_sums, masked, select, spread
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.sample import Sample

LOCAL_RESPONDENTS = 12


@dataclass
class DonorFit:
    """What a LinearFit offers to linearisation. Arrays are (replicates, units)."""

    y: np.ndarray
    responded: np.ndarray
    grouping: Grouping
    fitted: np.ndarray
    leverage: Callable[[np.ndarray], np.ndarray]  # the derivative of Σ coefficients × imputed by each respondent's y
    noise_variance: np.ndarray  # of each imputed value, which `leverage` does not account for
    variances: np.ndarray | float = 1.0
    hat_values: np.ndarray | float = 0.0
    shifts: np.ndarray | None = None  # over several imputations, (imputations, replicates, units)

    @cached_property
    def residuals(self) -> np.ndarray:
        return masked(self.responded, self.y - self.fitted, 0.0)

    @property
    def values(self) -> np.ndarray:
        return select(self.responded, self.y, self.fitted)


@dataclass
class DonorPool:
    takers: np.ndarray
    weights: np.ndarray  # in proportion to which the donors of their class are drawn


@dataclass
class DonorPools:
    """A hot deck. Over its draws, a recipient gets its pool's weighted mean."""

    responded: np.ndarray
    respondent_weights: np.ndarray
    grouping: Grouping
    pools: list[DonorPool] = field(default_factory=list)

    def of(self, y: np.ndarray, others: Sequence["DonorPools"] = ()) -> DonorFit:
        y = masked(self.responded, np.ascontiguousarray(y), 0.0)
        ratio = self.grouping.ratio
        fitted = ratio(self.respondent_weights * y, self.respondent_weights)
        noise_variance = np.zeros(y.shape)
        for pool in self.pools:
            mean = ratio(pool.weights * y, pool.weights)
            fitted = np.where(pool.takers, mean, fitted)
            noise_variance += pool.takers * ratio(pool.weights * (y - mean) ** 2, pool.weights)

        hat_values = self.respondent_weights / np.maximum(self.grouping.sums(self.respondent_weights), 1e-300)

        def leverage(coefficients: np.ndarray) -> np.ndarray:
            return np.sum([pool.weights * ratio(coefficients * pool.takers, pool.weights) for pool in self.pools], 0)

        return DonorFit(y, self.responded, self.grouping, fitted, leverage, noise_variance, hat_values=hat_values)


@dataclass
class Matches:
    """The donors that matching chose, which are taken as given (Abadie and Imbens, 2006; Yang and Kim, 2020).

    The item's mean function is a regression on the matching coordinates plus a local mean of its residuals, so
    it need not be linear. A respondent counts half in its own local mean. The error of that mean then
    cancels from the variance, which it would lower at a count of 1 and raise at a count of 0.
    """

    sample: Sample
    responded: np.ndarray
    grouping: Grouping
    points: np.ndarray  # (replicates, coordinates, units), standardised
    donors: np.ndarray

    def of(self, y: np.ndarray, others: Sequence["Matches"] = ()) -> DonorFit:
        """`others` are the matches of further imputations."""
        y = masked(self.responded, np.ascontiguousarray(y), 0.0)
        gives = self.responded & self.sample.present
        takes = ~self.responded & self.sample.present
        x = np.concatenate([self.sample.intercept, self.points - self.points[:, :, :1]], axis=1)
        trend = one_class(self.sample).project(x, 1.0 * gives, gives * y).values
        fitted = trend + self._local_mean(y - trend)
        all_donors = [np.where(takes, matches.donors, 0).clip(0) for matches in (self, *others)]

        def leverage(coefficients: np.ndarray) -> np.ndarray:
            passed_on = takes * coefficients
            return np.mean([group_sums(passed_on, donors, y.shape[1]) for donors in all_donors], axis=0)

        # A donor is only near its recipient.
        gaps = np.array([takes * (spread(trend, donors) - trend) for donors in all_donors])
        variances = self._local_mean((y - fitted) ** 2)
        shifts = gaps if others else None
        return DonorFit(
            y, self.responded, self.grouping, fitted, leverage, gaps.mean(axis=0) ** 2, variances, shifts=shifts
        )

    def _local_mean(self, values: np.ndarray) -> np.ndarray:
        neighbours, shares = self._neighbourhoods
        return (np.take_along_axis(values[:, None], neighbours, 2) * shares).sum(axis=1)

    @cached_property
    def _neighbourhoods(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's nearest respondents in its class, and their shares of its local mean: (replicates, k, units)."""
        from scipy.spatial import KDTree

        replicates, _, units = self.points.shape
        neighbours = np.zeros((replicates, LOCAL_RESPONDENTS + 1, units), np.int64)
        counts = np.zeros(neighbours.shape)
        gives = self.responded & self.sample.present
        # Without it, all the units at one point would get the same few of their many equally near respondents.
        jitter = 1e-7 * np.arange(units) / units
        for r in np.flatnonzero(self.sample.wanted & gives.any(axis=1)):
            classes = self.grouping.codes[r]
            points = np.column_stack([self.points[r].T - self.points[r, :, 0], 1e4 * classes, jitter])
            respondents = np.flatnonzero(gives[r])
            count = min(LOCAL_RESPONDENTS + 1, len(respondents))
            nearest = respondents[KDTree(points[respondents]).query(points, list(range(1, count + 1)))[1].T]
            neighbours[r, :count] = nearest
            counts[r, :count] = np.where(nearest == np.arange(units), 0.5, classes[nearest] == classes)
        return neighbours, counts / np.maximum(counts.sum(axis=1, keepdims=True), 0.5)
