"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import Literal

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand, Quantile
from simstudy.variance.estimators.base import Decomposed, Variance, domain_degrees
from simstudy.variance.estimators.linearised import variance_through_weights
from simstudy.variance.estimators.model_based import model_variance, residual_degrees
from simstudy.variance.estimators.naive import design_variance
from simstudy.variance.linearisation.woodruff import woodruff

LARGE_FRACTION = 0.5


class Rubin(Decomposed):
    """Rubin's rules: the mean variance within imputations, plus (1 + 1/m) times the variance between them.

    An estimand of the sample has no design variance, which leaves the second term, on m − 1 degrees of
    freedom (Vink and van Buuren, 2014). In a pipeline, the variance within an imputation is linearised through the
    weighting steps.
    """

    kind = "rubin"
    interval: Literal["normal", "t"] = "t"
    within: Literal["design", "model_based"] = "design"
    degrees: Literal["barnard_rubin", "large_sample"] = "barnard_rubin"

    def optional_measures(self, estimand: Estimand) -> list[str]:
        return [*super().optional_measures(estimand), "fmi", "lambda", "riv"]

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        estimates = [member.estimate(estimand).values for member in completed.members()]
        m = len(estimates)
        within, complete_degrees = self._within(completed, estimand)
        between = (1 + 1 / m) * np.var(estimates, axis=0, ddof=1) if m > 1 else np.zeros(len(within))
        variance = self.combine(within, between)
        lost = np.where(variance.value > 0, 1 - within / variance.value, 0.0)
        observed = self._observed_degrees(completed, estimand, complete_degrees, lost)
        variance.degrees = 1 / (lost**2 / max(m - 1, 1) + 1 / observed)
        variance.measures = {"riv": between / within, "fmi": lost + (1 - lost) * 2 / (variance.degrees + 3)}
        return variance

    def _within(self, completed: Completed, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """The variance of complete data, and its degrees of freedom."""
        if self.within == "model_based":
            return model_variance(completed, estimand), residual_degrees(completed, estimand)
        count = len(completed.sample.weights)
        degrees = np.full(count, np.inf) if estimand.of_sample else domain_degrees(completed, estimand)
        if not completed.items(estimand) or not completed.weightings(estimand):
            return np.zeros(count) if estimand.of_sample else design_variance(completed, estimand), degrees
        if isinstance(estimand, Quantile):
            each = [woodruff(member, estimand, variance_through_weights).value for member in completed.members()]
            return np.mean(each, axis=0), degrees
        return variance_through_weights(completed, estimand), degrees

    def _observed_degrees(
        self, completed: Completed, estimand: Estimand, complete: np.ndarray, lost: np.ndarray
    ) -> np.ndarray:
        """Barnard and Rubin take the share `lost` of the variance as that of the data.

        A finite-population correction drives it towards 1 however many respond. So where the domain has large
        sampling fractions, the share of the data that is kept is at least half its response rate.
        """
        if self.degrees == "large_sample":
            return np.full(len(lost), np.inf)
        kept = 1 - lost
        if self.within == "design":
            inside = completed.contributing(estimand)
            response_rate = completed.respondents(estimand).sum(axis=1) / inside.sum(axis=1)
            large_fractions = (inside & (completed.sample.draw.fractions >= LARGE_FRACTION)).any(axis=1)
            kept = np.maximum(kept, large_fractions * response_rate / 2)
        return np.where(np.isinf(complete), np.inf, (1 - 2 / (complete + 3)) * complete * kept)
