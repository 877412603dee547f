import numpy as np
import pytest
import statsmodels.api as sm
import twins
from support import applied, cell, real, same, study, unequal_sample

from simstudy import InputError
from simstudy.variance.estimators.base import Variance
from simstudy.variance.estimators.naive import Naive

CALIBRATED = {"impute": "calibrated_regression", "model": "y ~ x"}


def with_known(data, p, method, estimand="mean(y)", **design):
    """A real sample that is told its response probabilities."""
    sample = real(data, method, estimand, **design)
    sample.sample._population.response_probabilities["y"] = np.array([p])
    sample.sample.gates["y"] = frozenset(["y"])
    procedure = sample.study.scenarios[0].procedures[0]
    procedure.method = procedure.method.changing(lambda step: step.changed(response_model="known"))
    return sample


def test_the_worked_example():
    data = {"x": [1, 2, 3, 4, 6, 8], "y": [2, 3, 7, np.nan, 11, np.nan], "N": 20}
    variance = [{"estimator": "two_phase", "version": "V1", "components": True, "label": "V1"}, "two_phase"]
    sample = with_known(
        data, [0.9, 0.8, 0.6, 0.5, 0.4, 0.5], CALIBRATED | {"variance": variance}, weights=None, fpc=["N"]
    )
    assert sample.completed().y[[3, 5]].tolist() == pytest.approx([8.032759, 14.608621], abs=1e-6)
    assert sample.estimates().estimate[0] == pytest.approx(7.606897, abs=1e-6)
    assert sample.estimates().variance[1:].tolist() == pytest.approx([2.251006, 0.058198, 1.950896], abs=1e-6)


@pytest.mark.parametrize("missing", [20, 1])
def test_the_completed_mean_is_the_mean_prediction_even_where_delta_does_not_exist(missing):
    data, p = unequal_sample(), np.linspace(0.3, 0.9, 60)
    data["y"] = np.where(np.arange(60) < missing, np.nan, data.x + data.z**2)
    x, w, v = np.c_[np.ones(60), data.x], np.array(data.w), np.array(1 + data.x)
    fitted = twins.predictions(x, np.array(data.y), w / p / v)
    y = np.array(with_known(data, p, CALIBRATED | {"model_variance": "1 + x"}).completed().y)
    assert w @ y == pytest.approx(w @ fitted, rel=1e-10)
    if missing > 1:
        np.testing.assert_allclose((w * (y - fitted) / v) @ x, 0, atol=1e-8)


def test_class_rates_make_v1_and_v2_equal_and_a_uniform_rate_needs_no_correction():
    data, variance = unequal_sample(), ["two_phase", {"estimator": "two_phase", "version": "V1", "label": "V1"}]
    for name, cut in [("x", 3), ("y", 14)]:
        method = CALIBRATED | {"response_model": {"classes_of": name, "cuts": [cut]}, "variance": variance}
        first, second = real(data, method).estimates().variance
        assert first == pytest.approx(second)
    np.testing.assert_allclose(
        real(data, CALIBRATED).completed().y, real(data, CALIBRATED | {"impute": "regression"}).completed().y
    )


def test_a_negative_variance_is_kept_and_gives_no_interval(monkeypatch):
    monkeypatch.setattr(Naive, "estimate", lambda *_: Variance(np.array([-2.0])))
    row = applied(unequal_sample(), CALIBRATED | {"variance": "naive"})
    assert row.variance == -2 and np.isnan(row.lower) and "negative" in row.error


def test_maximum_likelihood_removes_the_bias_under_its_own_model(run):
    methods = {"ml": {"impute": "maximum_likelihood", "model": "y ~ x", "floor": 0.2}, "uniform": CALIBRATED}
    response = {"y": {"probability": "0.2 + 0.8 * logistic(6 - 0.25 * y)"}}
    base = study(methods=methods, response=response, replicates=40, sample={"design": "census"})
    base["population"] |= {"size": 1500, "redraw": True}
    cells = run(base).summary.query("measure == 'rb'").set_index("method")
    assert abs(cells.value["ml"]) < 3 * cells.mcse["ml"] < -cells.value["uniform"] / 4 and not cells.failures.any()


def test_v_imp_has_its_closed_form_under_a_uniform_rate_and_vanishes_for_a_linear_item():
    data = unequal_sample()
    method = CALIBRATED | {"variance": {"estimator": "two_phase", "components": True}}

    def components(own):
        return real(own, method, "mean(y)", weights=None, fpc=["N"]).estimates().variance[1:].tolist()

    seen = data.dropna()
    squares = np.polyfit(seen.x, seen.y, 1, full=True)[1][0]
    assert components(data)[1] == pytest.approx((1 / len(seen) - 1 / 60) * squares / len(seen))
    assert components(data.assign(y=3 + 2 * data.x + 0 * data.y))[1] == pytest.approx(0, abs=1e-20)


