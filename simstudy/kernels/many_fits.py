"""One least-squares fit under many sets of weights, from their sums."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel

FEW_PRODUCTS = 30
CLEAR_PIVOT = 1e-7  # beside the largest. A fit with a smaller one is left to `project`, which pivots.


def sums_under(products: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """products @ factors.T. With few products, BLAS would spend most of its time rearranging the factors."""
    return _few_sums(products, np.ascontiguousarray(factors)) if len(products) <= FEW_PRODUCTS else products @ factors.T


@kernel
def _few_sums(products: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Three products and three sets a pass. Past the end, the last is repeated."""
    rows, sets = len(products), len(factors)
    sums = np.empty((rows, sets))
    for s in range(0, sets, 3):
        t, u = min(s + 1, sets - 1), min(s + 2, sets - 1)
        for j in range(0, rows, 3):
            k, m = min(j + 1, rows - 1), min(j + 2, rows - 1)
            js = jt = ju = ks = kt = ku = ms = mt = mu = 0.0
            for i in range(products.shape[1]):
                x, y, z = factors[s, i], factors[t, i], factors[u, i]
                a, b, c = products[j, i], products[k, i], products[m, i]
                js, jt, ju = js + a * x, jt + a * y, ju + a * z
                ks, kt, ku = ks + b * x, kt + b * y, ku + b * z
                ms, mt, mu = ms + c * x, mt + c * y, mu + c * z
            sums[j, s], sums[j, t], sums[j, u] = js, jt, ju
            sums[k, s], sums[k, t], sums[k, u] = ks, kt, ku
            sums[m, s], sums[m, t], sums[m, u] = ms, mt, mu
    return sums


@kernel
def forms_of_inverses(sums: np.ndarray, loadings: int, shift: np.ndarray, needed: np.ndarray) -> np.ndarray:
    """Σ (u + shift)'T⁻¹v over the `needed` classes, for each u, v and set; NaN where a T is singular.

    `sums` is (classes, rows, sets). Its rows are T's lower triangle, then each u, then each v.
    The sets are innermost, so that the loops vectorise.
    """
    classes, rows, sets = sums.shape
    terms = len(shift)
    triangle = terms * (terms + 1) // 2
    vectors = (rows - triangle) // terms
    forms = np.zeros((loadings * (vectors - loadings), sets))
    own, least, scales = np.empty((rows, sets)), np.empty(sets), np.empty((terms, sets))
    for c in range(classes):
        if not needed[c]:
            continue
        for row in range(rows):
            is_u = triangle <= row < triangle + loadings * terms
            added = shift[(row - triangle) % terms] if is_u else 0.0
            for s in range(sets):
                own[row, s] = sums[c, row, s] + added
        least[:] = 0.0
        for j in range(terms):
            for s in range(sets):
                least[s] = max(least[s], CLEAR_PIVOT * own[j * (j + 3) // 2, s])
        # T = L D L', and each vector is multiplied by the inverse of L on the way.
        for k in range(terms):
            for s in range(sets):
                pivot = own[k * (k + 3) // 2, s]
                scales[k, s] = 1 / pivot if pivot > least[s] else np.nan
            for j in range(k + 1, terms):
                first = j * (j + 1) // 2
                for m in range(k + 1, j + 1):
                    _take_away(own[first + m], own[first + k], own[m * (m + 1) // 2 + k], scales[k])
                for start in range(triangle, rows, terms):
                    _take_away(own[start + j], own[first + k], own[start + k], scales[k])
        for u in range(loadings):
            for v in range(loadings, vectors):
                form = forms[u * (vectors - loadings) + v - loadings]
                for k in range(terms):
                    for s in range(sets):
                        form[s] += own[triangle + u * terms + k, s] * own[triangle + v * terms + k, s] * scales[k, s]
    return forms


@inlined
def _take_away(target: np.ndarray, first: np.ndarray, second: np.ndarray, scale: np.ndarray) -> None:
    for s in range(len(target)):
        target[s] -= first[s] * second[s] * scale[s]
