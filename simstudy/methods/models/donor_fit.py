"""Donor imputation as a linear function of the respondents' values, for any function of the item."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from simstudy.kernels.counting import mean_rank_shares
from simstudy.kernels.sampling import group_sums, masked, select, spread
from simstudy.methods.models.equations import Equations, Score
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.sample import Sample

LOCAL_SIZES = (12, 4, 2, 1)  # respondents in a local mean
CLEARLY_BETTER = 0.9
MAX_QUADRATIC_COORDINATES = 6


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
    equations: Equations | None = None  # of the class means
    prediction: Score | None = None  # that decides who is a donor to whom
    held_out: Callable[[], "DonorFit"] | None = None  # with each respondent's value fitted without it
    # After matching: each donor's expected value less its recipient's, (imputations, replicates, units).
    gaps: np.ndarray | None = None
    curvature: np.ndarray | float = 0.0  # the share of the trend's residual variance that local means explain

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

        def leverage(coefficients: np.ndarray) -> np.ndarray:
            return np.sum([pool.weights * ratio(coefficients * pool.takers, pool.weights) for pool in self.pools], 0)

        fit = DonorFit(y, self.responded, self.grouping, fitted, leverage, noise_variance)
        fit.equations = Equations(np.ones((len(y), 1, y.shape[1])), self.grouping, self.respondent_weights)
        fit.prediction = self.grouping.prediction
        return fit


@dataclass
class Matches:
    """The donors that matching chose, which are taken as given (Abadie and Imbens, 2006; Yang and Kim, 2020).

    The item's mean function is a regression on the matching coordinates plus a local mean of its residuals, so
    it need not be linear. Cross-validation says how local.

    A respondent counts half in its own local mean. The error of that mean then
    cancels from the variance, which it would lower at a count of 1 and raise at a count of 0.
    """

    sample: Sample
    responded: np.ndarray
    grouping: Grouping
    points: np.ndarray  # (replicates, coordinates, units), standardised
    donors: np.ndarray
    score_for: Callable[[np.ndarray], Score] | None = None  # a function of the item, where the points were fitted

    def of(self, y: np.ndarray, others: Sequence["Matches"] = ()) -> DonorFit:
        """`others` are the matches of further imputations."""
        y = masked(self.responded, np.ascontiguousarray(y), 0.0)
        gives = self.responded & self.sample.present
        takes = ~self.responded & self.sample.present
        trend = self._trend(y, gives)
        local_mean, local_error = self._best_local_mean(y - trend, gives)
        fitted = trend + local_mean
        all_donors = [np.where(takes, matches.donors, 0).clip(0) for matches in (self, *others)]

        def leverage(coefficients: np.ndarray) -> np.ndarray:
            passed_on = takes * coefficients
            return np.mean([group_sums(passed_on, donors, y.shape[1]) for donors in all_donors], axis=0)

        # A donor is only near its recipient.
        gaps = np.array([takes * (spread(trend, donors) - trend) for donors in all_donors])
        variances = self._local_mean((y - fitted) ** 2, LOCAL_SIZES[0], own_count=0.5)
        fit = DonorFit(y, self.responded, self.grouping, fitted, leverage, gaps.mean(axis=0) ** 2, variances, gaps=gaps)
        fit.prediction = self.score_for(y) if self.score_for else self.grouping.prediction
        if self.points.shape[1] > 1:  # Along one coordinate the local means follow any curve.
            fit.curvature = 1 - local_error[:, 0] / (gives * (y - trend) ** 2).sum(axis=1)
        return fit

    def _trend(self, y: np.ndarray, gives: np.ndarray) -> np.ndarray:
        """Linear in the coordinates, unless generalised cross-validation finds a curve clearly better.

        One is a quadratic. The others are polynomials in their ranks, for an item that levels off or turns.
        """
        count = gives.sum(axis=1, keepdims=True)

        def fit(terms: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            x = np.concatenate([self.sample.intercept, *terms], axis=1)
            fitted = one_class(self.sample).project(x, 1.0 * gives, gives * y).values
            squares = (gives * (y - fitted) ** 2).sum(axis=1, keepdims=True)
            return fitted, squares / np.maximum(count - x.shape[1], 1e-9) ** 2

        centred = (
            self.points - (self.points * gives[:, None]).sum(axis=2, keepdims=True) / np.maximum(count, 1)[:, None]
        )
        best, least_error = fit([centred])
        ranks = np.stack([2 * mean_rank_shares(own, self.sample.present) - 1 for own in centred.swapaxes(0, 1)], axis=1)
        curves = [[ranks**power for power in range(1, degree + 1)] for degree in (3, 7)]
        if centred.shape[1] <= MAX_QUADRATIC_COORDINATES:
            curves.append([centred, _products_within_range(centred, gives)])
        for terms in curves:
            fitted, error = fit(terms)
            enough = count > 4 * sum(term.shape[1] for term in terms[1:])
            better = enough & (error < CLEARLY_BETTER * least_error)
            best, least_error = np.where(better, fitted, best), np.where(better, error, least_error)
        # A share has no trend beyond 0 and 1.
        binary = ((y == 0) | (y == 1)).all(axis=1, keepdims=True)
        return np.where(binary, best.clip(0, 1), best)

    def _best_local_mean(self, values: np.ndarray, gives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The widest, unless a narrower one clearly predicts the respondents better from the others; and that error."""
        best = np.zeros(values.shape)
        least_error = np.full((len(values), 1), np.inf)
        for size in LOCAL_SIZES:
            error = (gives * (values - self._local_mean(values, size, own_count=0)) ** 2).sum(axis=1, keepdims=True)
            better = error < CLEARLY_BETTER * least_error
            if better.any():
                best = np.where(better, self._local_mean(values, size, own_count=0.5), best)
                least_error = np.where(better, error, least_error)
        return best, least_error

    def _local_mean(self, values: np.ndarray, size: int, own_count: float) -> np.ndarray:
        neighbours, in_class = (array[:, : size + 1] for array in self._neighbourhoods)
        counts = in_class * np.where(neighbours == np.arange(values.shape[1]), own_count, 1.0)
        sums = (np.take_along_axis(values[:, None], neighbours, 2) * counts).sum(axis=1)
        return sums / np.maximum(counts.sum(axis=1), 0.5)

    @cached_property
    def _neighbourhoods(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's nearest respondents, and whether they are in its class: (replicates, k, units)."""
        from scipy.spatial import KDTree

        replicates, _, units = self.points.shape
        neighbours = np.zeros((replicates, LOCAL_SIZES[0] + 1, units), np.int64)
        in_class = np.zeros(neighbours.shape, bool)
        gives = self.responded & self.sample.present
        # Without it, all the units at one point would get the same few of their many equally near respondents.
        jitter = 1e-7 * np.arange(units) / units
        for r in np.flatnonzero(self.sample.wanted & gives.any(axis=1)):
            classes = self.grouping.codes[r]
            points = np.column_stack([self.points[r].T - self.points[r, :, 0], 1e4 * classes, jitter])
            respondents = np.flatnonzero(gives[r])
            count = min(LOCAL_SIZES[0] + 1, len(respondents))
            nearest = respondents[KDTree(points[respondents]).query(points, list(range(1, count + 1)))[1].T]
            neighbours[r, :count] = nearest
            in_class[r, :count] = classes[nearest] == classes
        return neighbours, in_class


def _products_within_range(points: np.ndarray, gives: np.ndarray) -> np.ndarray:
    """Of each pair of centred coordinates. Beyond the respondents they go on in a straight line."""
    of_respondents = points * gives[:, None]
    inside = points.clip(of_respondents.min(axis=2, keepdims=True), of_respondents.max(axis=2, keepdims=True))
    first, second = np.triu_indices(points.shape[1])
    return inside[:, first] * points[:, second] + (points - inside)[:, first] * inside[:, second]
