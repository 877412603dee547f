"""Rubin's (1987) rules, with the degrees of freedom of Barnard and Rubin (1999)."""

from typing import Literal

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.variance.base import Decomposed, Variance, design_variance
from simstudy.survey.estimands import Estimand


class Rubin(Decomposed):
    """Rubin's rules: the mean design variance, plus (1 + 1/m) times the variance between imputations."""

    kind = "rubin"

    interval: Literal["normal", "t"] = "t"

    def estimate(self, completed: Completed, estimand: Estimand) -> Variance:
        members, within = completed.members(), design_variance(completed, estimand)
        m, estimates = len(members), [member.estimate(estimand)[0] for member in members]
        variance = self.combine(within, (1 + 1 / m) * np.var(estimates, axis=0, ddof=m > 1))
        lost = np.where(variance.value > 0, 1 - within / variance.value, 0.0)
        complete = completed.sample.draw.degrees_of_freedom()
        observed = np.where(np.isinf(complete), np.inf, (1 - 2 / (complete + 3)) * complete * (1 - lost))
        variance.degrees = 1 / (lost**2 / max(m - 1, 1) + 1 / observed)
        return variance
