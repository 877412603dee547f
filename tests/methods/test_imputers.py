"""The options of the one-item methods, against plain NumPy and pandas."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import log_softmax
from support import applied, cell, real, study, unequal_sample

from simstudy.kernels.matching_on_a_line import matched_values
from simstudy.kernels.multinomial import fit_multinomial

DATA = unequal_sample(n=120)
SEEN = DATA.dropna()
GAPS = DATA.y.isna()


def imputations(method, count=1, data=DATA, estimand="total(y)"):
    completed = real(data, method | ({"imputations": count} if count > 1 else {}), estimand).completed()
    return completed.y[completed.y_imputed == 1].to_numpy().reshape(count, -1)


def test_complete_cases_drop_a_unit_for_any_of_their_variables(run):
    data = DATA.assign(z=DATA.z.where(DATA.d == 0))
    kept = data.dropna()
    found = applied(
        data, {"impute": "complete_cases", "variables": ["y", "z"], "variance": "model_based"}, "mean(x)", None
    )
    assert [found.estimate, found.variance] == pytest.approx([kept.x.mean(), kept.x.var() / len(kept)])
    methods = {name: {"impute": name, "variance": "auto"} for name in ("complete_cases", "none")}
    result = run(study(estimands={"x": "mean(x)", "y": "mean(y)"}, methods=methods, replicates=1500))
    assert cell(result, "rb", method="complete_cases", estimand="x").value > 5
    assert abs(cell(result, "rb", method="none", estimand="x").value) < 1
    assert abs(cell(result, "variance_rb", method="complete_cases", estimand="x").value) < 12


@pytest.mark.parametrize("draw", ["none", "posterior", "bootstrap"])
def test_each_parameter_draw_has_its_textbook_variances(draw):
    method = {"impute": "regression", "model": "y ~ x", "fit_weights": "equal", "parameter_draw": draw}
    x, at = (np.column_stack([np.ones(len(rows)), rows.x]) for rows in (SEEN, DATA[GAPS]))
    coefficients, (squares,), *_ = np.linalg.lstsq(x, SEEN.y)
    bread = np.linalg.inv(x.T @ x)
    of_coefficients = {
        "none": 0 * bread,
        "posterior": bread * squares / (len(x) - 4),
        "bootstrap": bread @ (x.T * (SEEN.y.to_numpy() - x @ coefficients) ** 2) @ x @ bread,
    }[draw]
    predictions = imputations(method | {"residuals": "none"}, 1000).mean(axis=1)
    assert predictions.mean() == pytest.approx((at @ coefficients).mean(), abs=0.1)
    assert predictions.var() == pytest.approx(at.mean(axis=0) @ of_coefficients @ at.mean(axis=0), rel=0.15, abs=1e-20)
    noisy = imputations(method | {"residuals": "normal"}, 1000)
    assert noisy.var(axis=1).mean() - (at @ coefficients).var() == pytest.approx(squares / (len(x) - 2), rel=0.06)


def test_bounds_move_the_imputed_values_alone():
    method = {"impute": "regression", "model": "y ~ x", "residuals": "normal"}
    np.testing.assert_allclose(imputations(method | {"bounds": [10, 15]}), imputations(method).clip(10, 15))
    assert real(DATA, method | {"bounds": [10, 15]}).completed().y[~GAPS].equals(DATA.y[~GAPS])


def test_the_mean_of_the_neighbours_shares_ties():
    method = {"impute": "nearest_neighbour", "model": "y ~ x", "neighbours": 3, "average": True}
    nearest = np.abs(DATA.x[GAPS].to_numpy()[:, None] - SEEN.x.to_numpy()).argsort(axis=1)[:, :3]
    np.testing.assert_allclose(imputations(method)[0], SEEN.y.to_numpy()[nearest].mean(axis=1))
    tied = pd.DataFrame({"x": [0, 0, 1, 1, 1, 5], "y": [np.nan, 3, 6, 9, 15, 99], "w": 1})
    assert imputations(method, data=tied).item() == pytest.approx((3 + 2 * 10) / 3)


def test_crossed_classes_are_those_of_one_combined_variable():
    data = DATA.assign(g=np.where(DATA.z > 2, "high", "low"))
    expected = data.assign(top=data.w * data.y, bottom=data.w * ~GAPS).groupby(["g", "d", data.x >= 3])
    expected = (expected.top.transform("sum") / expected.bottom.transform("sum"))[GAPS]
    classes = ["g", "d", {"classes_of": "x", "cuts": [3]}]
    np.testing.assert_allclose(imputations({"impute": "mean", "classes": classes}, data=data)[0], expected)
    weighted = applied(data, {"impute": "propensity_weighting", "response_model": classes})
    assert weighted.estimate == pytest.approx(data.w @ data.y.fillna(expected))


@pytest.mark.parametrize("fit_weights", ["design", "equal"])
def test_score_classes_weight_by_their_response_rates(fit_weights):
    """With one covariate, the classes of the score are those of the covariate."""
    classes = {"score": "response", "model": "~ x", "count": 4, "by": "quantiles"}
    found = applied(DATA, {"impute": "propensity_weighting", "response_model": classes, "fit_weights": fit_weights})
    weights = DATA.w if fit_weights == "design" else 1 + 0 * DATA.w
    quarter = pd.qcut(DATA.x, 4, labels=False)
    rates = (weights * ~GAPS).groupby(quarter).transform("sum") / weights.groupby(quarter).transform("sum")
    assert found.estimate == pytest.approx((DATA.w * DATA.y / rates).sum())


def test_the_linearisation_of_an_unweighted_response_model_is_its_jackknife():
    method = {"impute": "propensity_weighting", "response_model": "~ x", "fit_weights": "equal"}
    large = unequal_sample(n=1500)
    linearised, jackknife = (applied(large, method | {"variance": name}) for name in ("linearised", "jackknife"))
    assert linearised.variance == pytest.approx(jackknife.variance, rel=0.02)


@pytest.mark.parametrize(
    "method",
    [
        {"impute": "pmm", "model": "y ~ x + z"},
        {"impute": "hot_deck"},
        {"impute": "two_part", "model": "y ~ x"},
        {"impute": "logistic", "model": "y ~ x"},
        {"impute": "maximum_likelihood", "model": "y ~ x"},
        {"impute": "joint_regression", "model": ["y ~ x", "z ~ x"]},
        {"impute": "selection", "model": "y ~ x", "response_model": "~ z"},
        {"impute": "sklearn", "estimator": "sklearn.linear_model.LinearRegression", "model": "y ~ x"},
        {"impute": "chained", "variables": ["x", "y", "z"]},
    ],
    ids=lambda method: method["impute"],
)
def test_equal_fit_weights_impute_as_if_the_sample_had_none(method):
    data = DATA.assign(y=DATA.y - DATA.z**2)
    if method["impute"] == "logistic":
        data["y"] = (DATA.y // 8).clip(0, 2)
    method = method | ({"imputations": 1} if method["impute"] == "chained" else {})
    unweighted = imputations(method | {"fit_weights": "equal"}, data=data.assign(w=1.0))
    np.testing.assert_allclose(imputations(method | {"fit_weights": "equal"}, data=data), unweighted, rtol=1e-6)
    assert not np.allclose(imputations(method | {"fit_weights": "design"}, data=data), unweighted)


def test_the_multinomial_fit_maximises_the_weighted_likelihood():
    x = np.array([np.ones(len(DATA)), DATA.x, DATA.z])
    codes = np.random.default_rng(0).integers(0, 3, len(DATA))

    def loss(flat):
        predictors = np.vstack([np.zeros(len(DATA)), flat.reshape(2, 3) @ x])
        return -np.average(log_softmax(predictors, axis=0)[codes, np.arange(len(DATA))], weights=DATA.w)

    outcomes = 1.0 * (codes == np.array([[1], [2]]))
    coefficients, converged = fit_multinomial(x[None], outcomes[None], np.array([DATA.w]))
    assert converged.all()
    np.testing.assert_allclose(coefficients.ravel(), minimize(loss, np.zeros(6), tol=1e-9).x, atol=1e-4)


@pytest.mark.parametrize("impute", ["logistic", "pmm", "nearest_neighbour"])
def test_text_is_imputed_without_the_respondents_bias(run, impute):
    variables = {
        "x": "normal()",
        "u": "uniform() * (1 + exp(x) + exp(-x))",
        "g": "where(u < 1, 'mid', where(u < 1 + exp(x), 'high', 'low'))",
    }
    result = run(
        study(
            population={"size": 100_000, "variables": variables},
            sample={"design": "iid", "size": 400},
            response={"g": {"mechanism": "logistic", "score": "0.5 + 0.7*x"}},
            estimands={level: f"mean(g == '{level}')" for level in ("low", "mid", "high")},
            methods={"m": {"impute": impute, "model": "g ~ x"}, "none": {"impute": "none"}},
        )
    )
    bias = result.summary.query("measure == 'bias'").value.abs().groupby(result.summary.method).max()
    assert bias["m"] < 0.008 and bias["none"] > 0.05


def test_two_parts_keep_the_zeros_and_the_mean_of_a_lognormal_amount(run):
    variables = {"x": "normal()", "y": "bernoulli(p=logistic(0.5 + x)) * exp(1 + 0.4*x + normal(sd=0.4))"}
    method = {"impute": "two_part", "model": "y ~ x", "scale": "log", "imputations": 5, "variance": "rubin"}
    result = run(
        study(
            population={"size": 1_000_000, "variables": variables},
            sample={"design": "iid", "size": 400},
            response={"y": {"mechanism": "logistic", "score": "0.5 - x"}},
            estimands={"mean": "mean(y)", "zeros": "mean(y == 0)"},
            methods={"m": method},
            replicates=1000,
        )
    )
    for estimand in ("mean", "zeros"):
        assert abs(cell(result, "rb", estimand=estimand).value) < 1.5
        assert cell(result, "coverage", estimand=estimand).value == pytest.approx(95, abs=2.2)


@pytest.mark.parametrize("neighbours", [1, 4, 50])
def test_matching_on_a_line_takes_each_of_the_nearest_donors_equally_often(neighbours):
    rng = np.random.default_rng(0)
    points, gives = rng.normal(size=30), np.arange(30) < 20
    points[:3] = -0.2  # tied
    y, of_units, gives_each = (np.tile(own, (4000, 1)) for own in (np.arange(30.0), points, gives))
    values = matched_values(y, of_units, of_units, gives_each, ~gives_each, neighbours, rng)
    for unit in range(20, 30):
        expected = np.zeros(20)
        expected[np.abs(points[:20] - points[unit]).argsort()[:neighbours]] = 1 / min(neighbours, 20)
        expected[:3] = expected[:3].mean()
        np.testing.assert_allclose(np.bincount(values[:, unit].astype(int), minlength=20) / 4000, expected, atol=0.03)


@pytest.mark.parametrize("classes", [{}, {"classes": "d"}])
def test_ratio_imputation_with_covariates_of_zero_is_the_ratio_of_sums_and_so_is_its_derivative(classes):
    data = unequal_sample(n=400)
    data = data.assign(x=data.x.where(data.index % 5 > 0, 0), d=data.d * bool(classes), w=data.w * 1e6)
    method = {"impute": "ratio", "model": "y ~ x"} | classes

    def total(w):
        sums = pd.DataFrame({"y": w * data.y, "x": w * data.x * data.y.notna()}).groupby(data.d).transform("sum")
        return w @ data.y.fillna(data.x * sums.y / sums.x)

    terms = [(total(data.w.mask(data.index == i, data.w * (1 + 1e-6))) - total(data.w)) * 1e6 for i in data.index]
    row = applied(data, method | {"variance": "linearised_fixed_response"})
    assert row.estimate == pytest.approx(total(data.w))
    assert row.variance == pytest.approx(400 * np.var(terms, ddof=1), rel=1e-4)
    for options in ({"residuals": "random"}, {"imputations": 30}, {"imputations": 30, "parameter_draw": "bootstrap"}):
        filled = real(data, method | options).completed().query("y_imputed == 1")
        assert filled.y[filled.x == 0].abs().max() < 1e-4
        assert applied(data, method | options).estimate == pytest.approx(row.estimate, rel=0.03)
