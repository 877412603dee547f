"""Response as a second phase of sampling: Beaumont (2000), section 3."""

from typing import Literal

from simstudy.methods.completed import Completed
from simstudy.methods.variance.base import Decomposed, Variance
from simstudy.survey.estimands import Estimand


class TwoPhase(Decomposed):
    """Beaumont's estimator for calibrated regression imputation.

    V1 = V_sam + V_imp, (3.5), or V2 = V1 (Σ w / Σ_r w/p)², (3.6). The probabilities are taken as known.

    The double sum of V_sam is the design's variance of a u/p, less the excess on its diagonal.
    """

    kind = "two_phase"

    version: Literal["V1", "V2"] = "V2"

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        ((item, imputed),) = completed.items(estimand).items()
        draw, fit = completed.sample.draw, imputed.fit
        influence, slopes = estimand.linearise(completed.columns, completed.weights(estimand))
        w, odds = draw.weights, fit.propensity.odds
        inverse, excess = fit.responded * (1 + odds), odds * (1 + odds)  # a/p and a (1 − p)/p²
        sampling = draw.variance(inverse * influence) - (draw.diagonal() * excess * influence**2).sum(axis=1)
        imputation = (excess * (w * slopes[item] * fit.residuals) ** 2).sum(axis=1)
        scale = (w.sum(axis=1) / (w * inverse).sum(axis=1)) ** 2 if self.version == "V2" else 1.0
        return self.combine(scale * sampling, scale * imputation)
