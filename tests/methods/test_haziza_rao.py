import numpy as np
import pytest
import twins
from scipy.optimize import minimize_scalar
from support import applied, real, study, unequal_sample

from simstudy.methods.derivative import Form
from simstudy.variance.linearisation.terms import linearise

DATA = unequal_sample()
A, Y, W, C, D = (np.array(v) for v in (DATA.y.notna(), DATA.y, DATA.w, DATA.x + DATA.z, DATA.d))
Z, U = np.c_[np.ones(60), DATA.x, DATA.z], np.c_[np.ones(60), DATA.x]
P = twins.response_probabilities(U, A, W)
TRADITIONAL = {"impute": "regression", "model": "y ~ x + z", "model_variance": "x + z"}
PROPOSED = TRADITIONAL | {"response_model": "~ x"}


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e6, 3e6)])
def test_imputed_values_match_the_twin(scale, offset):
    data = unequal_sample(scale=scale, offset=offset)
    for method, p in [(TRADITIONAL, None), (PROPOSED, P)]:
        expected = twins.imputed_values(Z, Y, W, np.array(data.x + data.z), p)
        np.testing.assert_allclose(real(data, method).completed().y, expected, rtol=1e-8)


def test_mean_ratio_and_respondents_have_their_closed_forms():
    mean, x = np.average(Y[A], weights=W[A]), np.array(DATA.x)
    assert applied(DATA, {"impute": "mean"}, "mean(y)").estimate == pytest.approx(mean)
    assert applied(DATA, {"impute": "none"}, "mean(y)").estimate == pytest.approx(mean)
    ratio = applied(DATA, {"impute": "ratio", "model": "y ~ x"}).estimate
    assert ratio == pytest.approx(W[A] @ Y[A] / (W[A] @ x[A]) * (W @ x))


def test_an_intercept_only_response_model_changes_nothing():
    plain = applied(DATA, TRADITIONAL | {"variance": "linearised"})
    for model in ("~ 1", "uniform"):
        row = applied(DATA, TRADITIONAL | {"response_model": model, "variance": "linearised"})
        assert [row.estimate, row.variance] == pytest.approx([plain.estimate, plain.variance], rel=1e-9)


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize("options", [{}, {"bias_adjusted": True}, {"bias_adjusted": True, "fit_weights": "design"}])
@pytest.mark.parametrize("estimand", ["total(y)", "mean(y, where=d == 1)", "ratio(y, z)"])
def test_the_linearised_variable_is_the_derivative_by_the_weight(estimand, options, refit):
    def estimator(w):
        p = twins.response_probabilities(U, A, w) if refit else P
        fitted = twins.predictions(Z, Y, w / C * (1 if "fit_weights" in options else (1 - p) / p))
        y = fitted + np.nan_to_num(Y - fitted) / (p if options else 1)
        return {"t": w @ y, "m": (w * D) @ y / (w @ D), "r": w @ y / (w @ Z[:, 2])}[estimand[0]]

    sample = real(DATA, PROPOSED | options, estimand)
    procedure = sample.study.scenarios[0].procedures[0]
    form = Form(refits_response=refit, corrected=False)
    influence = linearise(procedure.complete(sample.sample), procedure.estimands["e"], form).terms / W
    expected = twins.derivative_by_weight(estimator, W)
    assert sample.estimates().estimate[0] == pytest.approx(estimator(W), rel=1e-9)
    np.testing.assert_allclose(influence[0], expected, atol=1e-7 * np.abs(expected).max())


def test_the_fixed_response_variance_is_34_plus_36():
    odds = A * (1 - P) / P
    fitted = twins.predictions(Z, Y, W * odds / C)
    zeta = (1 + odds / C * (Z @ np.linalg.solve(Z.T @ (Z * (W * odds / C)[:, None]), Z.T @ (W * ~A)))) * np.nan_to_num(
        Y - fitted
    )
    expected = 60 * (1 - 60 / 1000) * np.var(W * (fitted + zeta), ddof=1) + (W * (1 - P)) @ zeta**2
    row = applied(DATA, PROPOSED | {"variance": "linearised_fixed_response"}, fpc=["N"])
    assert row.variance == pytest.approx(expected, rel=1e-9)


def test_domain_totals_add_up_and_the_adjustment_leaves_the_whole_alone():
    for method in (PROPOSED, PROPOSED | {"bias_adjusted": True}):
        parts = sum(applied(DATA, method, f"total(y, where=d == {level})").estimate for level in (0, 1))
        assert parts == pytest.approx(applied(DATA, PROPOSED).estimate, rel=1e-10)


def test_the_extra_term_37_is_the_variance_over_random_imputations():
    random = PROPOSED | {"residuals": "random", "variance": "linearised"}
    fixed, sample = applied(DATA, PROPOSED | {"variance": "linearised"}), real(DATA, random)
    procedure = sample.study.scenarios[0].procedures[0]
    totals, _ = procedure.complete(sample.sample.reweighted(0, np.ones((20000, 60)))).estimate(procedure.estimands["e"])
    assert totals.mean() == pytest.approx(fixed.estimate, abs=4 * totals.std() / np.sqrt(20000))
    assert totals.var() == pytest.approx(sample.estimates().variance[0] - fixed.variance, rel=0.04)


