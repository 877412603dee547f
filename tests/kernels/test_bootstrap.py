import numpy as np
import pytest

from simstudy.kernels.bootstrap import bootstrap_counts
from simstudy.survey.replicate_weights import CountedSets, sums_under


def halves_of_splitmix(seed):
    while True:
        bits = seed = (seed + 0x9E3779B97F4A7C15) % 2**64
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        yield divmod(bits ^ bits >> 31, 2**32)


@pytest.mark.parametrize("order", [np.arange(20), np.random.default_rng(0).permutation(25)[:20]])
def test_a_set_takes_one_draw_fewer_than_the_stratum_has_units(order):
    sizes, seeds = [7, 0, 1, 2, 10], [0, 5, 2**64 - 1]
    for seed, counts in zip(seeds, bootstrap_counts(order, np.array(sizes), 25, np.array(seeds, "u8")), strict=True):
        pairs, drawn = halves_of_splitmix(seed), []
        for units in np.split(order, np.cumsum(sizes)[:-1]):
            halves = [half for _ in range(len(units) // 2) for half in next(pairs)]
            drawn += [units[half * len(units) >> 32] for half in halves[: len(units) - 1]]
        assert counts.tolist() == np.bincount(drawn, minlength=25).tolist()


def test_sums_from_counts_are_the_matrix_product_whatever_the_zeros_and_repeats():
    rng = np.random.default_rng(3)
    for _ in range(300):
        rows, units, patterns = rng.integers(1, [70, 40, 6])
        kept = rng.random((rows, patterns)) < rng.random()
        products = (rng.normal(size=(rows, units)) * kept[:, rng.integers(patterns, size=units)])[
            rng.integers(rows, size=rows)
        ]
        base, gain = rng.random((2, units)) * rng.integers(2, size=(2, 1))
        counts = [rng.poisson(0.5, (sets, units)).astype(np.uint8) for sets in rng.integers(1, 9, size=2)]
        sums, positions = sums_under(
            np.ascontiguousarray(products), [CountedSets(c, base, gain, np.ones(len(c))) for c in counts]
        )
        expected = products @ (base + gain * np.vstack(counts)).T
        np.testing.assert_allclose(sums[positions], expected, atol=1e-12)
        assert not sums[positions][expected == 0].any()
