"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import Literal

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.variance.base import Decomposed, Variance, domain_degrees
from simstudy.methods.variance.naive import design_variance
from simstudy.survey.estimands import Estimand

LARGE_FRACTION = 0.5


class Rubin(Decomposed):
    """Rubin's rules: the mean design variance, plus (1 + 1/m) times the variance between imputations."""

    kind = "rubin"

    interval: Literal["normal", "t"] = "t"

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        estimates = [member.estimate(estimand).values for member in completed.members()]
        m = len(estimates)
        within = design_variance(completed, estimand)
        between = np.var(estimates, axis=0, ddof=1) if m > 1 else np.zeros(len(within))
        variance = self.combine(within, (1 + 1 / m) * between)
        lost = np.where(variance.value > 0, 1 - within / variance.value, 0.0)
        variance.degrees = 1 / (lost**2 / max(m - 1, 1) + 1 / _observed_degrees(completed, estimand, lost))
        return variance


def _observed_degrees(completed: Completed, estimand: Estimand, lost: np.ndarray) -> np.ndarray:
    """Barnard and Rubin take the share `lost` of the variance as that of the data.

    A finite-population correction drives it towards 1 however many respond. So where the domain has large
    sampling fractions, the share of the data that is kept is at least half its response rate.
    """
    sample = completed.sample
    inside = completed.in_domain(estimand)
    response_rate = completed.respondents(estimand).sum(axis=1) / inside.sum(axis=1)
    large_fractions = (inside & (sample.draw.fractions >= LARGE_FRACTION)).any(axis=1)
    kept = np.maximum(1 - lost, large_fractions * response_rate / 2)
    complete = domain_degrees(completed, estimand)
    return np.where(np.isinf(complete), np.inf, (1 - 2 / (complete + 3)) * complete * kept)
