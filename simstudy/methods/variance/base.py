"""What every variance estimator takes and returns, and the design's ordinary estimator."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from simstudy.language.options import Options
from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand, Quantile


@dataclass
class Variance:
    value: np.ndarray
    failure: np.ndarray | int = 0
    components: dict[str, np.ndarray] = field(default_factory=dict)
    limits: tuple[np.ndarray, np.ndarray] | None = None  # an interval that is not built from `value`
    degrees: np.ndarray | None = None  # of freedom, where they are not the design's


class VarianceEstimator(Options):
    label: str | None = Field(default=None, description="its name in the output")
    interval: Literal["normal", "t"] = "normal"

    slow: ClassVar[bool] = False  # works one sample at a time, so a task holds one block
    python: ClassVar[bool] = False  # runs a user's code

    def component_names(self) -> list[str]:
        return []

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        return [self.estimate(completed, estimand) for estimand in estimands]

    def estimate(self, completed: Completed, estimand: Estimand) -> Variance:
        raise NotImplementedError

    def limits(self, completed: Completed, estimate: np.ndarray, variance: Variance, level: float) -> np.ndarray:
        if variance.limits:
            return np.array(variance.limits)
        multiple = NormalDist().inv_cdf(0.5 + level / 2)
        if self.interval == "t":
            from scipy.special import stdtrit

            degrees = completed.sample.draw.degrees_of_freedom() if variance.degrees is None else variance.degrees
            multiple = stdtrit(degrees, 0.5 + level / 2)
        half = multiple * np.sqrt(variance.value)
        return np.array([estimate - half, estimate + half])


def design_variance(completed: Completed, estimand: Estimand) -> np.ndarray:
    """The design's estimator, with imputed values and adjusted weights taken as given.

    For a quantile it is Woodruff's (1952): the length of the 95% interval for the distribution
    function, mapped back to the variable, over 2 × 1.96.
    """
    if len(members := completed.members()) > 1:
        return np.mean([design_variance(member, estimand) for member in members], axis=0)
    draw = completed.sample.draw
    if not isinstance(estimand, Quantile):
        return draw.variance(completed.linearise(estimand)[0])
    weights, z = completed.weights(estimand), NormalDist().inv_cdf(0.975)
    size = weights.sum(axis=1, keepdims=True)
    below = completed.columns[estimand.arguments[0]] <= estimand.estimate(completed.columns, weights)[:, None]
    share = (weights * below).sum(axis=1, keepdims=True) / size
    half = z * np.sqrt(draw.variance(completed.domain(estimand) * (below - share) / size))
    low, high = (estimand.inverse(completed.columns, weights, estimand.p + step) for step in (-half, half))
    return ((high - low) / (2 * z)) ** 2


class Decomposed(VarianceEstimator):
    """An estimator with a sampling and an imputation part, which `components = true` also reports."""

    components: bool = Field(default=False, description="also report the sampling and imputation parts")

    def component_names(self) -> list[str]:
        return ["sampling", "imputation"] if self.components else []

    def combine(self, sampling: np.ndarray, imputation: np.ndarray, failure: np.ndarray | int = 0) -> Variance:
        return Variance(sampling + imputation, failure, {"sampling": sampling, "imputation": imputation})
