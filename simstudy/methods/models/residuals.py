"""The last step of random regression imputation: donors' residuals. Haziza and Rao (2006), section 2.4."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from simstudy.kernels.sampling import spread
from simstudy.methods.models.donors import Balance, choose_donors
from simstudy.methods.models.linear_fit import LinearFit


@dataclass
class DrawnResiduals:
    values: np.ndarray  # 0 for all but the recipients
    variances: np.ndarray  # of each value, over independent draws


def donor_residuals(
    fit: LinearFit,
    donor_weights: np.ndarray,
    recipients: np.ndarray,
    rng: Generator,
    balance_by: np.ndarray | None = None,
) -> DrawnResiduals:
    """A donor's residual is standardised, centred, and scaled to its recipient's model variance.

    With the weights `balance_by`, the weighted total of the drawn residuals is held at 0.
    """
    grouping = fit.grouping
    root = np.sqrt(fit.variances)
    standardised = fit.residuals / root
    standardised -= grouping.ratio(donor_weights * standardised, donor_weights)
    scale = recipients * root
    balance = None if balance_by is None else [Balance(balance_by * scale, standardised)]
    donors = choose_donors(donor_weights, recipients, grouping, rng, balance)
    mean_square = grouping.ratio(donor_weights * standardised**2, donor_weights)
    return DrawnResiduals(scale * spread(standardised, donors), scale**2 * mean_square)
