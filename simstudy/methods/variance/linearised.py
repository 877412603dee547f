"""Linearisation under the reverse approach: Haziza and Rao (2006), section 4."""

from typing import ClassVar

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.imputation.regression import Regression
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.methods.models.response import class_rates
from simstudy.methods.variance.base import Variance, VarianceEstimator, design_variance
from simstudy.survey.estimands import Estimand


class Linearised(VarianceEstimator):
    """Haziza and Rao's (38) + (36) + (37), which allow for imputation and for the fitted response model.

    That is v(ξ) + v₂ + v*, where ξ is the estimate's derivative by a unit's weight.

    For a total, ξ = x'γ + (1 + h) e − (a − p) u'b, which gives Binder's sandwich (38) without its
    Jacobian. Other estimands enter through their slope g. Without a response model, v₂ takes p as
    the response rate of the class. Imputation classes are taken as fixed.
    """

    kind = "linearised"
    refits_response: ClassVar[bool] = True

    def estimate(self, completed: Completed, estimand: Estimand) -> Variance:
        if not completed.items(estimand):
            return Variance(design_variance(completed, estimand))
        extra = completed.imputation_variance(estimand)
        if (method := completed.method.expected()) is not completed.method:
            completed = Completed(method, completed.label, completed.sample, [estimand])
        influence, nonresponse = self.parts(completed, estimand)
        return Variance(completed.sample.draw.variance(influence) + nonresponse + extra)

    def parts(self, completed: Completed, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """ξ and v₂."""
        method, sample, w = completed.method, completed.sample, completed.sample.weights
        assert isinstance(method, Regression)
        influence, slopes = completed.linearise(estimand)
        nonresponse = np.zeros(len(w))
        for item, imputed in completed.items(estimand).items():
            fit: LinearFit = imputed.fit
            propensity = fit.propensity or class_rates(sample, item, fit.grouping)
            g, e, odds = slopes[item], fit.residuals, propensity.odds
            own = fit.responded + odds * method.bias_adjusted  # the weight of e in the unit's own value
            h = fit.leverage(w * g * (1 - own)) / np.where(w != 0, w, 1)
            influence = influence + h * e
            nonresponse += (w * odds / (1 + odds) * ((g * own + h) * e) ** 2).sum(axis=1)
            if self.refits_response and fit.propensity and propensity.equations:
                equations = propensity.equations
                p = equations.probabilities
                through_odds = w * e * (h * (method.weighting == "odds") + g * odds * method.bias_adjusted)
                influence -= (fit.responded - p) * equations.grouping.project(
                    equations.terms, w * p * (1 - p), through_odds
                )[0]
        return influence, nonresponse


class LinearisedFixedResponse(Linearised):
    """Haziza and Rao's (34) + (36) + (37): the fitted response probabilities are taken as known."""

    kind = "linearised_fixed_response"
    refits_response = False
