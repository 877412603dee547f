"""scikit-learn's pipelines, searches and imputers, against the same calls made by hand."""

import numpy as np
import psutil
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor, StackingRegressor
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from support import applied, cell, real, same, study, unequal_sample

from simstudy import InputError

DATA = unequal_sample(n=90).assign(g=["a", "b", "c"] * 30)
SEEN, GAPS = DATA.dropna(), DATA[DATA.y.isna()]
SCALER, RIDGE = "sklearn.preprocessing.StandardScaler", "sklearn.linear_model.Ridge"
LINEAR = "sklearn.linear_model.LinearRegression"


def imputed(method, data=DATA):
    return real(data, {"impute": "sklearn", "model": "y ~ x + z"} | method).completed().y[GAPS.index]


@pytest.mark.parametrize(
    "method",
    [
        {"estimator": [SCALER, {"estimator": RIDGE, "parameters": {"alpha": 30}}]},
        {"estimator": [SCALER, RIDGE], "parameters": {"ridge__alpha": 30}},
        {"estimator": "sklearn.pipeline.Pipeline", "parameters": {"steps": [["s", SCALER], ["r", Ridge(alpha=30)]]}},
        {"estimator": make_pipeline(StandardScaler(), Ridge(alpha=30))},
        {"impute": make_pipeline(StandardScaler(), Ridge(alpha=30))},
    ],
)
def test_a_pipeline_gives_its_weights_to_its_last_step(method):
    model = make_pipeline(StandardScaler(), Ridge(alpha=30))
    model.fit(SEEN[["x", "z"]], SEEN.y, ridge__sample_weight=SEEN.w / SEEN.w.mean())
    np.testing.assert_allclose(imputed(method), model.predict(GAPS[["x", "z"]]))


def test_a_search_from_a_study_file_is_the_object_and_leaves_that_unfitted():
    grid = {"kneighborsregressor__n_neighbors": [1, 3, 20]}
    search = GridSearchCV(make_pipeline(StandardScaler(), KNeighborsRegressor()), grid, cv=3)
    parameters = {"estimator": [SCALER, "sklearn.neighbors.KNeighborsRegressor"], "param_grid": grid, "cv": 3}
    from_file = imputed({"estimator": "sklearn.model_selection.GridSearchCV", "parameters": parameters})
    assert imputed({"estimator": search}).equals(from_file) and not hasattr(search, "best_params_")
    np.testing.assert_allclose(from_file, search.fit(SEEN[["x", "z"]], SEEN.y).predict(GAPS[["x", "z"]]))


def test_a_column_transformer_gets_the_terms_by_name():
    model = make_pipeline(
        make_column_transformer((OneHotEncoder(drop="first"), ["g"]), remainder="passthrough"), LinearRegression()
    )
    by_formula = real(DATA, {"impute": "regression", "model": "y ~ x + g"}).completed().y[GAPS.index]
    np.testing.assert_allclose(imputed({"estimator": model, "model": "y ~ x + g"}), by_formula)


def test_an_imputer_sees_the_gaps_of_its_predictors_and_returns_the_items_own_scale():
    data = DATA.assign(z=DATA.z.where(DATA.d == 0))
    table = data[["y", "x", "z"]].to_numpy()
    by_hand = KNNImputer().fit_transform(table)[GAPS.index, 0]
    np.testing.assert_allclose(imputed({"estimator": "sklearn.impute.KNNImputer"}, data), by_hand)
    scaler = StandardScaler().fit(table)
    by_hand = scaler.inverse_transform(KNNImputer().fit_transform(scaler.transform(table)))[GAPS.index, 0]
    np.testing.assert_allclose(imputed({"estimator": [SCALER, "sklearn.impute.KNNImputer"]}, data), by_hand)


def test_the_iterative_imputer_makes_multiple_imputations():
    parameters = {"sample_posterior": True, "max_iter": 2}
    method = {"impute": "sklearn", "estimator": "sklearn.impute.IterativeImputer", "parameters": parameters}
    files = real(DATA, method | {"model": "y ~ x + g", "imputations": 3}).completed()
    assert files.y[files.y_imputed == 1].nunique() == 3 * len(GAPS)


def test_nested_random_states_come_from_the_replicate_and_an_equal_object_is_reused(run, tmp_path, caplog):
    def base():
        splitter = {"estimator": "sklearn.model_selection.KFold", "parameters": {"n_splits": 2, "shuffle": True}}
        forest = make_pipeline(StandardScaler(), RandomForestRegressor(3, n_jobs=2))
        parameters = {
            "estimator": forest,
            "param_grid": {"randomforestregressor__max_depth": [2, 3]},
            "cv": splitter,
            "n_jobs": 2,
        }
        method = {"impute": "sklearn", "estimator": "sklearn.model_selection.GridSearchCV", "parameters": parameters}
        return study(methods={"m": method | {"model": "y ~ x"}}, replicates=4)

    before = set(psutil.Process().children(recursive=True))
    first = run(base(), out=tmp_path / "out")
    same(run(base()).replicates, first.replicates)
    with caplog.at_level("INFO", "simstudy"):
        run(base(), out=tmp_path / "out")
    assert "computed 0" in caplog.text and "Changed" not in caplog.text and first.replicates.estimate.notna().all()
    assert set(psutil.Process().children(recursive=True)) <= before


