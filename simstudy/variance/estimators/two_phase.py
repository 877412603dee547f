"""Response as a second phase of sampling: Beaumont (2000), section 3."""

from typing import Literal

from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand
from simstudy.variance.estimators.base import Decomposed, Variance


class TwoPhase(Decomposed):
    """Beaumont's estimator for calibrated regression imputation.

    V1 = V_sam + V_imp, (3.5), or V2 = V1 (Σ w / Σ_r w/p)², (3.6). The probabilities are taken as known.

    The double sum of V_sam is the design's variance of a u/p, less the excess on its diagonal.
    """

    kind = "two_phase"

    version: Literal["V1", "V2"] = "V2"

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        ((item, imputed),) = completed.items(estimand).items()
        draw = completed.sample.draw
        fit = imputed.fit
        influence, slopes = estimand.linearise(completed.columns, completed.weights(estimand))
        odds = fit.propensity.odds
        inverse = fit.responded * (1 + odds)  # a/p
        excess = odds * (1 + odds)  # a (1 − p)/p²
        sampling = draw.variance(inverse * influence) - (draw.diagonal() * excess * influence**2).sum(axis=1)
        imputation = (excess * (draw.weights * slopes[item] * fit.residuals) ** 2).sum(axis=1)
        if self.version == "V1":
            return self.combine(sampling, imputation)
        scale = (draw.weights.sum(axis=1) / (draw.weights * inverse).sum(axis=1)) ** 2
        return self.combine(scale * sampling, scale * imputation)
