import numpy as np
import pytest

from simstudy.kernels.cube import balanced_donors


@pytest.mark.parametrize("collinear", [False, True])
def test_the_cube_keeps_probabilities_and_totals_and_gives_one_donor_each(collinear):
    rng = np.random.default_rng(0)
    pools, donor_pools = np.array([0] * 9 + [1] * 6 + [-1]), np.array([0, 1] * 6 + [0])
    weights, features, loadings = rng.uniform(1, 9, 13), rng.normal(size=(13, 3)), rng.normal(size=(16, 3, 3))
    weights[0] = 0
    if collinear:
        loadings[:, 1], loadings[:, 2] = 2 * loadings[:, 0], 0
    p = (pools[:, None] == donor_pools) * weights
    p = p[:15] / p[:15].sum(axis=1, keepdims=True)
    expected, counts = np.einsum("ij,iqf,jf->q", p, loadings[:15], features), np.zeros(p.shape)
    for _ in range(20_000):
        donors, totals, undecided = balanced_donors(pools, loadings, donor_pools, weights, features, rng)
        assert np.abs(totals - expected).max() < 1e-10 and undecided <= (1 if collinear else 3)
        counts[np.arange(15), donors[:15]] += 1
    assert not counts[p == 0].any()
    assert np.abs((counts - 20_000 * p)[p > 0] / np.sqrt(20_000 * p * (1 - p))[p > 0]).max() < 4
