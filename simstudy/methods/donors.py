"""Choosing a donor for each recipient, independently or by the cube method."""

import numpy as np
from numpy.random import Generator

from simstudy.kernels.classes import draw_donors
from simstudy.kernels.cube import balanced_donors
from simstudy.methods.grouping import Grouping
from simstudy.survey.estimands import Estimand


def choose_donors(
    weights: np.ndarray,
    recipients: np.ndarray,
    grouping: Grouping,
    rng: Generator,
    balance: list[tuple[np.ndarray, np.ndarray]] | None = None,
) -> np.ndarray:
    """Donors from the recipient's class, with probability proportional to `weights`.

    Each pair in `balance` is a recipient's multiplier and a donor's value. The sum of their products
    is held at its expectation.
    """
    if balance is None:
        return draw_donors(weights, recipients, grouping.codes, grouping.count, rng.random(weights.shape))
    multipliers, values = (np.nan_to_num(np.stack(side, axis=-1)) for side in zip(*balance, strict=True))
    loadings, pools = multipliers[..., None] * np.eye(len(balance)), np.where(recipients, grouping.codes, -1)
    arguments = zip(pools, loadings, grouping.codes, weights, values, strict=True)
    return np.array([balanced_donors(*own, rng)[0] for own in arguments])


def residual_objection(residuals: str, estimand: Estimand) -> str | None:
    """Why the variance that marginal residuals add to this estimand is not known."""
    if residuals != "none" and not estimand.linear:
        return "with random residuals it is for totals, means and ratios of plain variables"
    if residuals == "balanced" and estimand.where:
        return "balancing removes the imputation variance of the whole total, and not of a domain's"
    return None
