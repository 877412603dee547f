"""The expected totals of joint imputation under many sets of weights: Chauvet and Haziza (2011), section 4.

Every quantity of (20) to (22) is a quadratic form in the fitted coefficients, whose matrix is a weighted
sum over units. So all the refits of a sample follow from one matrix product with its weight factors.
Coefficients are taken as changes from the full sample's, which keeps large means from cancelling.
"""

from collections.abc import Iterable, Sequence

import numpy as np


def _gram_sums(parts: Sequence[tuple[np.ndarray, np.ndarray]], batches: Iterable[np.ndarray]) -> list[np.ndarray]:
    """For each pair of weights and terms (k, units), Σ factor × weight × t t' as (k, k, sets of factors)."""
    triangles = [np.triu_indices(len(terms)) for _, terms in parts]
    products = np.vstack([w * terms[j] * terms[k] for (w, terms), (j, k) in zip(parts, triangles, strict=True)])
    live = products.any(axis=1)
    used = products[live]
    found = np.hstack([used @ factors.T for factors in batches])
    sums, start, grams = np.vstack([found, np.zeros(found.shape[1])]), 0, []
    rows = np.where(live, live.cumsum() - 1, -1)
    for (_, terms), (j, k) in zip(parts, triangles, strict=True):
        index = np.empty((len(terms), len(terms)), int)
        index[j, k] = index[k, j] = rows[start : start + len(j)]
        grams.append(sums[index])
        start += len(j)
    return grams


def _coefficients(gram: np.ndarray) -> np.ndarray:
    """(1, −change in the coefficients), from the sums of (residual, terms). NaN where the fit is singular."""
    system, largest = gram[1:].copy(), np.einsum("jjb->jb", gram[1:, 1:]).max(axis=0)
    for j in range(len(system)):
        system[j] /= np.where(system[j, j + 1] > 1e-11 * largest, system[j, j + 1], np.nan)
        for other in set(range(len(system))) - {j}:
            system[other] -= system[other, j + 1] * system[j]
    return np.vstack([np.ones(gram.shape[2]), -system[:, 0]])


def _form(left: np.ndarray, gram: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (np.einsum("jkb,kb->jb", gram, right) * left).sum(axis=0)


def expected_moments(
    w: np.ndarray,
    has: Sequence[np.ndarray],
    terms: Sequence[np.ndarray],
    fitted: Sequence[np.ndarray],
    residuals: Sequence[np.ndarray],
    roots: Sequence[np.ndarray],
    batches: Iterable[np.ndarray],
) -> tuple[np.ndarray, list[np.ndarray], np.ndarray]:
    """The sum of the weights, the two means and the 2 × 2 covariances, each for every set of factors.

    The other arguments are pairs, one for each item, from the full sample's fits.
    """
    standard = [np.vstack([residuals[k], terms[k]]) / roots[k] for k in (0, 1)]
    centres = [np.average(fitted[k] + residuals[k], weights=w) for k in (0, 1)]
    # An item's conditional mean is linear in 1, its own coefficients' change, and slope × the other's.
    pieces = [
        np.vstack(
            [
                fitted[k] + residuals[k] - centres[k],
                ~has[k] * terms[k],
                (~has[k] & has[1 - k]) * roots[k] * standard[1 - k],
            ]
        )
        for k in (0, 1)
    ]
    both, neither, one = has[0] & has[1], ~has[0] & ~has[1], np.ones((1, len(w)))
    *fits, errors, values, pairs, lone, lost = _gram_sums(
        [
            *((w * has[k], standard[k]) for k in (0, 1)),
            (w * both, np.vstack(standard)),
            (w, np.vstack([one, *pieces])),
            (w * both, one),
            (w, np.array([(~has[k] & has[1 - k]) * roots[k] for k in (0, 1)])),
            (w * neither, np.array(roots)),
        ],
        batches,
    )
    changes, size = [_coefficients(gram) for gram in fits], values[0, 0]
    own = [slice(len(changes[0])), slice(len(changes[0]), None)]
    spread = np.array([[_form(changes[j], errors[own[j], own[k]], changes[k]) for k in (0, 1)] for j in (0, 1)])
    spread /= pairs[0, 0]
    slopes = [np.where(spread[1 - k, 1 - k] > 0, spread[0, 1] / spread[1 - k, 1 - k], 0.0) for k in (0, 1)]
    loadings = [np.vstack([changes[k][:1], -changes[k][1:], slopes[k] * changes[1 - k]]) for k in (0, 1)]
    own = [slice(1, 1 + len(pieces[0])), slice(1 + len(pieces[0]), None)]
    means = np.array([(values[0, own[k]] * loadings[k]).sum(axis=0) / size for k in (0, 1)])
    second = np.array([[_form(loadings[j], values[own[j], own[k]], loadings[k]) for k in (0, 1)] for j in (0, 1)])
    second += lost * spread
    for k in (0, 1):
        second[k, k] += lone[k, k] * conditional_variance(spread[k, k], spread[0, 1], slopes[k])
    return size, [means[k] + centres[k] for k in (0, 1)], second / size - means[:, None] * means


def conditional_variance(own: np.ndarray, covariance: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Sxx − Sxy²/Syy. (21) is printed without the square."""
    return np.maximum(own - slope * covariance, 0.0)
