"""The predictions, probabilities and folds that a learner hands to a user's variance function."""

import shutil
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import applied, same, study, unequal_sample

from simstudy import InputError

DATA = unequal_sample(n=150)
GAVE = DATA.y.notna().to_numpy()
EXACT = LogisticRegression(C=np.inf, tol=1e-12, max_iter=1000)
CROSS_FITTED = {
    "impute": LinearRegression(),
    "model": "y ~ x + z",
    "response_model": {"estimator": EXACT, "model": "~ x"},
    "bias_adjusted": True,
    "folds": 3,
}
IN_R = """
robust <- function(sample) with(sample, {
  stopifnot(setequal(y_fold, 1:3))
  u <- weight * (y_prediction + (!y_imputed) * (y - y_prediction) / y_response_probability)
  length(u) * var(u)
})
classes <- function(sample) sum(sample$g_probability_a) + sum(sample$g_prediction == "b")
"""


def robust(sample, rng):
    residuals = ~sample.y_imputed * (sample.y - sample.y_prediction)
    return len(sample) * (sample.weight * (sample.y_prediction + residuals / sample.y_response_probability)).var()


def given(method, data=DATA, estimand="total(y)"):
    """The DataFrame that a variance function gets."""

    def keep(sample, rng, path):
        sample.to_pickle(path)
        return 1.0

    with TemporaryDirectory() as folder:
        variance = {"estimator": keep, "path": f"{folder}/sample"}
        assert applied(data, method | {"variance": variance}, estimand).variance == 1
        return pd.read_pickle(variance["path"])


def linear(rows):
    x = sm.add_constant(DATA[["x", "z"]])
    return sm.WLS(DATA.y[rows], x[rows], DATA.w[rows]).fit().predict(x)


def logistic(outcome, rows=slice(None)):
    x = sm.add_constant(DATA.x)
    return sm.GLM(1.0 * outcome[rows], x[rows], sm.families.Binomial(), var_weights=DATA.w[rows]).fit().predict(x)


def test_the_cross_fitted_doubly_robust_variance_needs_no_fit_of_its_own():
    folds, u = given(CROSS_FITTED).y_fold, np.zeros(len(DATA))
    assert folds.value_counts().to_dict() == {1: 50, 2: 50, 3: 50}
    for fold in (1, 2, 3):
        m, p = linear(GAVE & (folds != fold)), logistic(GAVE, folds != fold)
        u += (folds == fold) * DATA.w * (m + (DATA.y - m).fillna(0) / p)
    row = applied(DATA, CROSS_FITTED | {"variance": robust})
    np.testing.assert_allclose([row.estimate, row.variance], [u.sum(), len(u) * u.var()], rtol=1e-6)


@pytest.mark.parametrize("data", [DATA, DATA.assign(y=DATA.y.fillna(9).mask(DATA.index == 4))])
def test_every_unit_is_predicted_out_of_fold_and_without_its_residual(data):
    sample = given({"impute": LinearRegression(), "model": "y ~ x + z", "folds": 4, "residuals": "random"}, data)
    x = sm.add_constant(data[["x", "z"]])
    for fold, rows in sample.groupby("y_fold"):
        others = data.y.notna() & (sample.y_fold != fold)
        fit = sm.WLS(data.y[others], x[others], data.w[others]).fit()
        np.testing.assert_allclose(rows.y_prediction, fit.predict(x.loc[rows.index]))


def test_a_classifier_gives_the_probability_of_each_level():
    owns = (DATA.y > 14).to_numpy()
    data = DATA.assign(g=np.where(GAVE, np.where(owns, "own", "rent"), None))
    sample = given({"impute": EXACT, "model": "g ~ x"}, data, "mean(g == 'own')")
    np.testing.assert_allclose(sample.g_probability_own, logistic(owns, GAVE), rtol=1e-5)
    assert ((sample.g_prediction == "rent") == (sample.g_probability_rent > 0.5)).all()


@pytest.mark.parametrize("model", ["~ x", {"estimator": EXACT, "model": "~ x"}])
def test_propensity_weighting_gives_the_probabilities_of_nonrespondents_too(model):
    sample = given({"impute": "propensity_weighting", "response_model": model})
    np.testing.assert_allclose(sample.y_response_probability, logistic(GAVE), rtol=1e-5)


def test_a_variable_of_the_users_keeps_its_name():
    assert (given({"impute": LinearRegression(), "model": "y ~ x"}, DATA.assign(y_fold=7.0)).y_fold == 7).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"variance": lambda sample, rng, estimand: 1.0},
        {"impute": "regression", "response_model": "~ x", "variance": robust},
    ],
)
def test_an_adjustment_that_the_function_cannot_see_is_refused(changes):
    method = {key: own for key, own in CROSS_FITTED.items() if key != "folds"} | changes
    with pytest.raises(InputError, match="does not follow from the completed sample"):
        applied(DATA, method)


def test_a_variance_function_moves_no_estimate(run):
    forest = {"impute": "sklearn", "estimator": "sklearn.tree.ExtraTreeRegressor", "model": "y ~ x", "folds": 8}
    response = {"y": {"mechanism": "uniform", "rate": 0.95}}
    without, with_function = (
        run(study(methods={"m": forest | {"residuals": "random"} | more}, response=response, replicates=30)).replicates
        for more in ({}, {"variance": lambda sample, rng: sample.y_prediction.var(skipna=False)})
    )
    same(without[["estimate"]], with_function[["estimate"]])
    assert with_function.variance.notna().all()


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
def test_a_function_in_r_gets_the_same_columns(tmp_path):
    (path := tmp_path / "mine.R").write_text(IN_R, encoding="utf-8")
    in_r, in_python = (applied(DATA, CROSS_FITTED | {"variance": own}) for own in (f"{path}:robust", robust))
    assert in_r.variance == pytest.approx(in_python.variance)
    data, method = (
        DATA.assign(g=np.where(GAVE, np.where(DATA.y > 14, "a", "b"), None)),
        {"impute": EXACT, "model": "g ~ x"},
    )
    sample = given(method, data, "mean(g == 'a')")
    in_r = applied(data, method | {"variance": f"{path}:classes"}, "mean(g == 'a')")
    assert in_r.variance == pytest.approx(sample.g_probability_a.sum() + (sample.g_prediction == "b").sum())
