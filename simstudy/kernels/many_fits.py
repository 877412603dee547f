"""One least-squares fit under many sets of weights, from their sums."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel

CLEAR_PIVOT = 1e-7  # beside the largest. A fit with a smaller one is left to `project`, which pivots.


@kernel
def distinct_rows(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row of zeros, then each other row once; and the position of every row among those."""
    distinct, positions = np.zeros((len(products) + 1, products.shape[1])), np.empty(len(products), np.int64)
    count = 1
    for j in range(len(products)):
        position = 0
        while position < count and not _equal(products[j], distinct[position]):
            position += 1
        if position == count:
            for i in range(products.shape[1]):
                distinct[count, i] = products[j, i]
            count += 1
        positions[j] = position
    return distinct[:count], positions


@inlined
def _equal(first: np.ndarray, second: np.ndarray) -> bool:
    i = 0
    while i < len(first) and first[i] == second[i]:
        i += 1
    return i == len(first)


@kernel
def bilinear_forms(sums: np.ndarray, rows: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left' M right for each set, where M[j, k] is sums[rows[j, k]]. The first row of the sums is 0."""
    forms = np.zeros(sums.shape[1])
    for j in range(len(left)):
        for k in range(len(right)):
            row = rows[j, k]
            for s in range(len(forms) if row else 0):
                forms[s] += left[j, s] * sums[row, s] * right[k, s]
    return forms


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
