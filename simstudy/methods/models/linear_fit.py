"""The first step of regression imputation: weighted least squares on the respondents."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.kernels.sampling import masked, spread
from simstudy.methods.models.equations import Equations, Score
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.response import Propensity


@dataclass
class LinearFit:
    """The coefficient solves Σ weights x (y − x'γ) = 0 within each class. Arrays are (replicates, units)."""

    x: np.ndarray  # (replicates, terms, units)
    y: np.ndarray
    responded: np.ndarray
    weights: np.ndarray  # 0 for nonrespondents; divided by the model variance
    variances: np.ndarray | float
    grouping: Grouping
    fitted: np.ndarray
    failure: np.ndarray
    propensity: Propensity | None = None
    odds_elasticity: np.ndarray | float = 0.0  # the derivative of the log of `weights` by the log odds
    residual_weight: np.ndarray | float = 1.0  # of a respondent's residual in its own value

    @property
    def own_weight(self) -> np.ndarray:
        return self.responded * self.residual_weight

    @cached_property
    def values(self) -> np.ndarray:
        """What the estimate is taken from, without any noise."""
        return self.fitted + self.residual_weight * self.residuals

    @property
    def least_squares(self) -> np.ndarray:
        return self.fitted

    @cached_property
    def ranks(self) -> np.ndarray:
        return self.grouping.ranks(self.x, self.weights)

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.x, self.grouping, self.weights)

    @property
    def prediction(self) -> Score | None:
        """That which its classes were cut from."""
        return self.grouping.prediction

    def as_score(self, by_counts: bool) -> Score:
        return Score(self.equations, self.fitted, self.residuals, by_counts)

    @cached_property
    def residuals(self) -> np.ndarray:
        return masked(self.responded, self.y - self.fitted, 0.0)

    def leverage(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative of Σ coefficients × fitted by each respondent's y."""
        return self.weights * self.equations.by_score(coefficients)

    def by_covariate(
        self, coefficients: np.ndarray, slope: np.ndarray, variance_slope: np.ndarray | float
    ) -> np.ndarray:
        """The same sum's derivative by a variable that moves the terms and the model variances at these rates."""
        by_terms = self.equations.by_covariate(coefficients, self.fitted, self.weights * self.residuals, slope)
        return by_terms - self.leverage(coefficients) * self.residuals * variance_slope / self.variances

    def error_variances(self, degrees: np.ndarray) -> np.ndarray:
        """Of each unit: the weighted mean square of its class, raised for the fitting."""
        mean_square = self.grouping.ratio(self.weights * self.residuals**2, self.weights * self.variances)
        return self.variances * mean_square * spread(1 + self.ranks / degrees, self.grouping.codes)

    def degrees_of_freedom(self, recipients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By class, at least 1; and a failure code where a class with recipients has none."""
        degrees = self.grouping.totals(self.weights != 0) - self.ranks
        too_few = ((degrees < 1) & (self.grouping.totals(recipients) > 0)).any(axis=1)
        return np.maximum(degrees, 1), too_few * Failure.FEW_RESPONDENTS


@dataclass
class WeightedItem:
    """An item with its respondents' weights. Models that differ in their terms alone can share one."""

    y: np.ndarray
    responded: np.ndarray
    donor_weights: np.ndarray  # 0 for the units that are not in the fit
    variances: np.ndarray | float = 1.0

    def __post_init__(self) -> None:
        constant_variance = not isinstance(self.variances, np.ndarray)
        self._weights = self.donor_weights if constant_variance else self.donor_weights / self.variances
        self._weighted_y = self._weights * self.y

    def fit(
        self, x: np.ndarray, grouping: Grouping, needed: np.ndarray, propensity: Propensity | None = None
    ) -> LinearFit:
        """It fails only if the respondents leave the value of a `needed` unit undetermined."""
        fitted, failure = grouping.project(x, self._weights, self._weighted_y, needed)
        return LinearFit(
            x, self.y, self.responded, self._weights, self.variances, grouping, fitted, failure, propensity
        )
