"""The estimator that takes no notice of nonresponse."""

from simstudy.methods.completed import Completed
from simstudy.methods.variance.base import Variance, VarianceEstimator, design_variance
from simstudy.survey.estimands import Estimand


class Naive(VarianceEstimator):
    """The design's estimator, with imputed values and adjusted weights taken as given."""

    kind = "naive"

    def estimate(self, completed: Completed, estimand: Estimand) -> Variance:
        return Variance(design_variance(completed, estimand))
