"""The cube method of Deville and Tillé (2004), for giving each recipient exactly one donor.

A cell is a (recipient, donor) pair. The flight moves only along differences of a recipient's cells,
so each recipient's probabilities keep their sum without a balancing variable of their own. It also
moves whole ranges of donors at once, and halves the surviving ranges after each flight. Every move
is a martingale step that leaves the balancing totals fixed, so this is an ordinary flight with
convenient directions. It takes about log2(donors) steps a recipient, and no table of cells is stored.
"""

import numpy as np

from simstudy.kernels.compile import inlined, kernel

NULL_PIVOT = 1e-11


@inlined
def _null_vector(matrix: np.ndarray, rows: int, columns: int, vector: np.ndarray) -> bool:
    """A combination of the leading columns that vanishes, by elimination in place; False if there is none.

    Column c is the start of matrix[c]. The end of that row keeps the multiples of earlier columns taken from it.
    """
    width = matrix.shape[1]
    for c in range(columns):
        best, size = 0, 0.0
        for j in range(rows):
            entry = abs(matrix[c, j])
            best, size = j if entry > size else best, max(entry, size)
        if not size > NULL_PIVOT:
            for k in range(columns):
                vector[k] = 1.0 * (k == c)
            for k in range(c - 1, -1, -1):
                total = 0.0
                for later in range(k + 1, c + 1):
                    total -= matrix[later, width - 1 - k] * vector[later]
                vector[k] = total
            return True
        scale = 1.0 / matrix[c, np.uint64(best)]
        for later in range(c + 1, columns):
            multiple = matrix[later, np.uint64(best)] * scale
            for j in range(rows):
                matrix[later, j] -= multiple * matrix[c, j]
            matrix[later, np.uint64(best)], matrix[later, width - 1 - c] = 0.0, multiple
    return False


@kernel
def _fly(row: np.ndarray, mass: np.ndarray, values: np.ndarray, count: int, q: int, rng: np.random.Generator) -> None:
    """Move the first `count` cells, grouped by row, until no direction keeps the first q totals."""
    work, change = np.empty(2 * q + 6, np.uint64), np.empty(2 * q + 6)
    matrix, vector = np.empty((q + 1, 2 * q + 1)), np.empty(q + 1)
    size = differences = admitted = 0
    while True:
        while differences <= q and admitted < count:
            if mass[admitted] > 0:
                if size and row[work[size - 1]] == row[admitted]:
                    differences += 1
                elif size == 1 or (size and row[work[size - 1]] != row[work[size - 2]]):
                    size -= 1  # The last row is down to one cell.
                work[size] = admitted
                size += 1
            admitted += 1
        column = 0
        for k in range(1, size):
            if row[work[k]] == row[work[k - 1]]:
                for j in range(q):
                    matrix[column, j] = values[work[k], j] - values[work[k - 1], j]
                column += 1
        # With its sizes as constants, the pooled cube's elimination is unrolled.
        usual = q == 5 and differences == 6
        if not (_null_vector(matrix, 5, 6, vector) if usual else _null_vector(matrix, q, differences, vector)):
            return
        column = 0
        change[0] = 0.0
        for k in range(1, size):
            change[k] = 0.0
            if row[work[k]] == row[work[k - 1]]:
                change[k] = vector[column]
                change[k - 1] -= vector[column]
                column += 1
        forward = backward = np.inf
        ahead = behind = 0
        for k in range(size):
            reach = mass[work[k]] / abs(change[k])
            down, up = reach if change[k] < 0 else np.inf, reach if change[k] > 0 else np.inf
            ahead, behind = k if down < forward else ahead, k if up < backward else behind
            forward, backward = min(forward, down), min(backward, up)
        step, dead = (forward, ahead) if rng.random() * (forward + backward) < backward else (-backward, behind)
        kept = differences = 0
        for k in range(size):
            cell = work[k]
            mass[cell] = 0.0 if k == dead else max(mass[cell] + step * change[k], 0.0)
            if mass[cell] > 0:
                if kept and row[work[kept - 1]] == row[cell]:
                    differences += 1
                elif kept == 1 or (kept and row[work[kept - 1]] != row[work[kept - 2]]):
                    kept -= 1
                work[kept] = cell
                kept += 1
        size = kept


