"""Making independent draws from a pseudo-population into samples of a fixed size."""

import numpy as np

from simstudy.kernels.compile import kernel


@kernel
def fix_sample_sizes(
    counts: np.ndarray,
    copies: np.ndarray,
    fractions: np.ndarray,
    order: np.ndarray,
    sizes: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Drop or add copies in place, until each row of `counts` has each stratum's size.

    `order` lists the units stratum by stratum. A drawn copy is dropped with a chance proportional to
    1 − f, and another is added with one proportional to f. For equal f that gives a simple random sample.
    """
    chances = np.empty(len(order))
    for r in range(len(counts)):
        start = 0
        for size in sizes:
            excess = -size
            for k in range(start, start + size):
                excess += counts[r, order[k]]
            step = -1 if excess > 0 else 1
            total = 0.0
            for k in range(start, start + size):
                i = order[k]
                chances[k] = (
                    counts[r, i] * (1 - fractions[i]) if step < 0 else (copies[i] - counts[r, i]) * fractions[i]
                )
                total += chances[k]
            for _ in range(abs(excess)):
                target, chosen = rng.random() * total, start
                for k in range(start, start + size):
                    if chances[k] > 1e-12:
                        chosen = k
                        target -= chances[k]
                        if target < 0:
                            break
                i = order[chosen]
                one_copy = 1 - fractions[i] if step < 0 else fractions[i]
                counts[r, i] += step
                chances[chosen] -= one_copy
                total -= one_copy
            start += size
