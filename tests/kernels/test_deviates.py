import numpy as np
import pytest

from simstudy.kernels.deviates import gammas, normals


@pytest.mark.parametrize("shape", [(3, 7), (5, 200_000)])
def test_normals_are_numpys_and_leave_the_generator_where_it_does(shape):
    ours, theirs = np.random.default_rng(1), np.random.default_rng(1)
    mean, sd = np.arange(shape[1]), np.arange(shape[0])[:, None]
    assert np.array_equal(normals(ours, shape), theirs.standard_normal(shape))
    np.testing.assert_allclose(normals(ours, shape, mean, sd), theirs.normal(mean, sd, shape), rtol=1e-15, atol=1e-14)
    assert ours.random() == theirs.random()


@pytest.mark.parametrize("shape", [0.3, 1.0, 1.001, 3.0, 1e6, np.linspace(0.5, 9, 100_000)])
def test_so_are_gammas(shape):
    ours, theirs = np.random.default_rng(2), np.random.default_rng(2)
    size, scale = (2, 100_000), np.array([[2.0], [0.1]])
    np.testing.assert_allclose(
        gammas(ours, size, np.asarray(shape), scale), theirs.gamma(shape, scale, size), rtol=1e-9
    )
    assert ours.random() == theirs.random()
