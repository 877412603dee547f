"""The model-assisted variance of Deville and Särndal (1994), for any design and any fit weights."""

from typing import Literal

import numpy as np

from simstudy.kernels.least_squares import PIVOT_TOLERANCE
from simstudy.methods.completed import Completed
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.estimands import Estimand
from simstudy.survey.stages import Draw
from simstudy.variance.estimators.base import Decomposed, Variance
from simstudy.variance.estimators.naive import design_variance


class DevilleSarndal(Decomposed):
    """Deville and Särndal's model-assisted V_sam + V_imp.

    V_sam = V(y•) + σ²D, (7.2), and V_imp = σ²G, (7.3).

    G is (5.1) + (5.2), and D and Q_r are the model expectations of section 6 and (7.1), all for general
    fit weights; with `fit_weights = "equal"` they are (5.3) and (6.1). Each needs only the design's
    variance of a total, so the cost is linear in n. Other estimands enter through their slope g.
    `sigma = "simple"` is (7.4). A negative estimate is kept, since clipping would add bias.
    """

    kind = "deville_sarndal"

    sigma: Literal["unbiased", "simple"] = "unbiased"

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        draw = completed.sample.draw
        naive = design_variance(completed, estimand)
        if not completed.items(estimand):
            return self.combine(naive, np.zeros_like(naive))
        ((item, imputed),) = completed.items(estimand).items()
        fit: LinearFit = imputed.fit
        w, v = draw.weights, fit.variances
        _, slopes = estimand.linearise(completed.columns, completed.weights(estimand))
        g = slopes[item] * completed.in_domain(estimand)
        missing = g * ~fit.responded

        h = fit.leverage(w * missing)
        imputation = (v * (h**2 + 2 * h * (w - 1) * g + missing**2 * (w**2 - 2 * w * (w - 1)))).sum(axis=1)
        understated = (draw.diagonal() * missing**2 * v).sum(axis=1) - _added_by_fit(draw, fit, g, missing)
        sigma2 = np.where(fit.responded.all(axis=1), 0.0, self._error_variance(draw, fit))
        return self.combine(naive + sigma2 * understated, sigma2 * imputation)

    def _error_variance(self, draw: Draw, fit: LinearFit) -> np.ndarray:
        """NaN where the respondents leave nothing to estimate it from."""
        respondents = fit.responded & (draw.weights > 0)
        if self.sigma == "simple":
            count = respondents.sum(axis=1)
            degrees = count - fit.ranks[:, 0]
            mean_square = (fit.residuals**2).sum(axis=1) / (respondents * fit.variances).sum(axis=1)
            return np.where(degrees > 0, mean_square * count / degrees, np.nan)
        without_fit = (draw.diagonal() * respondents * fit.variances).sum(axis=1)
        expected = without_fit + _added_by_fit(draw, fit, 1.0, -1.0 * respondents)
        return np.where(expected > 1e-9 * without_fit, draw.variance(fit.residuals) / expected, np.nan)


def _added_by_fit(draw: Draw, fit: LinearFit, on_errors: np.ndarray | float, on_fitted: np.ndarray) -> np.ndarray:
    """E V(on_errors × ε + on_fitted × x'b) − E V(on_errors × ε) at σ² = 1, for the errors ε and their fit b."""
    x = fit.x
    weighted_x = x * fit.weights[:, None]
    inverse = np.linalg.pinv(weighted_x @ x.mT, rcond=PIVOT_TOLERANCE, hermitian=True)
    by_error = inverse @ weighted_x  # the derivative of b by each ε
    # The covariances of b with each unit's error, and with its fitted value.
    with_error = by_error * (fit.variances * np.ones(fit.y.shape))[:, None]
    with_fitted = (with_error @ by_error.mT) @ x
    by_term = [
        draw.covariance(on_fitted * x[:, j], 2 * on_errors * with_error[:, j] + on_fitted * with_fitted[:, j])
        for j in range(x.shape[1])
    ]
    return np.sum(by_term, axis=0)
