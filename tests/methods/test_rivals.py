import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from sklearn.neighbors import NearestNeighbors
from support import applied, cell, real, study, unequal_sample

from simstudy import InputError

DATA = unequal_sample(n=150)
HAS, Z = DATA.y.notna().to_numpy(), sm.add_constant(DATA[["x", "z"]]).to_numpy()
MODEL = {"model": "y ~ x + z"}


def completions(data, method, estimand="total(y)", count=1, item="y"):
    """(count, imputations, units)."""
    sample = real(data, method, estimand)
    block = sample.sample.reweighted(0, np.ones((count, len(data))))
    members = sample.study.scenarios[0].procedures[0].complete(block).members()
    return np.stack([member.columns[item] for member in members], axis=1)


@pytest.mark.parametrize("classes", [None, "d"])
def test_nearest_neighbour_matches_scikit_learn(classes):
    found = completions(DATA, {"impute": "nearest_neighbour"} | MODEL | ({"classes": classes} if classes else {}))[0, 0]
    points = Z[:, 1:] / Z[:, 1:].std(axis=0)
    points = np.c_[points, 1000 * DATA.d] if classes else points
    nearest = NearestNeighbors(n_neighbors=1).fit(points[HAS]).kneighbors(points[~HAS])[1].ravel()
    assert found[~HAS].tolist() == DATA.y[HAS].to_numpy()[nearest].tolist() and (found[HAS] == DATA.y[HAS]).all()


def test_pmm_draws_evenly_from_the_five_nearest_predictions():
    predicted = sm.WLS(DATA.y[HAS], Z[HAS], DATA.w[HAS]).fit().predict(Z)
    found = completions(DATA, {"impute": "pmm"} | MODEL, count=1000)[:, 0]
    for i in np.flatnonzero(~HAS):
        values, counts = np.unique(found[:, i], return_counts=True)
        assert set(values) == set(DATA.y[HAS].to_numpy()[np.argsort(np.abs(predicted[HAS] - predicted[i]))[:5]])
        assert np.abs(counts - 200).max() < 4.5 * np.sqrt(160)


@pytest.mark.parametrize("impute", ["nearest_neighbour", "pmm"])
def test_tied_donors_are_equally_likely(impute):
    data = pd.DataFrame({"y": [*range(12), np.nan], "g": list("aaaaaaaabbbba"), "w": 1.0})
    found = completions(data, {"impute": impute, "model": "y ~ g"}, count=4000)[:, 0, -1]
    assert found.max() == 7 and stats.chisquare(np.bincount(found.astype(int))).pvalue > 0.001


def test_a_categorical_hot_deck_draws_within_classes_in_proportion_to_weight():
    data = DATA.assign(status=pd.Series(np.where(DATA.z > 2, "high", "low")).where(HAS))
    found = completions(data, {"impute": "hot_deck", "classes": "d"}, "mean(status == 'high')", 500, "status")[:, 0]
    assert (found[:, HAS] == data.status[HAS].to_numpy(str)).all()
    for level in (0, 1):
        donors, drawn = data[HAS & (data.d == level)], found[:, ~HAS & (data.d == level)] == "high"
        share = np.average(donors.status == "high", weights=donors.w)
        assert abs(drawn.mean() - share) < 4 * np.sqrt(share * (1 - share) / drawn.size)
    filled = real(data, {"impute": "hot_deck"}, "mean(status == 'high')").completed()
    assert set(filled.status) == {"high", "low"} and filled.status_imputed.sum() == (~HAS).sum()
    with pytest.raises(InputError, match="holds text"):
        applied(data, {"impute": "mean"}, "mean(status == 'high')")


def test_propensity_weighting_matches_statsmodels_and_never_loses_a_class_silently():
    p = sm.GLM(1.0 * HAS, Z, sm.families.Binomial(), var_weights=DATA.w).fit(tol=1e-13).predict()
    method = {"impute": "propensity_weighting", "response_model": "~ x + z"}
    assert applied(DATA, method).estimate == pytest.approx((DATA.w * DATA.y / p).sum(), rel=1e-9)
    by_class = method | {"response_model": {"classes_of": "d"}}
    assert "no respondents" in applied(DATA.assign(y=DATA.y.where(DATA.d == 1)), by_class).error


def test_calibration_is_the_regression_estimator_and_meets_its_totals(run):
    method = {"impute": "calibration", "model": "~ x + z"}
    slopes = sm.WLS(DATA.y[HAS], Z[HAS], DATA.w[HAS]).fit().params
    assert applied(DATA, method).estimate == pytest.approx(DATA.w @ Z @ slopes, rel=1e-10)
    base = study(methods={"m": {"impute": "calibration", "model": "~ x + g", "totals": "population"}})
    base["population"] |= {"redraw": True}
    base["population"]["variables"]["y"] = "3 + 2*x + (g == 'b')"
    assert cell(run(base), "rrmse").value < 1e-10
    with pytest.raises(InputError, match="not known"):
        applied(DATA, method | {"totals": "population"})


