"""The expected totals of joint imputation under many sets of weights: Chauvet and Haziza (2011), section 4.

Every quantity of (20) to (22) is a quadratic form in the fitted coefficients, whose matrix is a weighted
sum over units. So all the refits of a sample follow from one matrix product with its weight factors.
Coefficients are taken as changes from the full sample's, which keeps large means from cancelling.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from simstudy.methods.models.joint_residuals import ItemFit


def _gram_sums(parts: Sequence[tuple[np.ndarray, np.ndarray]], batches: Iterable[np.ndarray]) -> list[np.ndarray]:
    """For each pair of weights and terms (k, units), Σ factor × weight × t t' as (k, k, sets of factors)."""
    triangles = [_triangle(len(terms)) for _, terms in parts]
    products = np.vstack([w * (terms[j] * terms[k]) for (w, terms), (j, k, _) in zip(parts, triangles, strict=True)])
    # Many are equal, or 0 for every unit.
    distinct: dict[bytes, int] = {}
    rows = np.array([distinct.setdefault(row.tobytes(), len(distinct)) for row in products + 0.0])
    used = np.frombuffer(b"".join(distinct)).reshape(len(distinct), -1)
    sums = np.hstack([used @ factors.T for factors in batches])
    starts = np.cumsum([0, *(len(j) for j, _, _ in triangles)])
    return [sums[rows[start + index]] for start, (_, _, index) in zip(starts, triangles, strict=False)]


@cache
def _triangle(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows and columns of a symmetric matrix's distinct entries, and each entry's position among those."""
    j, k = np.triu_indices(size)
    index = np.empty((size, size), int)
    index[j, k] = index[k, j] = range(len(j))
    return j, k, index


def _coefficients(gram: np.ndarray) -> np.ndarray:
    """(1, −change in the coefficients), from the sums of (residual, terms). NaN where the fit is singular."""
    system = gram[1:].copy()
    largest = np.einsum("jjb->jb", gram[1:, 1:]).max(axis=0)
    for j in range(len(system)):
        system[j] /= np.where(system[j, j + 1] > 1e-11 * largest, system[j, j + 1], np.nan)
        for other in set(range(len(system))) - {j}:
            system[other] -= system[other, j + 1] * system[j]
    return np.vstack([np.ones(gram.shape[2]), -system[:, 0]])


def _forms(vectors: Sequence[np.ndarray], gram: np.ndarray) -> np.ndarray:
    """The four forms of two vectors in the blocks of `gram` that belong to them: (2, 2, sets)."""
    blocks = [slice(len(vectors[0])), slice(len(vectors[0]), None)]

    def form(j: int, k: int) -> np.ndarray:
        return np.einsum("jb,jb->b", np.einsum("jkb,kb->jb", gram[blocks[j], blocks[k]], vectors[k]), vectors[j])

    mixed = form(0, 1)
    return np.array([[form(0, 0), mixed], [mixed, form(1, 1)]])


@dataclass
class ExpectedMoments:
    """The last axis runs over the sets of factors."""

    size: np.ndarray  # the sum of the weights
    means: list[np.ndarray]
    covariances: np.ndarray  # (2, 2, sets)


def expected_moments(w: np.ndarray, fits: Sequence[ItemFit], batches: Iterable[np.ndarray]) -> ExpectedMoments:
    """`fits` are those of the full sample, whose weights are `w`."""
    x, y = fits
    standardised = [np.vstack([fit.residuals, fit.terms]) / fit.roots for fit in fits]
    centres = [w @ (fit.fitted + fit.residuals) / w.sum() for fit in fits]
    lacks_only = [~x.has & y.has, ~y.has & x.has]
    # An item's conditional mean is linear in 1, its own coefficients' change, and slope × the other's.
    pieces = []
    for k, fit in enumerate(fits):
        centred = fit.fitted + fit.residuals - centres[k]
        pieces.append(np.vstack([centred, ~fit.has * fit.terms, lacks_only[k] * fit.roots * standardised[1 - k]]))
    has_both = x.has & y.has
    one = np.ones((1, len(w)))
    *regressions, errors, values, complete_weight, lacking_one, lacking_both = _gram_sums(
        [
            *((w * fit.has, terms) for fit, terms in zip(fits, standardised, strict=True)),
            (w * has_both, np.vstack(standardised)),
            (w, np.vstack([one, *pieces])),
            (w * has_both, one),
            (w, np.array([lacks_only[0] * x.roots, lacks_only[1] * y.roots])),
            (w * (~x.has & ~y.has), np.array([x.roots, y.roots])),
        ],
        batches,
    )
    changes = [_coefficients(gram) for gram in regressions]
    error_covariance = _forms(changes, errors) / complete_weight[0, 0]
    slopes, loadings = [], []
    for k in (0, 1):
        other_variance = error_covariance[1 - k, 1 - k]
        slopes.append(np.where(other_variance > 0, error_covariance[0, 1] / other_variance, 0.0))
        loadings.append(np.vstack([changes[k][:1], -changes[k][1:], slopes[k] * changes[1 - k]]))

    size = values[0, 0]
    first_sums = np.split(values[0, 1:], [len(loadings[0])])
    means = np.array([(first_sums[k] * loadings[k]).sum(axis=0) / size for k in (0, 1)])
    second_sums = _forms(loadings, values[1:, 1:]) + lacking_both * error_covariance
    for k in (0, 1):
        remaining = conditional_variance(error_covariance[k, k], error_covariance[0, 1], slopes[k])
        second_sums[k, k] += lacking_one[k, k] * remaining
    return ExpectedMoments(size, [means[k] + centres[k] for k in (0, 1)], second_sums / size - means[:, None] * means)


def conditional_variance(own: np.ndarray, covariance: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Sxx − Sxy²/Syy. (21) is printed without the square."""
    return np.maximum(own - slope * covariance, 0.0)
