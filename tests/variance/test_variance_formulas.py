"""Each new variance on one sample, against a formula that is written out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import twins
from scipy import stats
from support import applied, real, study, unequal_sample

from simstudy.methods.derivative import Form
from simstudy.variance.linearisation.terms import linearise

DATA = unequal_sample(n=80)
A, W, Y = DATA.y.notna().to_numpy(), DATA.w.to_numpy(), DATA.y.to_numpy()
Z = sm.add_constant(DATA[["x", "z"]]).to_numpy()
CENSUS = DATA.assign(w=1.0, N=80)
CORRECTED = {"estimator": "linearised", "corrected": True}


def calibrated(w):
    return w * A * (1 + Z @ np.linalg.solve(Z.T @ (Z * (w * A)[:, None]), Z.T @ (w * ~A)))


def by_propensity(w):
    return w * A / twins.response_probabilities(Z, A, w)


@pytest.mark.parametrize("estimand", ["total(y)", "mean(y > 12, where=d == 1)", "ratio(y, z)"])
@pytest.mark.parametrize(
    ("method", "weights"),
    [
        ({"impute": "calibration", "model": "~ x + z"}, calibrated),
        ({"impute": "propensity_weighting", "response_model": "~ x + z"}, by_propensity),
    ],
)
def test_after_weighting_the_linearised_value_is_the_derivative_by_the_weight(method, weights, estimand):
    def estimator(w):
        final, y = weights(w), np.nan_to_num(Y)
        inside = final * DATA.d
        return {"t": final @ y, "m": inside @ (y > 12) / inside.sum(), "r": final @ y / (final @ DATA.z)}[estimand[0]]

    sample = real(DATA, method, estimand)
    procedure = sample.study.scenarios[0].procedures[0]
    terms = linearise(procedure.complete(sample.sample), procedure.estimands["e"], Form(corrected=False)).terms[0]
    expected = twins.derivative_by_weight(estimator, W)
    np.testing.assert_allclose(terms / W, expected, atol=1e-7 * np.abs(expected).max())


def test_calibrated_regression_is_linearised_with_its_response_model():
    def estimator(w):
        return w @ twins.predictions(Z, Y, w / twins.response_probabilities(Z[:, :2], A, w))

    sample = real(DATA, {"impute": "calibrated_regression", "model": "y ~ x + z", "response_model": "~ x"})
    procedure = sample.study.scenarios[0].procedures[0]
    terms = linearise(procedure.complete(sample.sample), procedure.estimands["e"], Form(corrected=False)).terms[0]
    np.testing.assert_allclose(terms / W, twins.derivative_by_weight(estimator, W), rtol=1e-6)


def test_in_a_census_the_variance_is_that_of_the_prediction_error():
    fit = sm.OLS(Y[A], Z[A]).fit()
    missing, hat = Z[~A].sum(axis=0), fit.get_influence().hat_matrix_diag
    scores = stats.norm.ppf((stats.rankdata(fit.predict(Z)) - 0.5) / 80)
    odds = 1 / sm.Logit(1.0 * A, sm.add_constant(scores)).fit(disp=0).predict()[A] - 1
    expected = missing @ fit.cov_HC2 @ missing + (~A).sum() * np.average(fit.resid**2 / (1 - hat), weights=odds)
    method = {"impute": "regression", "model": "y ~ x + z", "variance": CORRECTED}
    assert applied(CENSUS, method, fpc=["N"]).variance == pytest.approx(expected)
    # The same error is all that an estimand of the sample has.
    assert applied(DATA.assign(w=1.0), method, "total(y, of='sample')").variance == pytest.approx(expected)


@pytest.mark.parametrize("method", [{"impute": "mean"}, {"impute": "hot_deck", "donors": "common"}])
def test_a_ratio_of_proportional_items_that_are_missing_together_has_no_variance(method):
    data = CENSUS.assign(v=3 * CENSUS.y)
    for variance in ("linearised", "auto"):
        assert applied(data, method | {"variance": variance}, "ratio(v, y)", fpc=["N"]).variance < 1e-20


def test_a_take_all_stratum_keeps_its_own_response_rate_and_residuals():
    large = pd.DataFrame({"y": [90.0, 110, 100, 104, np.nan], "h": "large", "w": 1.0, "N": 5})
    small = pd.DataFrame({"y": [99.0, 101, np.nan, np.nan, np.nan, np.nan], "h": "small", "w": 1.0, "N": 6})
    data = pd.concat([large, small], ignore_index=True)
    squares = (data.y - data.y.mean()) ** 2
    expected = (5 / 6) ** 2 * squares.sum() + squares[:5].mean() + 4 * squares[5:].mean()
    found = applied(data, {"impute": "mean", "variance": "linearised"}, strata="h", fpc=["N"])
    assert found.variance == pytest.approx(expected)


def test_a_function_of_a_donated_item_has_the_variance_of_the_item_that_it_equals():
    data = DATA.assign(b=(DATA.y > 12).where(A).astype(float), s=pd.Series(np.where(Y > 12, "yes", "no")).where(A))
    for variance in ("auto", "jackknife", "bootstrap"):
        method = {"impute": "hot_deck", "classes": "d", "variance": variance}
        found = [
            applied(data, method, e, fpc=["N"]).variance for e in ("total(b)", "total(y > 12)", "total(s == 'yes')")
        ]
        assert found == pytest.approx([found[0]] * 3)


def test_rao_and_shaos_jackknife_moves_each_imputed_value_by_its_classes_mean():
    sample = real(DATA, {"impute": "hot_deck", "classes": "d", "variance": "rao_shao"}, "mean(y)")
    filled = sample.completed().y.to_numpy()

    def class_means(w):
        return np.array([np.average(Y[A & (DATA.d == d)], weights=w[A & (DATA.d == d)]) for d in DATA.d])

    estimates = []
    for deleted in np.eye(80):
        w = W * (1 - deleted)
        estimates.append(np.average(filled + ~A * (class_means(w) - class_means(W)), weights=w))
    expected = 79 / 80 * ((np.array(estimates) - np.average(filled, weights=W)) ** 2).sum()
    assert sample.estimates().variance[0] == pytest.approx(expected)


def test_shao_and_sitters_bootstrap_imputes_each_copy_anew():
    rng, totals = np.random.default_rng(1), []
    for _ in range(8000):
        units = rng.integers(80, size=79)
        y, w, has = Y[units], W[units] * 80 / 79, A[units]
        y[~has] = rng.choice(y[has], (~has).sum(), p=w[has] / w[has].sum())
        totals.append(w @ y)
    found = applied(DATA, {"impute": "hot_deck", "variance": {"estimator": "shao_sitter", "replicates": 8000}})
    assert found.variance == pytest.approx(np.var(totals), rel=0.07)


@pytest.mark.parametrize("estimand", ["total(y)", "mean(y, where=d == 1)", "mean(y, weighted=false)"])
def test_running_a_plug_in_again_gives_the_nonresponse_variance_of_the_same_built_in_method(estimand):
    def line(sample, rng):
        seen = sample.dropna(subset="y")
        return sample.fillna({"y": pd.Series(np.polyval(np.polyfit(seen.x, seen.y, 1), sample.x))})

    data = unequal_sample(n=300).assign(w=1.0, N=300)
    data["y"] += np.random.default_rng(0).normal(0, 30, 300)
    variance = {"estimator": "bootstrap", "replicates": 600, "nonresponse_variance": True}
    simulated = applied(data, {"impute": line, "variance": variance}, estimand, fpc=["N"])
    linearised = applied(data, {"impute": "regression", "model": "y ~ x", "variance": "auto"}, estimand, fpc=["N"])
    assert simulated.variance == pytest.approx(linearised.variance, rel=0.15)


@pytest.mark.parametrize("population_size", [8000, 160, 100])
@pytest.mark.parametrize(
    "variance", [{"estimator": "bootstrap", "replicates": 30}, {"estimator": "jackknife", "groups": 8}]
)
def test_a_plug_in_that_ignores_the_weights_has_the_variance_of_the_same_built_in_method(variance, population_size):
    def mean(sample, rng):
        return sample.fillna({"y": sample.y.mean()})

    data = DATA.assign(w=population_size / 80, N=population_size)
    found = [applied(data, {"impute": impute, "variance": variance}, fpc=["N"]).variance for impute in (mean, "mean")]
    assert found[0] == pytest.approx(found[1], rel=0.05)


def test_an_unweighted_mean_has_the_imputation_variance_of_its_own_weights():
    data = DATA.assign(w=50.0)
    method = {"impute": "hot_deck", "variance": "jackknife"}
    unweighted, weighted = (applied(data, method, f"mean(y, {how})") for how in ("weighted=false", "of='sample'"))
    assert unweighted.variance == pytest.approx(weighted.variance)


@pytest.mark.parametrize("options", [{"scale": "log"}, {"imputations": 400}])
def test_residual_degrees_of_freedom_count_a_classs_rank_and_not_the_models_columns(options):
    data = DATA.assign(sub=np.arange(80) % 8, sector=np.arange(80) % 4)
    method = {"impute": "regression", "model": "y ~ C(sub)"} | options
    within = real(data, method | {"classes": "sector"}).completed()
    apart = real(data[data.sector == 0].reset_index(drop=True), method).completed()
    first, second = (done.query("sector == 0 and y_imputed == 1").y for done in (within, apart))
    assert (first.mean(), first.var()) == pytest.approx(
        (second.mean(), second.var()), rel=1e-9 if "scale" in options else 0.1
    )


def multiple_of(row):
    return (row.upper - row.estimate) / row.variance**0.5


def test_t_intervals_have_the_degrees_of_freedom_of_their_domain_or_their_groups():
    data = DATA.assign(h=np.arange(80) // 20, k=np.arange(80) // 4)
    t = {"impute": "none", "variance": {"estimator": "naive", "interval": "t"}}
    domain = applied(data, t, "mean(x, where=h == 1 or k in [0, 1])", strata="h", clusters=["k"])
    assert multiple_of(domain) == pytest.approx(stats.t.ppf(0.975, 7 - 2))
    grouped = applied(data, t | {"variance": {"estimator": "jackknife", "groups": 5, "interval": "t"}}, "mean(x)")
    assert multiple_of(grouped) == pytest.approx(stats.t.ppf(0.975, 4))
    alone = applied(data, t, "mean(x, where=k == 3)", strata="h", clusters=["k"])
    assert np.isnan(alone.lower) and "one sampled cluster" in alone.error
    one_respondent = data.assign(
        y=data.y.where((data.k != 3) | (np.arange(80) == 12), np.nan).mask(np.arange(80) == 12, 9.0)
    )
    assert "one sampled cluster or unit" in applied(one_respondent, t, "mean(y, where=k == 3)").error


def test_rubins_interval_in_a_take_all_stratum_has_the_degrees_of_freedom_of_its_imputations():
    method = {"impute": "regression", "model": "y ~ x", "imputations": 12, "variance": "rubin"}
    assert multiple_of(applied(CENSUS, method, fpc=["N"])) == pytest.approx(stats.t.ppf(0.975, 11))
    assert multiple_of(applied(CENSUS.assign(w=81 / 80, N=81), method, fpc=["N"])) < 2.5


def test_a_category_in_which_all_respond_has_a_probability_of_one():
    data = DATA.assign(g=np.where(A & (np.arange(80) < 15), "all", "rest"))
    rest = (data.g == "rest").to_numpy()
    p = np.ones(80)
    p[rest] = twins.response_probabilities(Z[rest, :2], A[rest], W[rest])
    row = applied(data, {"impute": "propensity_weighting", "response_model": "~ x + g", "variance": "auto"})
    assert row.estimate == pytest.approx(np.nansum(W * Y / p)) and row.variance > 0


def test_a_few_failed_sets_of_weights_are_counted_and_many_are_a_failure():
    lone_respondent = np.flatnonzero(A)[0]
    data = DATA.assign(g=np.isin(np.arange(80), [lone_respondent, *np.flatnonzero(~A)[:4]]))
    sample = real(data, {"impute": "mean", "classes": "g", "variance": "jackknife"})
    facts = sample.study.scenarios[0].procedures[0].run(sample.sample).facts
    assert sample.estimates().variance[0] > 0 and facts["failed sets of weights (jackknife)"] == 1
    row = applied(data, {"impute": "mean", "classes": "g", "variance": "bootstrap"})
    assert np.isnan(row.variance) and "too many sets" in row.error and "no respondents" in row.error


def test_a_random_plug_ins_noise_counts_in_a_census():
    def noise(sample, rng):
        return sample.fillna({"y": pd.Series(rng.normal(0, 3, len(sample)))})

    found = [
        applied(CENSUS, {"impute": noise, "variance": "bootstrap"}, fpc=["N"], seed=seed).variance for seed in range(10)
    ]
    assert np.mean(found) == pytest.approx(9 * (~A).sum(), rel=0.25)


def test_resampling_the_distribution_function_gives_woodruffs_limits_in_every_replicate(run):
    variances = ["naive", {"estimator": "pseudo_population", "replicates": 2000}]
    base = study(
        replicates=4, estimands={"q": "quantile(y, 0.7)"}, methods={"m": {"impute": "full", "variance": variances}}
    )
    rows = run(base | {"sample": {"design": "srswor", "size": 400}}).replicates.set_index("variance_estimator")
    closed, resampled = (rows.loc[name, ["lower", "upper"]].to_numpy() for name in ("naive", "pseudo_population"))
    np.testing.assert_allclose(resampled, closed, atol=0.1 * np.ptp(closed, axis=1).mean())