@kernel
def balanced_donors(
    pools: np.ndarray,
    loadings: np.ndarray,
    donor_pools: np.ndarray,
    donor_weights: np.ndarray,
    features: np.ndarray,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, int]:
    """One donor for each unit whose pool is not negative, with probability proportional to weight.

    The cell (i, j) has the q balancing values loadings[i] @ features[j], which must be finite. Landing
    drops the last constraint and flies again. Returns the donors (0 for other units, and where a pool
    is empty), the q totals at the end of the flight, and how many recipients were then undecided.
    """
    units, q, width = loadings.shape
    top = max(pools.max(), donor_pools.max()) + 1
    starts, sizes = np.zeros(top + 1, np.int64), np.zeros(top)
    for j in range(len(donor_pools)):
        starts[donor_pools[j] + 1] += donor_weights[j] > 0
        sizes[donor_pools[j]] += max(donor_weights[j], 0.0)
    for p in range(top):
        starts[p + 1] += starts[p]
    order, filled = np.empty(starts[top], np.int64), starts.copy()
    for j in range(len(donor_pools)):
        if donor_weights[j] > 0:
            order[filled[donor_pools[j]]] = j
            filled[donor_pools[j]] += 1
    passed = np.zeros((len(order) + 1, width + 1))  # running sums of probability × (features, 1)
    for k in range(len(order)):
        probability = donor_weights[order[k]] / sizes[donor_pools[order[k]]]
        for f in range(width + 1):
            passed[k + 1, f] = passed[k, f] + probability * (features[order[k], f] if f < width else 1.0)

    capacity = 2 * (units + q + 2)
    cells, spare = np.empty((3, capacity), np.int64), np.empty((3, capacity), np.int64)  # row, low, high
    mass, spare_mass, values = np.empty(capacity), np.empty(capacity), np.empty((capacity, q))
    count = 0
    for i in range(units):
        if pools[i] >= 0 and starts[pools[i] + 1] > starts[pools[i]]:
            k = int(rng.random() * (count + 1))  # Recipients enter in random order.
            cells[0, count] = cells[0, k]
            cells[0, k] = i
            count += 1
    for c in range(count):
        cells[1, c], cells[2, c], mass[c] = starts[pools[cells[0, c]]], starts[pools[cells[0, c]] + 1], 1.0

    totals, scales, splitting = np.zeros(q), np.ones(q), True
    while splitting:
        kept, splitting = 0, False
        for c in range(count):
            low, high = cells[1, c], cells[2, c]
            middle, whole = (low + high) // 2, passed[high, width] - passed[low, width]
            for first, last in ((low, middle), (middle, high)):
                share = passed[last, width] - passed[first, width]
                if mass[c] > 0 and share > 0:
                    spare[0, kept], spare[1, kept], spare[2, kept] = cells[0, c], first, last
                    spare_mass[kept] = mass[c] * share / whole
                    for j in range(q):
                        total = 0.0
                        for f in range(width):
                            total += loadings[cells[0, c], j, f] * (passed[last, f] - passed[first, f])
                        values[kept, j] = total / share
                    splitting |= last - first > 1
                    kept += 1
        cells, spare, mass, spare_mass, count = spare, cells, spare_mass, mass, kept
        for j in range(q):
            scales[j] = 1e-300
            for c in range(count):
                scales[j] = max(scales[j], abs(values[c, j]))
            for c in range(count):
                values[c, j] /= scales[j]
        _fly(cells[0], mass, values, count, q, rng)

    live = np.zeros(units, np.int64)
    for c in range(count):
        live[cells[0, c]] += mass[c] > 0
        for j in range(q):
            totals[j] += mass[c] * values[c, j] * scales[j]
    for remaining in range(q - 1, -1, -1):
        _fly(cells[0], mass, values, count, remaining, rng)
    donors, undecided = np.zeros(units, np.int64), 0
    for c in range(count):
        if mass[c] > 0:
            donors[cells[0, c]] = order[cells[1, c]]
            undecided += live[cells[0, c]] > 1
    return donors, totals, undecided


@kernel
def donors_by_cubes(
    pools: tuple[np.ndarray, ...],
    loadings: tuple[np.ndarray, ...],
    donor_pools: np.ndarray,
    donor_weights: np.ndarray,
    features: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """`balanced_donors` for a block of samples. Each cube has `pools` and `loadings` of its own."""
    donors = np.zeros(pools[0].shape, np.int64)
    for r in range(len(donors)):
        for c in range(len(pools)):
            donors[r] += balanced_donors(pools[c][r], loadings[c][r], donor_pools, donor_weights[r], features[r], rng)[
                0
            ]
    return donors
