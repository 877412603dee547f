import numpy as np
import pytest
import statsmodels.api as sm
import twins
from hypothesis import given, settings
from hypothesis import strategies as st
from support import unequal_sample

from simstudy.kernels.classes import draw_donors, kmeans
from simstudy.kernels.exponential import exp_of_minus
from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import orthonormal, project
from simstudy.kernels.logistic import fit_odds
from simstudy.kernels.robust_iteration import iterate_rates


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e6, 5e6), (100, 1e7)])
def test_fits_match_statsmodels_with_unequal_weights_and_huge_covariates(scale, offset):
    data, plain = unequal_sample(scale=scale, offset=offset), sm.add_constant(unequal_sample()[["x", "z"]].to_numpy())
    a, w, y = np.array(data.y.notna()), np.array(data.w), np.array(data.y.fillna(0))
    x = orthonormal(np.array([np.ones(60), data.x, data.z]))[None]
    fitted, failure = project(x, (w * a)[None], (w * y)[None], ~a[None], np.zeros((1, 60), int), 1)
    np.testing.assert_allclose(fitted[0], sm.WLS(y[a], plain[a], w[a]).fit().predict(plain), rtol=1e-8)
    odds, runaway = fit_odds(x, a[None], w[None])
    p = sm.GLM(1.0 * a, plain, family=sm.families.Binomial(), var_weights=w).fit(tol=1e-13).fittedvalues
    np.testing.assert_allclose(odds[0], (1 - p) / p, rtol=1e-8)
    assert not failure[0] and not runaway[0]


@pytest.mark.parametrize(
    ("x", "a", "expected"),
    [
        ([1, 2, 3, 4, 5, 6], [0, 0, 0, 1, 1, 1], Failure.SEPARATION),
        ([0, 0, 0, 0, 1, 1], [0, 1, 0, 1, 1, 1], Failure.NONE),
        ([1, 2, 3, 4, 5, 6], [0, 0, 0, 0, 0, 0], Failure.NO_RESPONDENTS),
        ([1, 2, 3, 4, 5, 6], [1, 1, 1, 1, 1, 1], Failure.NONE),
        ([2, 2, 2, 2, 2, 2], [1, 0, 1, 1, 0, 1], Failure.NONE),
    ],
)
def test_degenerate_response_has_a_stated_outcome(x, a, expected):
    odds, failure = fit_odds(np.array([[np.ones(6), x]]), np.array([a], bool), np.ones((1, 6)))
    assert failure[0] == expected and np.isfinite(odds).all()


def test_categories_in_which_all_or_none_respond_get_their_limits_and_leave_the_rest_alone():
    category = np.array([0, 0, 0, 0, 1, 1, 2, 2])
    responded = np.array([[0, 1, 1, 1, 1, 1, 0, 0]], bool)
    odds, failure = fit_odds(np.array([[np.ones(8), category == 1, category == 2]]), responded, np.ones((1, 8)))
    assert not failure[0] and odds[0] == pytest.approx([1 / 3] * 4 + [0, 0, np.inf, np.inf])


@pytest.mark.parametrize(("last", "expected"), [(0.0, Failure.NONE), (1.0, Failure.SINGULAR)])
def test_a_deficient_fit_fails_only_if_a_recipient_needs_the_lost_term(last, expected):
    x, a = np.array([[[1.0, 1, 1, 1], [0, 0, 0, last]]]), np.array([[1.0, 1, 1, 0]])
    fitted, failure = project(x, a, a * [1, 2, 6, 0], a == 0, np.zeros((1, 4), int), 1)
    assert failure[0] == expected and fitted[0, 0] == pytest.approx(3)


def test_the_vectorised_exponential_matches_numpy():
    x = np.linspace(-699, 699, 100_001)
    exp_of_minus(x, result := np.empty_like(x))
    np.testing.assert_allclose(result, np.exp(-x), rtol=2e-13)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 10**6), st.integers(2, 9))
def test_kmeans_matches_its_twin(seed, count):
    values = np.random.default_rng(seed).beta(2, 1, 120)
    assert kmeans(values[None], np.ones((1, 120), bool), count, 1)[0].tolist() == twins.kmeans(values, count).tolist()


def test_donors_come_from_the_class_in_proportion_to_weight():
    weights, classes = np.tile([1.0, 3, 0, 5, 0], (4000, 1)), np.tile([0, 0, 0, 1, 1], (4000, 1))
    donors = draw_donors(weights, weights == 0, classes, 2, np.random.default_rng(0).random(weights.shape))
    assert set(donors[:, 2]) == {0, 1} and set(donors[:, 4]) == {3}
    assert donors[:, 2].mean() == pytest.approx(0.75, abs=0.025)


def test_the_robust_iteration_matches_its_twin_and_finds_cycles():
    cuts, cycles = np.array([10.0, 14, 18, 25]), 0
    for seed in range(400):
        data = unequal_sample(seed)
        x, y, w = np.array([np.ones(60), data.x]), np.array(data.y), np.array(data.w)
        a, arguments = ~np.isnan(y), (x[None], np.nan_to_num(y)[None], ~np.isnan(y)[None], w[None], np.ones((1, 60)))
        count, states = twins.robust_iteration(x.T, y, w, cuts)
        cycles, reached = cycles + (len(states) > 1), set()
        for uniform in (np.arange(len(states)) + 0.5) / len(states):
            odds, passes, period, _ = iterate_rates(*arguments, cuts, np.array([uniform]))
            assert (passes[0], period[0]) == (count, len(states))
            reached |= {i for i, p in enumerate(states) if np.allclose(1 / (1 + odds[0, a]), p, rtol=1e-10)}
        assert len(reached) == len(states)
    assert cycles
