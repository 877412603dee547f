"""Linearisation under the reverse approach: Haziza and Rao (2006), section 4."""

from typing import ClassVar

import numpy as np

from simstudy.methods.base import Completed, Method
from simstudy.methods.linear_fit import LinearFit
from simstudy.methods.regression import MeanWeights, Regression
from simstudy.methods.response_models import class_rates, is_robust
from simstudy.methods.variance.base import ClosedForm, Variance
from simstudy.survey.estimands import Estimand


def regression_objection(method: Method, estimand: Estimand) -> str | None:
    """What the closed forms for regression imputation all need."""
    if not isinstance(method, Regression):
        return "it is for mean, ratio and regression imputation"
    if not estimand.linear:
        return "after imputation it is for totals, means and ratios of plain variables; use the bootstrap"
    if method.fallback or method.optimal or method.scale == "log" or isinstance(method.fit_weights, MeanWeights):
        return "it has no formula for a fallback, the optimal coefficient, the log scale or mean weights; resample"
    return None


class Linearised(ClosedForm):
    """Haziza and Rao's (38) + (36) + (37), which allow for imputation and for the fitted response model.

    That is v(ξ) + v₂ + v*, where ξ is the estimate's derivative by a unit's weight.

    For a total, ξ = x'γ + (1 + h) e − (a − p) u'b, which gives Binder's sandwich (38) without its
    Jacobian. Other estimands enter through their slope g. Without a response model, v₂ takes p as
    the response rate of the class. Imputation classes are taken as fixed.
    """

    refits_response: ClassVar[bool] = True

    def objection(self, method: Method, estimand: Estimand, items: list[str]) -> str | None:
        if not items:
            return super().objection(method, estimand, items)
        if self.refits_response and method.python:
            return "it has no derivative for a scikit-learn model or a plug-in; use the bootstrap"
        if self.refits_response and any(is_robust(getattr(method, "response_model", None), i) for i in items):
            return "the robust iteration is not differentiable; use linearised_fixed_response"
        return regression_objection(method.expected(), estimand) or method.variance_objection(estimand)

    def estimate(self, completed: Completed, estimand: Estimand) -> Variance:
        if not completed.items(estimand):
            return super().estimate(completed, estimand)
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
                every_odds, u, grouping = propensity.equations
                p = 1 / (1 + every_odds)
                through_odds = w * e * (h * method.uses_odds + g * odds * method.bias_adjusted)
                influence -= (fit.responded - p) * grouping.project(u, w * p * (1 - p), through_odds)[0]
        return influence, nonresponse


class LinearisedFixedResponse(Linearised):
    """Haziza and Rao's (34) + (36) + (37): the fitted response probabilities are taken as known."""

    refits_response = False
