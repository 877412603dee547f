"""The estimator that takes no notice of nonresponse."""

from functools import partial

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.variance.estimators.base import Variance, VarianceEstimator
from simstudy.variance.linearisation.woodruff import woodruff


class Naive(VarianceEstimator):
    """The design's estimator, with imputed values and adjusted weights taken as given."""

    kind = "naive"

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        if not isinstance(estimand, Quantile) or self.interval:
            return Variance(design_variance(completed, estimand))
        each = [woodruff(member, estimand, design_variance, level) for member in completed.members()]
        limits = np.array([variance.limits for variance in each]).mean(axis=0)
        return Variance(np.mean([variance.value for variance in each], axis=0), limits=limits)


def weighted_influence(completed: Completed, estimand: Estimand) -> np.ndarray:
    """Each unit's weight times the estimate's derivative by it, with the completed data taken as given."""
    weights = completed.weights(estimand)
    return weights * estimand.linearise(completed.columns, weights)[0]


def design_variance(completed: Completed, estimand: Estimand) -> np.ndarray:
    """Over several imputations, its mean."""
    members = completed.members()
    if isinstance(estimand, Quantile):
        return np.mean([woodruff(member, estimand, design_variance).value for member in members], axis=0)
    draw = completed.sample.draw
    if draw.known_by:
        return np.mean(
            [draw.known_by.variance_of(partial(_reweighted, member, estimand)) for member in members], axis=0
        )
    inside = partial(completed.contributing, estimand)
    return np.mean([draw.variance_of_sum(weighted_influence(member, estimand), inside) for member in members], axis=0)


def _reweighted(completed: Completed, estimand: Estimand, factors: np.ndarray) -> np.ndarray:
    """One sample's estimate under each row of factors, with its completed data as they are."""
    columns = {name: np.broadcast_to(values, factors.shape) for name, values in completed.columns.items()}
    return estimand.estimate(columns, completed.weights(estimand) * factors)
