"""A reason why a cell may not be what its reader thinks, and what it is weighed on.

Evidence is a list of series with a number for each replicate, and the doubt stands if the sum of any is positive. Most
are a part of the variance less what is tolerated, so a fault that is harmless here raises no doubt.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.situation import Situation
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.survey.own_estimates import OwnEstimate
from simstudy.survey.sample import Sample
from simstudy.variance.cautions.remarks import Effect
from simstudy.variance.linearisation.woodruff import share_below

NEGLIGIBLE_SHARE = 0.02  # of the weight, which a doubt may touch without a caution
TOLERANCE = 0.05  # of the variance
LOOSE_TOLERANCE = 0.08  # where two estimators differ by chance too
# Only the first replicates, of the first populations, are weighed, so a long run does not pay for it.
WEIGHED_REPLICATES, SIMULATED_REPLICATES = 256, 24

Evidence = list[np.ndarray]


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

    @property
    def sample(self) -> Sample:
        return self.completed.sample

    def among_first(self, count: int) -> np.ndarray:
        return self.sample.wanted & (self.sample.place_in_run + np.arange(len(self.sample.weights)) < count)

    def share(self, units: np.ndarray) -> np.ndarray:
        """Of the domain's weight."""
        weights = self.sample.weights * self.completed.may_be_in_domain(self.estimand)
        return (weights * units).sum(axis=1) / weights.sum(axis=1)

    def largest(self, fractions: np.ndarray) -> np.ndarray:
        return (fractions * self.sample.present).max(axis=1)

    def missing_share(self) -> np.ndarray:
        return self.share(~self.completed.observed(self.estimand))

    def smooth(self) -> tuple[Completed, Estimand]:
        """For a quantile, the distribution function at it."""
        quantile = isinstance(self.estimand, Quantile)
        return share_below(self.completed, self.estimand) if quantile else (self.completed, self.estimand)


@dataclass(frozen=True)
class Doubt:
    effect: Effect  # what a run would see of it
    text: str
    evidence: Callable[[Case], Evidence]

    def weigh(self, case: Case) -> Iterator[tuple[Effect, np.ndarray]]:
        for number, series in enumerate(self.evidence(case)):
            yield (Effect.LARGE, Effect.SMALL)[number] if self.effect is Effect.LARGE_OR_SMALL else self.effect, series


def doubt(
    effect: Effect, text: str, listed_in: list[Doubt] | None = None
) -> Callable[[Callable[[Case], Evidence]], Doubt]:
    """Makes one from the function that gives its evidence. Of those in a list, a run names the first that fits."""

    def make(evidence: Callable[[Case], Evidence]) -> Doubt:
        made = Doubt(effect, text, evidence)
        if listed_in is not None:
            listed_in.append(made)
        return made

    return make


def some_nonresponse(case: Case) -> Evidence:
    return [case.missing_share() - NEGLIGIBLE_SHARE if case.situation.missing else np.ones(len(case.sample.weights))]