@pytest.mark.parametrize(
    "estimator",
    [
        "sklearn.cluster.KMeans",
        "sklearn.mixture.GaussianMixture",
        "sklearn.ensemble.IsolationForest",
        SCALER,
        [SCALER, "sklearn.cluster.KMeans"],
    ],
)
def test_what_is_neither_regressor_classifier_nor_imputer_is_refused(estimator):
    with pytest.raises(InputError, match="neither"):
        imputed({"estimator": estimator})


def test_convergence_warnings_are_counted(run):
    slow = {"estimator": "sklearn.linear_model.LogisticRegression", "parameters": {"max_iter": 1}, "model": "~ x"}
    methods = {
        "weighted": {"impute": "propensity_weighting", "response_model": slow},
        "lasso": {
            "impute": "sklearn",
            "estimator": "sklearn.linear_model.Lasso",
            "parameters": {"max_iter": 1, "alpha": 0.01},
            "model": "y ~ x + sqrt(x)",
        },
    }
    diagnostics = run(study(methods=methods, replicates=6)).diagnostics
    assert diagnostics[diagnostics.diagnostic.str.startswith("convergence")].nonzero.tolist() == [6, 6]


def test_a_linear_learner_in_the_doubly_robust_estimator_is_the_built_in_one():
    common = {"model": "y ~ x", "response_model": "~ x + z", "bias_adjusted": True}
    built_in = applied(DATA, {"impute": "regression", "fit_weights": "design"} | common)
    assert applied(DATA, {"impute": "sklearn", "estimator": LINEAR} | common).estimate == pytest.approx(
        built_in.estimate
    )


def test_with_a_fold_for_each_unit_every_prediction_leaves_its_own_unit_out():
    method = {"impute": "sklearn", "estimator": "sklearn.dummy.DummyRegressor", "model": "y ~ x", "folds": 90}
    rates = {"estimator": "sklearn.dummy.DummyClassifier", "model": "~ x"}
    a, y, w = DATA.y.notna(), DATA.y.fillna(0), DATA.w
    m = (w @ y - w * y) / (w @ a - w * a)
    p = (w @ a - w * a) / (w.sum() - w)
    found = applied(DATA, method | {"response_model": rates, "bias_adjusted": True})
    assert found.estimate == pytest.approx(w @ (m + a * (y - m) / p))


def test_cross_fitting_removes_the_bias_of_a_learner_that_fits_its_own_units(run):
    nearest = {
        "estimator": "sklearn.neighbors.KNeighborsRegressor",
        "parameters": {"n_neighbors": 40, "weights": "distance"},
    }
    method = {
        "impute": "sklearn",
        "model": "y ~ x + z",
        "response_model": "~ x",
        "bias_adjusted": True,
        "variance": "naive",
    } | nearest
    result = run(
        study(
            population={"size": 10_000, "variables": {"x": "normal()", "z": "normal()", "y": "3*x + normal()"}},
            sample={"design": "iid", "size": 300},
            response={"y": {"mechanism": "logistic", "score": "0.5 + 0.6*x"}},
            estimands={"mean": "mean(y)"},
            truth={"mean": 0},
            methods={"own": method, "crossed": method | {"folds": 3}},
        )
    )
    assert cell(result, "bias", method="own").value > 0.15 > 5 * abs(cell(result, "bias", method="crossed").value)
    assert cell(result, "coverage", method="crossed").value > 92 and set(result.cautions.method) == {"own"}


def test_an_estimator_among_a_plug_ins_options_arrives_as_itself():
    def impute(sample, rng, model):
        seen = sample.dropna()
        return sample.assign(y=sample.y.mask(sample.y.isna(), model.fit(seen[["x"]], seen.y).predict(sample[["x"]])))

    own = applied(DATA, {"impute": impute, "model": LinearRegression()})
    assert own.estimate == pytest.approx(
        applied(DATA, {"impute": "regression", "model": "y ~ x", "fit_weights": "equal"}).estimate
    )


def test_a_step_without_an_inverse_a_fixed_seed_and_weights_that_are_left_out_are_each_reported(run):
    methods = {
        "logged": {"estimator": make_pipeline(FunctionTransformer(np.log1p), SimpleImputer())},
        "seeded": {"estimator": "sklearn.impute.IterativeImputer", "imputations": 2, "variance": "rubin"},
        "stack": {"estimator": StackingRegressor([("k", KNeighborsRegressor())], cv=2)},
    }
    methods["seeded"]["parameters"] = {"sample_posterior": True, "random_state": 0, "max_iter": 1}
    methods = {name: {"impute": "sklearn", "model": "y ~ x"} | method for name, method in methods.items()}
    text = " ".join(
        run(study(methods=methods, sample={"design": "pps", "proportional_to": "x", "size": 60}, replicates=2))
        .table()
        .split()
    )
    assert (
        "changed observed values" in text
        and "all the same" in text
        and "stack, fits without the design weights" in text
    )
