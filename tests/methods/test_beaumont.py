import numpy as np
import pytest
import twins
from support import applied, real, study, unequal_sample

from simstudy.methods.variance.base import Variance
from simstudy.methods.variance.naive import Naive

CALIBRATED = {"impute": "calibrated_regression", "model": "y ~ x"}


def with_known(data, p, method, estimand="mean(y)", **design):
    """A real sample that is told its response probabilities."""
    sample = real(data, method, estimand, **design)
    sample.sample._population.response_probabilities["y"] = np.array([p])
    procedure = sample.study.scenarios[0].procedures[0]
    procedure.method = procedure.method.changed(response_model="known")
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
