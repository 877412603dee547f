"""The model-assisted variance of Deville and Särndal (1994), for any design and any fit weights."""

from typing import Literal

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import PIVOT_TOLERANCE
from simstudy.methods.completed import Completed
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.methods.variance.base import Decomposed, Variance, design_variance
from simstudy.survey.estimands import Estimand
from simstudy.survey.stages import Draw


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

    def estimate(self, completed: Completed, estimand: Estimand) -> Variance:
        draw, naive = completed.sample.draw, design_variance(completed, estimand)
        if not completed.items(estimand):
            return self.combine(naive, np.zeros_like(naive))
        ((item, imputed),) = completed.items(estimand).items()
        fit: LinearFit = imputed.fit
        w, a, v = draw.weights, fit.responded & (draw.weights > 0), fit.variances
        g, diagonal = completed.linearise(estimand)[1][item], draw.diagonal()
        missing = g * ~fit.responded

        h = fit.leverage(w * missing)
        imputation = (v * (h**2 + 2 * h * (w - 1) * g + missing**2 * (w**2 - 2 * w * (w - 1)))).sum(axis=1)
        understated = (diagonal * missing**2 * v).sum(axis=1) - _added_by_fit(draw, fit, g, missing)
        if self.sigma == "simple":
            count, terms = a.sum(axis=1), fit.x.shape[1]
            top, bottom = count * (fit.residuals**2).sum(axis=1), (count - terms) * (a * v).sum(axis=1)
            usable = count > terms
        else:
            whole = (diagonal * a * v).sum(axis=1)
            top, bottom = draw.variance(fit.residuals), whole + _added_by_fit(draw, fit, 1.0, -1.0 * a)
            usable = bottom > 1e-9 * whole
        complete = fit.responded.all(axis=1)
        sigma2 = np.where(complete, 0.0, top / bottom)
        failure = ~(usable | complete) * Failure.NO_VARIANCE
        return self.combine(naive + sigma2 * understated, sigma2 * imputation, failure)


def _added_by_fit(draw: Draw, fit: LinearFit, own: np.ndarray | float, fitted: np.ndarray) -> np.ndarray:
    """E V(own × ε + fitted × x'b) − E V(own × ε) at σ² = 1, for respondents' errors ε and their fit b."""
    x, q = fit.x, fit.weights[:, None]
    inverse = np.linalg.pinv((x * q) @ x.mT, rcond=PIVOT_TOLERANCE, hermitian=True)
    by_error = inverse @ (x * q)  # the derivative of b by each ε
    with_error = by_error * (fit.variances * np.ones(fit.y.shape))[:, None]
    spread = (with_error @ by_error.mT) @ x
    terms = range(x.shape[1])
    return np.sum(
        [draw.covariance(fitted * x[:, j], 2 * own * with_error[:, j] + fitted * spread[:, j]) for j in terms],
        0,
    )