def fixed_point(data, design_of, variances=1.0):
    """Section 4 with statsmodels: the mean prediction, where `design_of(y)` is the response model's matrix."""
    x, y, w = np.c_[np.ones(len(data)), data.x], np.array(data.y), np.array(data.w)
    p = np.ones(len(y))
    for _ in range(60):
        fitted = twins.predictions(x, y, w / p / variances)
        terms = design_of(np.where(np.isnan(y), fitted, y))
        p = sm.GLM(1.0 * ~np.isnan(y), terms, sm.families.Binomial(), var_weights=w).fit(tol=1e-12).mu
    return w @ fitted / w.sum()


@pytest.mark.parametrize(
    ("model", "terms"),
    [
        ("~ y", lambda y, d: [y]),
        ("~ log(y) + z", lambda y, d: [np.log(y), d.z]),
        ("~ y * d", lambda y, d: [y, d.d, y * d.d]),
        ([{"classes_of": "y", "cuts": [14]}, "d"], lambda y, d: [y >= 14, d.d, (y >= 14) * d.d]),
    ],
)
def test_any_response_model_of_the_item_reaches_the_fixed_point(model, terms):
    data = unequal_sample(n=200)
    method = CALIBRATED | {"response_model": model, "model_variance": "1 + x"}
    expected = fixed_point(data, lambda y: np.column_stack([np.ones(200), *terms(y, data)]), np.array(1 + data.x))
    assert applied(data, method, "mean(y)").estimate == pytest.approx(expected, rel=1e-8)


def test_the_general_iteration_draws_from_the_same_cycles_as_that_for_classes():
    cuts, cycles = [10, 14, 18, 25], 0
    general = [{"classes_of": "y", "cuts": cuts}, "N"]
    for seed in range(400):
        data = unequal_sample(seed)
        if len(twins.robust_iteration(np.c_[np.ones(60), data.x], np.array(data.y), np.array(data.w), cuts)[1]) > 1:
            cycles += 1
            reached = [
                {round(applied(data, CALIBRATED | {"response_model": model}, seed=s).estimate, 5) for s in range(8)}
                for model in (general, general[0])
            ]
            assert reached[0] == reached[1] and len(reached[0]) > 1
            break
    assert cycles


def test_a_model_of_the_item_removes_most_of_the_bias_and_the_jackknife_gives_its_variance(run):
    methods = {"y": CALIBRATED | {"response_model": "~ y", "variance": {"estimator": "jackknife", "groups": 20}}}
    methods |= {"regression": methods["y"] | {"impute": "regression", "variance": []}, "uniform": CALIBRATED}
    design = {"design": "pps", "size": 150, "proportional_to": "size"}
    base = study(methods=methods, response={"y": {"mechanism": "logistic", "score": "-0.2 * y", "rate": 0.7}})
    base["population"] |= {"size": 20000}
    base["population"]["variables"]["size"] = "x + 3"
    result = run(base | {"sample": design, "replicates": 200})
    bias = {method: cell(result, "rb", method=method).value for method in methods}
    assert max(abs(bias["y"]), abs(bias["regression"])) < 0.5 * -bias["uniform"]
    assert abs((variance := cell(result, "variance_rb")).value) < 3 * variance.mcse and not len(result.cautions)
    shorter = run(base | {"sample": design, "replicates": 7}).replicates
    same(shorter, result.replicates.query("replicate <= 7"))


def test_a_prediction_outside_the_response_models_domain_is_a_failure():
    data = unequal_sample()
    data.loc[data.y.isna().idxmax(), "x"] = -100
    assert "not a number" in applied(data, CALIBRATED | {"response_model": "~ log(y)"}).error


def test_coverage_without_the_bias_is_that_of_the_shifted_intervals(run):
    methods = {"mean": {"impute": "mean", "variance": ["naive", "auto"]}, "plain": {"impute": "mean"}}
    base = study(methods=methods, populations=2, replicates=700)
    assert "bias_eliminated_coverage" not in set(run(base).summary.measure)
    result = run(base | {"tables": {"t": {"measures": ["bias_eliminated_coverage"]}}})
    for estimator, rows in result.replicates.query("method == 'mean'").groupby("variance_estimator", observed=True):
        centre = rows.groupby("population").estimate.transform("mean")
        ours = cell(result, "bias_eliminated_coverage", variance_estimator=estimator).value
        assert ours == pytest.approx(100 * centre.between(rows.lower, rows.upper).mean())
        assert ours > cell(result, "coverage", variance_estimator=estimator).value


def test_a_model_of_the_item_is_refused_where_it_could_correct_nothing():
    with pytest.raises(InputError, match="would correct nothing"):
        applied(unequal_sample(), {"impute": "mean", "response_model": "~ y"})
