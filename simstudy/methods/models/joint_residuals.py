"""Donors' residuals for two items together: Chauvet and Haziza (2011), section 3."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from simstudy.kernels.cube import donors_by_cubes
from simstudy.methods.models.donors import choose_donors
from simstudy.methods.models.grouping import Grouping

# The pools of donors, by what their recipients lack.
LACKS_X, LACKS_Y, LACKS_BOTH = POOLS = (0, 1, 2)
NO_POOL = -1


@dataclass
class ItemFit:
    """One of the two items' regressions. Arrays are (replicates, units), and `terms` has them along a middle axis."""

    has: np.ndarray
    terms: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    roots: np.ndarray  # of the model variances
    failure: np.ndarray


@dataclass
class Conditional:
    """The distribution of each unit's two items, given those that it has."""

    fits: list[ItemFit]
    means: list[np.ndarray]
    variances: list[np.ndarray]
    covariances: np.ndarray
    error_covariance: np.ndarray  # of the standardised errors, (replicates, 2, 2)
    failure: np.ndarray


def joint_residuals(
    conditional: Conditional,
    complete_fits: list[ItemFit],
    weights: np.ndarray,
    design_weights: np.ndarray,
    cubes: str | None,
    rng: Generator,
) -> np.ndarray:
    """(2, replicates, units): a unit's loadings times its donor's two features. `cubes` balance the draw."""
    x, y = conditional.fits
    has_both = x.has & y.has
    pools = np.select(
        [has_both | (conditional.failure[:, None] != 0), y.has, x.has], [NO_POOL, LACKS_X, LACKS_Y], LACKS_BOTH
    )

    # The three pools of donors lie side by side.
    donor_weights = np.hstack([weights * x.has, weights * y.has, weights * has_both])
    single = [_whiten([fit.residuals / fit.roots, np.zeros_like(weights)], weights * fit.has) for fit in (x, y)]
    paired = _whiten([fit.residuals / fit.roots for fit in complete_fits], weights * has_both)
    features = np.concatenate([*single, paired], axis=1)

    roots = np.stack([x.roots, y.roots], axis=-1)[..., None]
    loadings = roots * _power(conditional.error_covariance, 0.5)[:, None] * (pools == LACKS_BOTH)[..., None, None]
    for item, pool in enumerate((LACKS_X, LACKS_Y)):
        loadings[:, :, item, 0] += (pools == pool) * np.sqrt(conditional.variances[item])

    if cubes is None:
        donors = _random_donors(pools, donor_weights, rng)
    else:
        constraints = balancing_values(loadings, conditional.means, design_weights, cubes)
        donors = _balanced_donors(pools, donor_weights, features, constraints, rng)
    return np.einsum("rikf,rif->kri", loadings, np.take_along_axis(features, donors[..., None], 1))


def _random_donors(pools: np.ndarray, donor_weights: np.ndarray, rng: Generator) -> np.ndarray:
    units = pools.shape[1]
    donors = np.zeros(pools.shape, np.int64)
    for pool, pool_rng in zip(POOLS, rng.spawn(len(POOLS)), strict=True):
        weights = donor_weights[:, pool * units : (pool + 1) * units].copy()
        drawn = choose_donors(weights, pools == pool, Grouping.single(pools.shape), pool_rng)
        donors += (pools == pool) * (drawn + pool * units)
    return donors


def _balanced_donors(
    pools: np.ndarray,
    donor_weights: np.ndarray,
    features: np.ndarray,
    constraints: list[tuple[list[int], np.ndarray]],
    rng: Generator,
) -> np.ndarray:
    first, second = features[..., 0], features[..., 1]
    powers = np.stack([first, second, first**2, second**2, first * second], axis=-1)
    donor_pools = np.repeat(POOLS, pools.shape[1])
    recipients = tuple(np.where(np.isin(pools, served), pools, NO_POOL) for served, _ in constraints)
    loadings = tuple(own for _, own in constraints)
    return donors_by_cubes(recipients, loadings, donor_pools, donor_weights, powers, rng)


def balancing_values(
    loadings: np.ndarray, means: list[np.ndarray], w: np.ndarray, cubes: str
) -> list[tuple[list[int], np.ndarray]]:
    """For each cube, its pools and the loadings of its constraints on a donor's (e1, e2, e1², e2², e1 e2).

    The pooled cube balances the five totals of (14) directly. The separate cubes are (17) to (19),
    completed so that they imply (14): with conditional means, and with Σ w X and Σ w Y.
    """

    a, b = (mean - ((w * mean).sum(axis=1) / w.sum(axis=1))[:, None] for mean in means)
    c, d = np.moveaxis(loadings, (2, 3), (0, 1)).copy()

    def total(on_x: Any, on_y: Any, product: tuple[np.ndarray, np.ndarray] | None = None) -> np.ndarray:
        """Of w (on_x X + on_y Y + a product of two of X and Y), where X = c'e and Y = d'e."""
        terms = np.zeros((5, *w.shape))
        terms[:2] = on_x * c + on_y * d
        if product:
            first, second = product
            terms[2:4], terms[4] = first * second, first[0] * second[1] + first[1] * second[0]
        return w * terms

    x, y = total(1, 0), total(0, 1)
    if cubes == "pooled":
        lists = [(list(POOLS), [total(b, a, (c, d)), total(2 * a, 0, (c, c)), total(0, 2 * b, (d, d)), x, y])]
    else:
        xx, yy, xy = (total(0, 0, pair) for pair in [(c, c), (d, d), (c, d)])
        both = [a * x, b * x, a * y, b * y, xx, yy, xy, x, y]
        lists = [([LACKS_X], [x, a * x, b * x, xx]), ([LACKS_Y], [y, b * y, a * y, yy]), ([LACKS_BOTH], both)]
    return [(pools, np.array(terms).transpose(2, 3, 0, 1).copy()) for pools, terms in lists]


def _power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """A power of symmetric matrices that leaves null directions null."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices))
    scaled = np.where(values > 1e-14 * values[:, -1:], np.abs(values) ** exponent, 0.0)
    return (vectors * scaled[:, None]) @ vectors.mT


def _whiten(columns: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
    """(replicates, units, 2), with weighted mean 0 and unit covariance."""
    shares = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300))[..., None]
    values = np.stack(columns, axis=-1)
    values -= (shares * values).sum(axis=1, keepdims=True)
    return values @ _power((shares * values).mT @ values, -0.5)
