"""What every variance estimator takes and returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from simstudy.language.options import Options
from simstudy.methods.base import Facts
from simstudy.methods.completed import Completed
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.situation import Situation
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population

NORMAL_OR_WOODRUFF = '"normal" or "t"; by default normal, and Woodruff\'s for a quantile'


@dataclass
class Variance:
    value: np.ndarray
    failure: np.ndarray | int = 0
    components: dict[str, np.ndarray] = field(default_factory=dict)
    limits: np.ndarray | None = None  # (2, replicates), of an interval that is not built from `value`
    degrees: np.ndarray | None = None  # of freedom, where they are not the domain's
    facts: Facts = field(default_factory=dict)
    measures: Facts = field(default_factory=dict)  # each replicate's value of the optional ones, other than df
    # Where a user's function does not offer them, which is no failure.
    no_variance: np.ndarray | np.bool_ = np.False_
    no_interval: np.ndarray | np.bool_ = np.False_


class VarianceEstimator(Options):
    label: str | None = Field(default=None, description="its name in the output")
    interval: Literal["normal", "t"] | None = Field(default=None, description=NORMAL_OR_WOODRUFF)
    estimands: list[str] | None = Field(default=None, min_length=1, description="the labels of those that it is for")

    slow: ClassVar[bool] = False  # works one sample at a time
    python: ClassVar[bool] = False  # runs a user's code

    def chosen_for(self, situation: Situation) -> "VarianceEstimator":
        """The estimator that does the work."""
        return self

    def check(self, method: Pipeline, estimand: Estimand, population: Population) -> None:
        """Refuse options that have no meaning after this method."""

    def component_names(self) -> list[str]:
        return []

    def interval_for(self, estimand: Estimand) -> str | None:
        return self.interval

    def optional_measures(self, estimand: Estimand) -> list[str]:
        """Those that only some estimators have."""
        return ["df"] if self.interval_for(estimand) == "t" else []

    def estimate_all(self, completed: Completed, estimands: Sequence[Estimand], level: float) -> list[Variance]:
        return [self.estimate(completed, estimand, level) for estimand in estimands]

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        raise NotImplementedError

    def limits(
        self, completed: Completed, estimand: Estimand, estimate: np.ndarray, variance: Variance, level: float
    ) -> np.ndarray:
        if variance.limits is not None:
            return variance.limits
        if self.interval_for(estimand) == "t":
            multiple = t_multiple(degrees_of(completed, estimand, variance), level)
        else:
            multiple = np.array(NormalDist().inv_cdf(0.5 + level / 2))
        half = multiple * np.sqrt(variance.value)
        return np.array([estimate - half, estimate + half])


class Decomposed(VarianceEstimator):
    """An estimator with a sampling and an imputation part, which `components = true` also reports."""

    components: bool = Field(default=False, description="also report the sampling and imputation parts")

    def component_names(self) -> list[str]:
        return ["sampling", "imputation"] if self.components else []

    def combine(self, sampling: np.ndarray, imputation: np.ndarray, failure: np.ndarray | int = 0) -> Variance:
        return Variance(sampling + imputation, failure, {"sampling": sampling, "imputation": imputation})


def domain_degrees(completed: Completed, estimand: Estimand) -> np.ndarray:
    """The design's degrees of freedom; for a domain, from the clusters and strata in which it has values.

    A model's further terms take one each, as in R's `svyglm`.
    """
    sample = completed.sample
    if estimand.where:
        degrees = completed.shared(
            ("degrees", estimand.key), lambda: sample.draw.degrees_of_freedom(completed.contributing(estimand))
        )
    else:
        degrees = sample.shared("degrees", sample.draw.degrees_of_freedom)
    return degrees if estimand.parameters == 1 else np.maximum(degrees + 1 - estimand.parameters, 1)


def degrees_of(completed: Completed, estimand: Estimand, variance: Variance) -> np.ndarray:
    return domain_degrees(completed, estimand) if variance.degrees is None else variance.degrees


def t_multiple(degrees: np.ndarray, level: float) -> np.ndarray:
    from scipy.special import stdtrit

    return stdtrit(degrees, 0.5 + level / 2)
