"""A coefficient may rest on a few units or clusters, and the design's estimator is then too small and too unsteady.

These are simple forms of the remedies of MacKinnon and White (1985) and of Bell and McCaffrey (2002).
So may a mean or a ratio, once the factors of several weighting steps have multiplied, or where its domain
lies in few clusters.
"""

from typing import NamedTuple

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.models.equations import MAX_HAT, Equations
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.methods.weighting.base import Weighter
from simstudy.methods.weighting.calibration import Calibrated
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Estimand, Mean, Ratio
from simstudy.survey.stages import Stage

FEW_CLUSTERS = 15  # With more, the variance of a domain's mean is within about 7% as it is.


class Leverage(NamedTuple):
    factors: np.ndarray | float  # on each unit's linearised term
    degrees: np.ndarray | float  # Satterthwaite's, for independent errors
    on_nonresponse: bool = False  # whether the factors are on the nonresponse errors too
    added: np.ndarray | float = 0.0  # to the sampling variance


def leverage_of(completed: Completed, estimand: Estimand) -> Leverage:
    if isinstance(estimand, Coefficient):
        return completed.for_now(estimand, "leverage", lambda: _of_coefficient(completed, estimand))
    if isinstance(estimand, Mean | Ratio) and sum(isinstance(step, Weighter) for step in completed.method.steps) > 1:
        return completed.for_now(estimand, "leverage", lambda: _of_ratio(completed, estimand))
    draw = completed.sample.draw
    if isinstance(estimand, Mean | Ratio) and estimand.where and draw.clustered and not draw.known_by:
        return completed.for_now(estimand, "leverage", lambda: _of_domain(completed, estimand))
    return Leverage(1.0, np.inf)


def _shares(completed: Completed, estimand: Mean | Ratio) -> np.ndarray:
    """Of each unit in the denominator."""
    weights = completed.weights(estimand)
    sizes = np.abs(weights * completed.columns[estimand.arguments[1]] if isinstance(estimand, Ratio) else weights)
    return sizes / sizes.sum(axis=1, keepdims=True)


def _of_domain(completed: Completed, estimand: Mean | Ratio) -> Leverage:
    """A cluster's leverage is its share, less the mean share of the others in its stratum."""
    stage = completed.sample.draw.in_one_stage().stages[0]
    shares = stage.random * stage.totals(_shares(completed, estimand))
    others = (stage.stratum_sums(shares) - shares) / np.maximum(stage.peers - 1, 1)
    hat_values = (shares - others) * _not_calibrated(completed, estimand)
    few = (shares**2).sum(axis=1, keepdims=True) > 1 / FEW_CLUSTERS
    return Leverage(stage.spread(1 / np.sqrt(1 - few * hat_values.clip(0, MAX_HAT))), np.inf)


def _not_calibrated(completed: Completed, estimand: Estimand) -> np.ndarray | float:
    """The part of a domain that a calibration to known totals does not fit, and so has not allowed for already."""
    adjustments = (state.reweighting for state in reversed(completed.weightings(estimand)))
    for own in (own for own in adjustments if isinstance(own, Calibrated) and own.fixed_totals is not None):
        inside = own.equations.curvature * completed.in_domain(estimand)
        return 1 - (np.vecdot(inside, own.equations.by_score(inside)) / inside.sum(axis=1))[:, None].clip(0, 1)
    return 1.0


def _of_ratio(completed: Completed, estimand: Mean | Ratio) -> Leverage:
    """Leaving out a unit that has the share h of the denominator moves a ratio by its term over 1 − h."""
    shares = _shares(completed, estimand)
    beyond_mean = shares - 1 / np.count_nonzero(shares, axis=1, keepdims=True)
    degrees = np.maximum(1 / (shares**2).sum(axis=1) - 1, 1)
    return Leverage(1 / (1 - beyond_mean.clip(0, MAX_HAT)), degrees, on_nonresponse=True)


def _of_coefficient(completed: Completed, estimand: Coefficient) -> Leverage:
    weights = completed.weights(estimand)
    fit = estimand.fit(completed.columns, weights)
    stage = completed.sample.draw.in_one_stage().stages[0]
    equations = Equations(np.nan_to_num(fit.x), one_class(completed.sample), np.nan_to_num(fit.curvature))
    # A sampling unit's share in the information on this coefficient. The estimator allows for the mean share itself.
    information = stage.totals(fit.curvature * fit.loadings**2)
    shares = information / information.sum(axis=1, keepdims=True)
    beyond_mean = stage.spread(shares) - 1 / np.count_nonzero(information, axis=1, keepdims=True)
    factors = 1 / np.sqrt(1 - np.maximum(equations.hat_values, beyond_mean).clip(0, MAX_HAT))
    parts = stage.random * stage.totals(completed.observed(estimand) * weights * fit.curvature * fit.loadings**2)
    squares = (parts**2).sum(axis=1)
    degrees = np.where(squares > 0, np.maximum(parts.sum(axis=1) ** 2 / squares - 1, 1), np.inf)
    small = stage.random & (stage.peers <= FEW_CLUSTERS) & (not stage.independent)
    if stage.strata_count == 1 or not small.any():
        return Leverage(factors, degrees)
    has_term = equations.explained(Grouping(stage.spread(stage.strata), stage.strata_count)) > 0.5
    seen = completed.observed(estimand) & has_term
    mean_residuals = np.nan_to_num(stage.totals(seen * weights * fit.residuals) / stage.totals(seen * fit.curvature))
    between = small * stage.totals(fit.curvature * fit.loadings) * mean_residuals
    return Leverage(
        factors,
        degrees,
        added=_lost_to_strata(stage, between, stage.totals(weights * factors**2) / stage.totals(weights)),
    )


def _lost_to_strata(stage: Stage, between: np.ndarray, raised: np.ndarray) -> np.ndarray:
    """Where a stratum has a term of its own, the design's estimator centres its n sampling units a second time.

    That keeps only (n − 2)/(n − 1) of what comes from the differences `between` them, and nothing of it for n = 2.
    Leverage has already `raised` their squares.
    """
    kept = np.nan_to_num(raised, nan=1.0) * (stage.peers - 2) / np.maximum(stage.peers - 1, 1)
    return (
        stage.random
        * (1 - stage.fraction)
        * (1 - kept).clip(0)
        * stage.stratum_sums(between) ** 2
        / np.maximum(stage.peers, 1)
    ).sum(axis=1)
