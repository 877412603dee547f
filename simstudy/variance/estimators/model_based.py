"""The variance that the analysis model implies, whatever the design."""

from typing import Literal

import numpy as np
from pydantic import Field

from simstudy.methods.completed import Completed
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Estimand
from simstudy.variance.estimators.base import Variance, VarianceEstimator


class ModelBased(VarianceEstimator):
    """What R's `lm` and `glm` give for a coefficient, and s²/n for a mean. Imputed values are taken as given."""

    kind = "model_based"
    interval: Literal["normal", "t"] | None = Field(
        default=None, description='"normal" or "t"; by default t, and normal for a logistic coefficient'
    )

    def interval_for(self, estimand: Estimand) -> str | None:
        return self.interval or ("normal" if isinstance(estimand, Coefficient) and estimand.binomial else "t")

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        return Variance(model_variance(completed, estimand), degrees=residual_degrees(completed, estimand))


def model_variance(completed: Completed, estimand: Estimand) -> np.ndarray:
    """Over several imputations, its mean."""
    return np.mean([member.model_variance(estimand) for member in completed.members()], axis=0)


def residual_degrees(completed: Completed, estimand: Estimand) -> np.ndarray:
    return np.maximum(np.count_nonzero(completed.weights(estimand), axis=1) - estimand.parameters, 1.0)
