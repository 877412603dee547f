"""A fitted linear model, as imputation methods and variance estimators share it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.kernels.sampling import masked
from simstudy.methods.grouping import Grouping
from simstudy.methods.response_models import Propensity


@dataclass
class LinearFit:
    """The coefficient solves Σ weights x (y − x'γ) = 0 within each class."""

    x: np.ndarray
    y: np.ndarray
    responded: np.ndarray
    weights: np.ndarray  # 0 for nonrespondents; divided by the model variance
    variances: np.ndarray | float
    grouping: Grouping
    fitted: np.ndarray
    propensity: Propensity | None = None

    @cached_property
    def residuals(self) -> np.ndarray:
        return masked(self.responded, self.y - self.fitted, 0.0)

    def leverage(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivative of Σ coefficients × fitted by each respondent's y."""
        return self.weights * self.grouping.project(self.x, self.weights, coefficients)[0]

    def degrees_of_freedom(self, recipients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By class, at least 1; and a failure code where a class with recipients has none."""
        degrees = self.grouping.totals(self.weights != 0) - self.x.shape[1]
        too_few = ((degrees < 1) & (self.grouping.totals(recipients) > 0)).any(axis=1)
        return np.maximum(degrees, 1), too_few * Failure.FEW_RESPONDENTS
