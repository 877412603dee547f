"""Choosing a donor for each recipient, independently or by the cube method."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from simstudy.kernels.classes import draw_donors
from simstudy.kernels.cube import balanced_donors
from simstudy.methods.models.grouping import Grouping


@dataclass
class Balance:
    """The sum over recipients of their multiplier times their donor's value is held at its expectation."""

    multipliers: np.ndarray
    values: np.ndarray


def choose_donors(
    weights: np.ndarray,
    recipients: np.ndarray,
    grouping: Grouping,
    rng: Generator,
    balance: list[Balance] | None = None,
) -> np.ndarray:
    """Donors from the recipient's class, with probability proportional to `weights`."""
    if balance is None:
        return draw_donors(weights, recipients, grouping.codes, grouping.count, rng.random(weights.shape))
    multipliers = np.nan_to_num(np.stack([total.multipliers for total in balance], axis=-1))
    values = np.nan_to_num(np.stack([total.values for total in balance], axis=-1))
    loadings = multipliers[..., None] * np.eye(len(balance))
    pools = np.where(recipients, grouping.codes, -1)
    donors = np.empty(weights.shape, np.int64)
    for r in range(len(weights)):
        donors[r], *_ = balanced_donors(pools[r], loadings[r], grouping.codes[r], weights[r], values[r], rng)
    return donors
