"""What a doubt is weighed on."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.situation import Situation
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.own_estimates import OwnEstimate
from simstudy.variance.linearisation.woodruff import share_below

NEGLIGIBLE_SHARE = 0.02  # of the weight, which a doubt may touch without a caution


@dataclass
class Case:
    """One cell in one block of samples. A doubt of the estimate itself has no estimator or variance."""

    completed: Completed
    estimand: Estimand
    estimator: Any = None
    variance: Any = None

    @property
    def situation(self) -> Situation:
        return self.completed.situation(self.estimand)

    @property
    def has_influence(self) -> bool:
        """Whether the estimate is a known function of the completed sample."""
        return not self.estimand.python and not isinstance(self.estimand, OwnEstimate)

    def among_first(self, count: int) -> np.ndarray:
        sample = self.completed.sample
        return sample.wanted & (sample.place_in_run + np.arange(len(sample.weights)) < count)

    def missing_share(self) -> np.ndarray:
        """Of the domain's weight."""
        sample = self.completed.sample
        weights = sample.weights * self.completed.may_be_in_domain(self.estimand)
        return (weights * ~self.completed.observed(self.estimand)).sum(axis=1) / weights.sum(axis=1)

    def smooth(self) -> tuple[Completed, Estimand]:
        """For a quantile, the distribution function at it."""
        quantile = isinstance(self.estimand, Quantile)
        return share_below(self.completed, self.estimand) if quantile else (self.completed, self.estimand)