def test_normal_imputations_follow_the_posterior_predictive_t():
    data = DATA.head(30).assign(w=7.0)
    has, z = HAS[:30], Z[:30]
    fit = sm.OLS(data.y[has], z[has]).fit()
    found = completions(data, {"impute": "regression", "imputations": 2} | MODEL, count=5000)[:, :, ~has].sum(axis=2)
    total = z[~has].sum(axis=0)
    scale = np.sqrt(total @ fit.cov_params() @ total + (~has).sum() * fit.scale)
    assert stats.kstest(found.ravel(), stats.t(fit.df_resid, total @ fit.params, scale).cdf).pvalue > 0.001


def test_rubins_rules_match_their_formulas():
    sample = real(DATA, {"impute": "pmm", "imputations": 7, "variance": "rubin"} | MODEL)
    files = [own for _, own in sample.completed().groupby("imputation")]
    totals = np.array([own.w @ own.y for own in files])
    within, between = np.mean([150 * (own.w * own.y).var() for own in files]), 8 / 7 * totals.var(ddof=1)
    lost = between / (within + between)
    degrees = 1 / (lost**2 / 6 + 1 / (150 / 152 * 149 * (1 - lost)))
    row = sample.estimates().iloc[0]
    expected = totals.mean(), within + between, totals.mean() + stats.t.ppf(0.975, degrees) * np.sqrt(within + between)
    assert (row.estimate, row.variance, row.upper) == pytest.approx(expected, rel=1e-10)


def test_multiple_imputation_covers_at_about_its_nominal_rate_and_the_naive_variance_does_not(run):
    common = {"imputations": 10, "variance": ["rubin", "naive"]}
    methods = {name: {"impute": name, "model": "y ~ x"} | common for name in ("regression", "pmm")}
    methods["residuals"] = methods["regression"] | {"residuals": "random"}
    methods["hot_deck"] = {"impute": "hot_deck", "classes": "g"} | common
    variables = {"g": "categorical(levels=['a', 'b'])", "x": "normal()", "y": "5 + x + (g == 'a') + normal(sd=2)"}
    base = study(replicates=2000, population={"size": 50_000, "variables": variables}, methods=methods)
    base |= {"sample": {"design": "srswor", "size": 200}, "estimands": {"mean": "mean(y)"}}
    result = run(base | {"response": {"y": {"mechanism": "uniform", "rate": 0.6}}})
    for method in methods:
        assert abs(cell(result, "coverage", method=method, variance_estimator="rubin").value - 95) < 2
        assert cell(result, "coverage", method=method, variance_estimator="naive").value < 90


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ({"impute": "regression", "variance": "rubin"}, "several imputations"),
        ({"impute": "regression", "imputations": 5, "variance": "rao_shao"}, "after one hot deck"),
        (
            {
                "impute": "mean",
                "model": "y ~ 1",
                "response_model": {"classes_of": "y", "cuts": [9]},
                "variance": "linearised",
            },
            "robust iteration",
        ),
        ({"impute": "pmm", "variance": "jackknife"}, "cannot tell the noise"),
        ({"impute": "regression", "scale": "log", "variance": "linearised"}, "log scale"),
        ({"impute": "calibration", "model": "~ x", "variance": "deville_sarndal"}, "for imputation"),
        ({"impute": "sklearn", "estimator": "sklearn.linear_model.Rige"}, 'Did you mean "Ridge"'),
        ({"impute": "sklearn", "estimator": "sklearn.linear_model.Ridge", "parameters": {"alfa": 1}}, '"alpha"'),
        ({"impute": "sklearn", "estimator": "sklearn.linear_model.Ridge", "parameters": {"alpha": -1}}, "range"),
        ({"impute": "sklearn", "estimator": "os.system"}, "unknown estimator"),
    ],
)
def test_a_combination_without_meaning_is_refused(method, cause):
    with pytest.raises(InputError, match=cause):
        applied(DATA, MODEL | method)


def test_scikit_learns_linear_models_equal_the_compiled_ones_under_the_jackknife_too():
    regression = {"impute": "regression", "variance": {"estimator": "jackknife", "groups": 5}} | MODEL
    learned = regression | {"impute": "sklearn", "estimator": "sklearn.linear_model.LinearRegression"}
    logistic = {"estimator": "sklearn.linear_model.LogisticRegression", "model": "~ x"}
    logistic["parameters"] = {"C": 1e12, "tol": 1e-12, "solver": "newton-cholesky"}
    for own, compiled in [(learned, {}), (regression | {"response_model": logistic}, {"response_model": "~ x"})]:
        first, second = applied(DATA, own), applied(DATA, regression | compiled)
        assert (first.estimate, first.variance) == pytest.approx((second.estimate, second.variance), rel=1e-6)


def test_a_classifier_imputes_a_category():
    data = DATA.assign(status=pd.Series(np.where(DATA.z > 2, "high", "low")).where(HAS))
    method = {"impute": "sklearn", "estimator": "sklearn.tree.DecisionTreeClassifier", "model": "status ~ z"}
    for residuals in ("none", "random"):
        found = completions(data, method | {"residuals": residuals}, "mean(status == 'high')", item="status")[0, 0]
        assert ((found == "high") == (DATA.z > 2)).mean() > 0.97