def test_the_optimal_coefficient_minimises_the_estimate_of_21():
    x, w, p, y = np.array(DATA.x)[A], W[A], P[A], Y[A]
    best = minimize_scalar(lambda g: (w**2 * (1 - p)) @ (y - g * x) ** 2 + ((w * (1 - p) / p) @ (y - g * x)) ** 2).x
    method = {"impute": "ratio", "model": "y ~ x", "response_model": "~ x", "coefficient": "optimal"}
    np.testing.assert_allclose(real(DATA, method).completed().y[~A], best * DATA.x[~A], rtol=1e-6)


def test_classes_are_separate_fits():
    within = applied(DATA, TRADITIONAL | {"classes": "d", "variance": "linearised"})
    crossed = applied(DATA, TRADITIONAL | {"model": "y ~ C(d) * (x + z)"})
    apart = sum(applied(part, TRADITIONAL).estimate for _, part in DATA.groupby("d"))
    assert [within.estimate, crossed.estimate] == pytest.approx([apart, apart], rel=1e-10)


def test_an_ordered_class_without_respondents_joins_the_nearest_and_ties_go_upward():
    data = {"x": [1, 2, 3, 4], "y": [10, np.nan, 30, np.nan], "w": 1.0}
    sample = real(data, {"impute": "mean", "classes": {"classes_of": "x", "cuts": [2, 3, 4]}})
    assert sample.completed().y.tolist() == [10, 30, 30, 30]
    assert sample.study.scenarios[0].procedures[0].run(sample.sample).facts["merged classes (y)"] == 2
    assert "no respondents" in applied(data, {"impute": "mean", "classes": "x"}).error


def test_quantile_classes_of_the_prediction_have_equal_sizes():
    classes = {"score": "prediction", "model": "y ~ x", "count": 3, "by": "quantiles"}
    by_rank = DATA.assign(third=(DATA.x.rank() - 1) // 20)
    expected = applied(by_rank, {"impute": "mean", "classes": "third"}).estimate
    assert applied(DATA, {"impute": "mean", "classes": classes}).estimate == pytest.approx(expected)


def test_the_fallback_serves_units_that_lack_the_covariate():
    data = {"x": [1, 3, np.nan, 2, np.nan], "y": [2, 10, 6, np.nan, np.nan], "w": 1.0}
    filled = real(data, {"impute": "ratio", "model": "y ~ x", "fallback": "y ~ 1"}).completed()
    assert filled.y.tolist() == pytest.approx([2, 10, 6, 6, 6]) and filled.y_imputed.tolist() == [0, 0, 0, 1, 1]
    data["x"][3] = 5
    assert real(data, {"impute": "ratio", "model": "y ~ x", "fallback": "y ~ 1"}).completed().y[3] == pytest.approx(15)


@pytest.mark.parametrize(
    "design",
    [
        {"design": "srswor", "size": 150, "strata": "g"},
        {"design": "poisson", "size": 150},
        {"design": "pps", "size": 150, "proportional_to": "s", "strata": "g"},
        {"design": "cluster", "size": 30, "clusters": "k"},
        {"design": "two_stage", "size": 40, "clusters": "k", "within": 4},
    ],
    ids=lambda design: design["design"],
)
def test_variances_after_imputation_land_near_the_monte_carlo_variance(run, design):
    base = study(sample=design, replicates=1000, estimands={"mean": "mean(y)"})
    base["population"]["size"] = 6000
    base["population"]["variables"] |= {"k": "floor(uniform(low=0, high=1000))", "s": "5 + x"}
    variances = ["linearised", {"estimator": "bootstrap", "replicates": 40}, {"estimator": "jackknife", "groups": 15}]
    base["methods"] = {
        "fixed": {"impute": "regression", "model": "y ~ x", "variance": [*variances, "deville_sarndal", "naive"]},
        "random": {"impute": "regression", "model": "y ~ x", "residuals": "random", "variance": variances[:2]},
        "calibrated": {
            "impute": "calibrated_regression",
            "model": "y ~ x",
            "response_model": "known",
            "variance": "two_phase",
        },
    }
    cells = run(base).summary.query("measure == 'variance_rb'").set_index(["variance_estimator", "method"])
    honest = cells.drop("naive", level=0)
    assert (honest.value.abs() < 4 * honest.mcse).all(), honest
    assert cells.value["naive", "fixed"] < cells.value["linearised", "fixed"] - 10


def test_a_covariate_of_zero_leaves_the_fallback_its_own_terms():
    data = {"x": [0, 1, 3, 2, np.nan], "z": [1, 2, 3, 4, 9], "y": [3, 5, 7, 9, np.nan], "w": 1.0}
    filled = real(data, {"impute": "ratio", "model": "y ~ x", "fallback": "y ~ z"}).completed()
    assert filled.y[4] == pytest.approx(19)
