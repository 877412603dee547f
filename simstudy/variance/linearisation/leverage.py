"""A coefficient may rest on a few units or clusters, and the design's estimator is then too small and too unsteady.

These are simple forms of the remedies of MacKinnon and White (1985) and of Bell and McCaffrey (2002).
"""

from typing import NamedTuple

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import MAX_HAT
from simstudy.methods.models.equations import Equations
from simstudy.methods.models.grouping import one_class
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Estimand


class Leverage(NamedTuple):
    factors: np.ndarray | float  # on each unit's linearised term
    degrees: np.ndarray | float  # Satterthwaite's, for independent errors


def leverage_of(completed: Completed, estimand: Estimand) -> Leverage:
    if not isinstance(estimand, Coefficient):
        return Leverage(1.0, np.inf)
    return completed.for_now(estimand, "leverage", lambda: _of_coefficient(completed, estimand))


def _of_coefficient(completed: Completed, estimand: Coefficient) -> Leverage:
    weights = completed.weights(estimand)
    fit = estimand.fit(completed.columns, weights)
    stage = completed.sample.draw.in_one_stage().stages[0]
    hat_values = Equations(np.nan_to_num(fit.x), one_class(completed.sample), np.nan_to_num(fit.curvature)).hat_values
    # A sampling unit's share in the information on this coefficient. The estimator allows for the mean share itself.
    information = stage.totals(fit.curvature * fit.loadings**2)
    shares = information / information.sum(axis=1, keepdims=True)
    beyond_mean = stage.spread(shares) - 1 / np.count_nonzero(information, axis=1, keepdims=True)
    factors = 1 / np.sqrt(1 - np.maximum(hat_values, beyond_mean).clip(0, MAX_HAT))
    parts = stage.random * stage.totals(completed.observed(estimand) * weights * fit.curvature * fit.loadings**2)
    squares = (parts**2).sum(axis=1)
    return Leverage(factors, np.where(squares > 0, np.maximum(parts.sum(axis=1) ** 2 / squares - 1, 1), np.inf))
