"""Weighted normal equations with rank detection. Model matrices are (replicates, terms, units)."""

import numpy as np

from simstudy.kernels.compile import inlined, kernel
from simstudy.kernels.failures import Failure

# A pivot this small, beside the largest, is a direction that the data do not determine.
PIVOT_TOLERANCE = 1e-11


@inlined
def _mean_product(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total / len(first)


@kernel
def orthonormal(matrix: np.ndarray) -> np.ndarray:
    """A basis with the span of `matrix` (terms, units) and unit mean squares, by repeated Gram-Schmidt.

    Fitted values depend on the span alone. Fitting in this basis keeps the normal equations well
    conditioned for covariates that are huge or nearly collinear. Aliased terms are dropped.
    """
    basis, rank, units = np.empty(matrix.shape), 0, matrix.shape[1]
    for term in matrix:
        rest = basis[rank]
        whole = 0.0
        for i in range(units):
            rest[i] = term[i]
            whole += term[i] ** 2
        for other in range(2 * rank):
            along = _mean_product(rest, basis[other % rank])
            for i in range(units):
                rest[i] -= along * basis[other % rank, i]
        size = np.sqrt(_mean_product(rest, rest))
        if size > 1e-11 * np.sqrt(whole / units):
            for i in range(units):
                rest[i] /= size
            rank += 1
    return basis[:rank] if rank else np.zeros((1, units))


@kernel
def orthonormalising(x: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """For each replicate, the matrix that takes its terms to a basis as `orthonormal` makes, over the `counted` units.

    An aliased term gets a row of 0.
    """
    replicates, terms, units = x.shape
    matrices, basis = np.zeros((replicates, terms, terms)), np.empty((terms, units))
    for r in range(replicates):
        for j in range(terms):
            for i in range(units):
                basis[j, i] = x[r, j, i] if counted[r, i] else 0.0
            whole, matrices[r, j, j] = _mean_product(basis[j], basis[j]), 1.0
            for other in range(2 * j):
                along = _mean_product(basis[j], basis[other % j])
                for i in range(units):
                    basis[j, i] -= along * basis[other % j, i]
                for k in range(j):
                    matrices[r, j, k] -= along * matrices[r, other % j, k]
            size = np.sqrt(_mean_product(basis[j], basis[j]))
            scale = 1 / size if size > 1e-11 * np.sqrt(whole) else 0.0
            for i in range(units):
                basis[j, i] *= scale
            for k in range(terms):
                matrices[r, j, k] *= scale
    return matrices


@inlined
def _solve_small(system: np.ndarray, terms: int) -> bool:
    """Of two or three terms, by cofactors. It leaves a system that is anywhere near singular as it is."""
    a, b, d, u, v = system[0, 0], system[0, 1], system[1, 1], system[0, terms], system[1, terms]
    c, e, f, w = (system[0, 2], system[1, 2], system[2, 2], system[2, 3]) if terms == 3 else (0.0, 0.0, a, 0.0)
    aa, ab, ac, bb, bc, cc = d * f - e * e, c * e - b * f, b * e - c * d, a * f - c * c, b * c - a * e, a * d - b * b
    determinant = a * aa + b * ab + c * ac
    if not 1e-4 * (abs(a) + abs(d) + abs(f)) ** 3 < determinant < np.inf:
        return False
    scale = 1 / determinant
    system[0, terms], system[1, terms] = scale * (aa * u + ab * v + ac * w), scale * (ab * u + bb * v + bc * w)
    if terms == 3:
        system[2, 3] = scale * (ac * u + bc * v + cc * w)
    return True


@inlined
def solve(system: np.ndarray, pivoted: np.ndarray) -> int:
    """Gauss-Jordan on [T | b] with diagonal pivoting, in place. Returns the rank of T, which is symmetric.

    The last column becomes a solution. Column j of a term that was not pivoted gives that term
    as a combination of the others.
    """
    terms = len(pivoted)
    if 2 <= terms <= 3 and _solve_small(system, terms):
        pivoted[0] = pivoted[1] = pivoted[terms - 1] = True
        return terms
    largest = 0.0
    for j in range(terms):
        pivoted[j] = False
        largest = max(largest, abs(system[j, j]))
    for rank in range(terms):
        best, size = -1, PIVOT_TOLERANCE * largest
        for j in range(terms):
            if not pivoted[j] and abs(system[j, j]) > size:
                best, size = j, abs(system[j, j])
        if best < 0:
            for j in range(terms):
                if not pivoted[j]:
                    for k in range(terms + 1):
                        system[j, k] = 0.0
            return rank
        pivoted[best] = True
        scale = 1.0 / system[best, best]
        for k in range(terms + 1):
            system[best, k] *= scale
        for j in range(terms):
            if j != best:
                multiple = system[j, best]
                for k in range(terms + 1):
                    system[j, k] -= multiple * system[best, k]
    return terms


@inlined
def accumulate(x: np.ndarray, r: int, weights: np.ndarray, right: np.ndarray, system: np.ndarray) -> None:
    """system = [Σ weight x x' | Σ right x] over the units of replicate r."""
    terms, units = x.shape[1:]
    if terms in (2, 3):
        # In a small sample, starting and ending a loop costs as much as its body, so these take one pass.
        aa = ab = bb = ac = bc = cc = ar = br = cr = 0.0
        if terms == 2:
            for i in range(units):
                a, b, w = x[r, 0, i], x[r, 1, i], weights[i]
                aa, ab, bb, ar, br = (
                    aa + w * a * a,
                    ab + w * a * b,
                    bb + w * b * b,
                    ar + right[i] * a,
                    br + right[i] * b,
                )
        else:
            for i in range(units):
                a, b, c, w = x[r, 0, i], x[r, 1, i], x[r, 2, i], weights[i]
                aa, ab, bb, ar, br = (
                    aa + w * a * a,
                    ab + w * a * b,
                    bb + w * b * b,
                    ar + right[i] * a,
                    br + right[i] * b,
                )
                ac, bc, cc, cr = ac + w * a * c, bc + w * b * c, cc + w * c * c, cr + right[i] * c
            system[0, 2], system[1, 2], system[2, 0], system[2, 1], system[2, 2], system[2, 3] = ac, bc, ac, bc, cc, cr
        system[0, 0], system[0, 1], system[1, 0], system[1, 1] = aa, ab, ab, bb
        system[0, terms], system[1, terms] = ar, br
        return
    # Four sums a pass share their loads. Past the end of a row, the last term is repeated.
    for j in range(terms):
        for k in range(0, j + 1, 4):
            second, third, fourth = min(k + 1, j), min(k + 2, j), min(k + 3, j)
            a = b = c = d = total = 0.0
            for i in range(units):
                w = weights[i] * x[r, j, i]
                a, b = a + w * x[r, k, i], b + w * x[r, second, i]
                c, d = c + w * x[r, third, i], d + w * x[r, fourth, i]
                total += right[i] * x[r, j, i]
            system[j, k], system[j, second], system[j, third], system[j, fourth], system[j, terms] = a, b, c, d, total
        for k in range(j):
            system[k, j] = system[j, k]


@inlined
def _accumulate_by_class(
    x: np.ndarray, r: int, weights: np.ndarray, right: np.ndarray, classes: np.ndarray, systems: np.ndarray
) -> None:
    terms, units = x.shape[1:]
    for c in range(len(systems)):
        for j in range(terms):
            for k in range(terms + 1):
                systems[c, j, k] = 0.0
    for i in range(units):
        own = np.uint64(classes[i])
        for j in range(terms):
            for k in range(terms):
                systems[own, j, k] += weights[i] * x[r, j, i] * x[r, k, i]
            systems[own, j, terms] += right[i] * x[r, j, i]


@inlined
def combine(x: np.ndarray, r: int, system: np.ndarray, target: np.ndarray) -> None:
    """target = x' times the solution in the system's last column, for the units of replicate r."""
    terms, units = x.shape[1:]
    # Absent terms repeat the first, with a coefficient of 0.
    j, k = min(1, terms - 1), min(2, terms - 1)
    a, b, c = system[0, terms], system[j, terms] * (terms > 1), system[k, terms] * (terms > 2)
    for i in range(units):
        target[i] = a * x[r, 0, i] + b * x[r, j, i] + c * x[r, k, i]
    for j in range(3, terms):
        a = system[j, terms]
        for i in range(units):
            target[i] += a * x[r, j, i]


@kernel
def normal_matrices(
    x: np.ndarray, weights: np.ndarray, classes: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Σ weight x x' in each class, (replicates, count, terms, terms), and its rank as `project` finds it."""
    replicates, terms, units = x.shape
    matrices, ranks = np.empty((replicates, count, terms, terms)), np.empty((replicates, count), np.int64)
    systems, pivoted = np.empty((count, terms, terms + 1)), np.empty(terms, np.bool_)
    for r in range(replicates):
        if count == 1:
            accumulate(x, r, weights[r], weights[r], systems[0])
        else:
            _accumulate_by_class(x, r, weights[r], weights[r], classes[r], systems)
        for c in range(count):
            for j in range(terms):
                for k in range(terms):
                    matrices[r, c, j, k] = systems[c, j, k]
            ranks[r, c] = solve(systems[c], pivoted)
    return matrices, ranks


@kernel
def inverses(matrices: np.ndarray) -> np.ndarray:
    """Of what `normal_matrices` gives. A term that `solve` would leave out gets a row and a column of 0."""
    replicates, count, terms, _ = matrices.shape
    result, pivoted = matrices.copy(), np.empty(terms, np.bool_)
    for r in range(replicates):
        for c in range(count):
            _invert(result[r, c], pivoted)
    return result


@inlined
def _invert(matrix: np.ndarray, pivoted: np.ndarray) -> None:
    """Gauss-Jordan in place, with the pivots of `solve`."""
    terms = len(pivoted)
    largest = 0.0
    for j in range(terms):
        pivoted[j] = False
        largest = max(largest, abs(matrix[j, j]))
    for _ in range(terms):
        best, size = -1, PIVOT_TOLERANCE * largest
        for j in range(terms):
            if not pivoted[j] and abs(matrix[j, j]) > size:
                best, size = j, abs(matrix[j, j])
        if best < 0:
            break
        pivoted[best] = True
        scale, matrix[best, best] = 1.0 / matrix[best, best], 1.0
        for k in range(terms):
            matrix[best, k] *= scale
        for j in range(terms):
            if j != best:
                multiple, matrix[j, best] = matrix[j, best], 0.0
                for k in range(terms):
                    matrix[j, k] -= multiple * matrix[best, k]
    for j in range(terms):
        for k in range(terms):
            if not (pivoted[j] and pivoted[k]):
                matrix[j, k] = 0.0


@kernel
def through_matrices(
    at: np.ndarray, matrices: np.ndarray, x: np.ndarray, right: np.ndarray, classes: np.ndarray
) -> np.ndarray:
    """at' M Σ right x for each unit, with the matrix and the sum of its class."""
    replicates, terms, units = x.shape
    count = matrices.shape[1]
    values, sums, solved = np.zeros((replicates, units)), np.empty((count, terms)), np.empty((count, terms))
    for r in range(replicates):
        sums[:] = 0.0
        for j in range(terms):
            if count == 1:
                total = 0.0
                for i in range(units):
                    total += right[r, i] * x[r, j, i]
                sums[0, j] = total
            else:
                for i in range(units):
                    sums[np.uint64(classes[r, i]), j] += right[r, i] * x[r, j, i]
        for c in range(count):
            for j in range(terms):
                solved[c, j] = 0.0
                for k in range(terms):
                    solved[c, j] += matrices[r, c, j, k] * sums[c, k]
        for j in range(terms):
            if count == 1:
                coefficient = solved[0, j]
                for i in range(units):
                    values[r, i] += coefficient * at[r, j, i]
            else:
                for i in range(units):
                    values[r, i] += solved[np.uint64(classes[r, i]), j] * at[r, j, i]
    return values


@kernel
def quadratic_forms(z: np.ndarray, matrices: np.ndarray, x: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """z' M x for each unit, with the matrix of its class."""
    replicates, terms, units = x.shape
    forms = np.zeros((replicates, units))
    for r in range(replicates):
        for j in range(terms):
            if matrices.shape[1] == 1:
                # Three entries a pass. Past the end of a row, the last term is repeated with an entry of 0.
                for k in range(0, terms, 3):
                    second, third, row = min(k + 1, terms - 1), min(k + 2, terms - 1), matrices[r, 0, j]
                    a, b, c = row[k], row[second] * (k + 1 < terms), row[third] * (k + 2 < terms)
                    for i in range(units):
                        forms[r, i] += z[r, j, i] * (a * x[r, k, i] + b * x[r, second, i] + c * x[r, third, i])
            else:
                for k in range(terms):
                    for i in range(units):
                        forms[r, i] += z[r, j, i] * matrices[r, np.uint64(classes[r, i]), j, k] * x[r, k, i]
    return forms


@kernel
def hat_corrections(hat_values: np.ndarray, most: float) -> np.ndarray:
    """1/√(1 − hat), for hat values cut to between 0 and `most`."""
    flat, corrections = hat_values.ravel(), np.empty(hat_values.size)
    for i in range(len(flat)):
        corrections[i] = 1 / np.sqrt(1 - min(max(flat[i], 0.0), most))
    return corrections.reshape(hat_values.shape)


@kernel
def project(
    x: np.ndarray, weights: np.ndarray, right: np.ndarray, needed: np.ndarray, classes: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """x' (Σ weight x x')⁻¹ Σ right x for every unit, with sums over its class, and a failure code.

    With right = weight × y these are the fitted values. A rank-deficient fit fails only if the
    value of a `needed` unit depends on the undetermined part. `classes` is unread when count is 1.
    """
    replicates, terms, units = x.shape
    values = np.empty((replicates, units))
    failure = np.zeros(replicates, np.int8)
    systems = np.empty((count, terms, terms + 1))
    pivoted = np.empty((count, terms), np.bool_)
    ranks = np.empty(count, np.int64)
    for r in range(replicates):
        if count == 1:
            accumulate(x, r, weights[r], right[r], systems[0])
        else:
            _accumulate_by_class(x, r, weights[r], right[r], classes[r], systems)
        deficient = False
        for c in range(count):
            ranks[c] = solve(systems[c], pivoted[c])
            deficient |= ranks[c] < terms
        if count == 1:
            combine(x, r, systems[0], values[r])
        else:
            for i in range(units):
                value = 0.0
                for j in range(terms):
                    value += systems[np.uint64(classes[r, i]), j, terms] * x[r, j, i]
                values[r, i] = value
        for i in range(units if deficient else 0):
            c = classes[r, i] if count > 1 else 0
            for j in range(terms):
                if needed[r, i] and not pivoted[c, j]:
                    gap = x[r, j, i]
                    for k in range(terms):
                        gap -= systems[c, k, j] * x[r, k, i]
                    if abs(gap) > 1e-7:
                        failure[r] = Failure.SINGULAR.value if ranks[c] else Failure.NO_RESPONDENTS.value
    return values, failure


@kernel
def contrast_fit(
    x: np.ndarray, weights: np.ndarray, y: np.ndarray, contrast: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fitted values of y; x'(Σ weight x x')⁻¹ contrast, or NaN where the data do not determine it; and the rank."""
    replicates, terms, units = x.shape
    fitted, loadings = np.empty((replicates, units)), np.empty((replicates, units))
    ranks = np.empty(replicates, np.int64)
    system, for_contrast = np.empty((terms, terms + 1)), np.empty((terms, terms + 1))
    pivoted, right = np.empty(terms, np.bool_), np.empty(units)
    for r in range(replicates):
        for i in range(units):
            right[i] = weights[r, i] * y[r, i]
        accumulate(x, r, weights[r], right, system)
        for_contrast[:] = system
        for_contrast[:, terms] = contrast
        solve(system, pivoted)
        combine(x, r, system, fitted[r])
        ranks[r] = solve(for_contrast, pivoted)
        combine(x, r, for_contrast, loadings[r])
        for j in range(terms):
            if (
                not pivoted[j]
                and abs(contrast[j] - (for_contrast[:, j] * contrast).sum()) > 1e-7 * np.abs(contrast).max()
            ):
                loadings[r] = np.nan
    return fitted, loadings, ranks
