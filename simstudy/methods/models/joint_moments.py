"""The expected totals of joint imputation under many sets of weights: Chauvet and Haziza (2011), section 4.

Every quantity of (20) to (22) is a quadratic form in the fitted coefficients, whose matrix is a weighted
sum over units. So all the refits of a sample follow from one matrix product with its weight factors.
Coefficients are taken as changes from the full sample's, which keeps large means from cancelling.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from simstudy.kernels.least_squares import PIVOT_TOLERANCE
from simstudy.kernels.many_fits import bilinear_forms
from simstudy.methods.models.joint_residuals import ItemFit
from simstudy.survey.replicate_weights import Sets, sums_under


def _coefficients(gram: np.ndarray) -> np.ndarray:
    """(1, −change in the coefficients), from the sums of (residual, terms). NaN where the fit is singular."""
    system = gram[1:].copy()
    largest = np.einsum("jjb->jb", gram[1:, 1:]).max(axis=0)
    for j in range(len(system)):
        system[j] /= np.where(system[j, j + 1] > PIVOT_TOLERANCE * largest, system[j, j + 1], np.nan)
        for other in set(range(len(system))) - {j}:
            system[other] -= system[other, j + 1] * system[j]
    return np.vstack([np.ones(gram.shape[2]), -system[:, 0]])


def _forms(vectors: Sequence[np.ndarray], sums: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The four forms of two vectors in their own blocks of the matrix sums[rows]: (2, 2, sets)."""
    blocks = [slice(len(vectors[0])), slice(len(vectors[0]), None)]

    def form(j: int, k: int) -> np.ndarray:
        return bilinear_forms(sums, rows[blocks[j], blocks[k]].copy(), vectors[j], vectors[k])

    mixed = form(0, 1)
    return np.array([[form(0, 0), mixed], [mixed, form(1, 1)]])


@dataclass
class ExpectedMoments:
    """The last axis runs over the sets of factors."""

    size: np.ndarray  # the sum of the weights
    means: list[np.ndarray]
    covariances: np.ndarray  # (2, 2, sets)


class JointSums:
    """For a block of samples, whose weights are `w` and whose own fits are `fits`."""

    def __init__(self, w: np.ndarray, fits: Sequence[ItemFit]) -> None:
        self._columns: list[np.ndarray] = []  # (replicates, units)
        products: list[tuple[int, int, int]] = []

        def gram(weights: np.ndarray, terms: Sequence[np.ndarray]) -> np.ndarray:
            """Asks for Σ weight t t', and gives the number of the product for each of its entries."""
            first = len(self._columns) + 1
            self._columns += [weights, *terms]
            numbers = np.empty((len(terms), len(terms)), int)
            for j, k in combinations_with_replacement(range(len(terms)), 2):
                numbers[j, k] = numbers[k, j] = len(products)
                products.append((first - 1, first + j, first + k))
            return numbers

        x, y = fits
        terms = [fit.terms.swapaxes(0, 1) for fit in fits]
        standardised = [[column / fit.roots for column in (fit.residuals, *terms[k])] for k, fit in enumerate(fits)]
        self._centres = [np.vecdot(w, fit.fitted + fit.residuals) / w.sum(axis=1) for fit in fits]
        lacks_only = [~x.has & y.has, ~y.has & x.has]
        # An item's conditional mean is linear in 1, its own coefficients' change, and slope × the other's.
        pieces = []
        for k, fit in enumerate(fits):
            pieces.append(fit.fitted + fit.residuals - self._centres[k][:, None])
            pieces += [~fit.has * term for term in terms[k]]
            ratio = lacks_only[k] * fit.roots / fits[1 - k].roots
            pieces += [ratio * column for column in (fits[1 - k].residuals, *terms[1 - k])]
        one, has_both = np.ones(w.shape), x.has & y.has
        self._regressions = [gram(w * fit.has, own) for fit, own in zip(fits, standardised, strict=True)]
        self._errors = gram(w * has_both, [*standardised[0], *standardised[1]])
        self._values = gram(w, [one, *pieces])
        self._complete_weight = gram(w * has_both, [one])
        self._lacking_one = gram(w, [lacks_only[0] * x.roots, lacks_only[1] * y.roots]).diagonal()
        self._lacking_both = gram(w * (~x.has & ~y.has), [x.roots, y.roots])
        self._products = np.array(products).T
        self.deficient = np.any([_deficient(fit) for fit in fits], axis=0)

    def moments(self, r: int, sets: Iterable[Sets]) -> ExpectedMoments:
        weights, first, second = np.array([column[r] for column in self._columns])[self._products]
        sums, rows = sums_under(weights * (first * second), sets)
        changes = [_coefficients(sums[rows[gram]]) for gram in self._regressions]
        error_covariance = _forms(changes, sums, rows[self._errors]) / sums[rows[self._complete_weight]]
        slopes, loadings = [], []
        for k in (0, 1):
            other_variance = error_covariance[1 - k, 1 - k]
            slopes.append(np.where(other_variance > 0, error_covariance[0, 1] / other_variance, 0.0))
            loadings.append(np.vstack([changes[k][:1], -changes[k][1:], slopes[k] * changes[1 - k]]))

        values = rows[self._values]
        size = sums[values[0, 0]]
        first_sums = sums[values[0, 1:]].reshape(2, -1, len(size))
        means = (first_sums * loadings).sum(axis=1) / size
        second_sums = _forms(loadings, sums, values[1:, 1:]) + sums[rows[self._lacking_both]] * error_covariance
        for k in (0, 1):
            remaining = conditional_variance(error_covariance[k, k], error_covariance[0, 1], slopes[k])
            second_sums[k, k] += sums[rows[self._lacking_one[k]]] * remaining
        centred_on = [means[k] + self._centres[k][r] for k in (0, 1)]
        return ExpectedMoments(size, centred_on, second_sums / size - means[:, None] * means)


def _deficient(fit: ItemFit) -> np.ndarray:
    """Whether the respondents leave a term undetermined."""
    return np.linalg.matrix_rank(np.where(fit.has[:, None], fit.terms, 0.0)) < fit.terms.shape[1]


def conditional_variance(own: np.ndarray, covariance: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Sxx − Sxy²/Syy. (21) is printed without the square."""
    return np.maximum(own - slope * covariance, 0.0)
