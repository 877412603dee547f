import numpy as np
import pytest

from simstudy.kernels.chain import normal_chain, prepare_chain


def chain_on_all_units(columns, targets, responded, weights, rng):
    """Three passes of Rubin's (1987) draw for a weighted fit, with nothing left out or replaced."""
    for _ in range(3):
        for target, has in zip(targets, responded, strict=True):
            used = has & (weights != 0)
            x, w = np.delete(columns, target, axis=0).T, weights[used, None]
            own, y = x[used], columns[target, used]
            bread = np.linalg.inv(own.T @ (w * own))
            residuals = y - own @ bread @ (w * own).T @ y
            chi_square = 2 * rng.standard_gamma((len(y) - x.shape[1]) / 2)
            sigma = np.sqrt(residuals @ residuals / chi_square)
            _, shocks = rng.standard_normal((2, x.shape[1]))
            beta = bread @ ((w * own).T @ y + sigma * np.linalg.cholesky((w * own).T @ (w * own)) @ shocks)
            columns[target, ~has] = x[~has] @ beta + sigma * rng.standard_normal((~has).sum())


@pytest.mark.parametrize("weights", [[4.0], [1.0, 7.0], [0.0, 2.0], np.linspace(1, 5, 500)])
@pytest.mark.parametrize(("width", "rate"), [(3, 0.9), (5, 0.7), (7, 0.3), (12, 0.8)])
def test_stand_ins_for_the_complete_cases_change_no_imputed_value(weights, width, rate):
    rng, targets = np.random.default_rng(4), np.array([2, 1])
    state = rng.normal(size=(3, width, 150)).cumsum(axis=1)
    state[:, 0] = 1.0
    responded, weights = rng.random((3, 2, 150)) < rate, rng.choice(weights, (3, 150))
    expected, twin = state.copy(), np.random.default_rng(5)
    for r in range(3):
        chain_on_all_units(expected[r], targets, responded[r], weights[r], twin)
    bases = np.array([np.eye(width)[[*np.delete(range(width), target), target]] for target in targets])
    chain = prepare_chain(state, targets, responded, weights)
    normal_chain(state, targets, bases, np.full(2, width - 1), chain, 3, np.random.default_rng(5))
    np.testing.assert_allclose(state, expected, atol=1e-9)


def test_a_step_with_no_degrees_of_freedom_leaves_the_earlier_values():
    rng, targets = np.random.default_rng(6), np.array([2])
    state, responded = rng.normal(size=(50, 3, 9)), np.tile(np.arange(9) < 2, (50, 1, 1))
    before = state.copy()
    chain = prepare_chain(state, targets, responded, np.ones((50, 9)))
    normal_chain(state, targets, np.eye(3)[None], np.array([2]), chain, 2, rng)
    assert np.array_equal(state, before)
