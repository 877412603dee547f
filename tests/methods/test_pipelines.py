import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import twins
from support import cell, same, study

import simstudy
from simstudy import InputError

TOTALS = {"sex": {"f": 3100, "m": 2900}, "age": {"young": 1800, "mid": 2100, "old": 2100}}
PROPENSITY = {"step": "propensity_weighting", "response": "interview", "response_model": "~ x"}
RAKING = {"step": "calibration", "model": "~ sex + age", "distance": "raking", "totals": TOTALS}
RATIO = {"step": "ratio", "model": "y ~ x"}


def survey(seed=0, n=240):
    """Sex and age are known only from the interview."""
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 5, n)
    interview = rng.random(n) < 1 / (1 + np.exp(-0.2 - 0.04 * x))
    data = pd.DataFrame({"x": x, "w": rng.uniform(10, 40, n), "psu": np.arange(n) // 6, "interview": 1 * interview})
    data["sex"] = pd.Series(rng.choice(["f", "m"], n)).where(interview)
    data["age"] = pd.Series(rng.choice(["young", "mid", "old"], n)).where(interview)
    data["y"] = pd.Series(3 * x + np.sqrt(x) * rng.normal(size=n) + 9 * (data.sex == "f")).where(interview)
    data.loc[rng.random(n) < 0.2, "y"] = np.nan
    return data


DATA = survey()


def apply(pipeline, data=DATA, estimand="total(y)", variance=(), **more):
    methods = {"m": {"pipeline": pipeline, "variance": list(variance)}}
    return simstudy.apply({"estimands": {"e": estimand}, "methods": methods} | more, data, weights="w", clusters="psu")


def raked(weights, data):
    """Iterative proportional fitting."""
    for _ in range(200):
        for name, totals in TOTALS.items():
            for level, total in totals.items():
                inside = (data[name] == level).to_numpy(bool, na_value=False)
                weights = np.where(inside, weights * total / weights[inside].sum(), weights)
    return weights


def office_weights(w, data=DATA):
    answered = data.interview.to_numpy() == 1
    return raked(w * answered / twins.response_probabilities(sm.add_constant(data.x.to_numpy()), answered, w), data)


def ratio_total(weights, y, x):
    seen = y.notna().to_numpy()
    return weights @ y.fillna(x * (weights[seen] @ y[seen]) / (weights[seen] @ x[seen]))


def test_an_offices_estimate_and_variance_are_those_of_a_twin_and_its_derivative():
    def estimator(w):
        return ratio_total(office_weights(w), DATA.y, DATA.x)

    w = DATA.w.to_numpy()
    (row,) = apply([PROPENSITY, RAKING, RATIO], variance=["linearised"]).estimates.itertuples()
    moved = [w * (DATA.psu == psu).to_numpy() * 1e-5 for psu in range(40)]
    by_cluster = np.array([estimator(w + change) - estimator(w - change) for change in moved]) / 2e-5
    assert row.estimate == pytest.approx(estimator(w), rel=1e-9)
    assert row.variance == pytest.approx(40 * by_cluster.var(ddof=1), rel=1e-5)


def test_the_completed_file_has_the_final_weights_and_fills_only_those_who_have_one():
    applied = apply([PROPENSITY, RAKING, RATIO])
    completed, answered = applied.completed, DATA.interview == 1
    np.testing.assert_allclose(completed.m_weight, office_weights(DATA.w.to_numpy()), rtol=1e-8)
    assert completed.y.notna().equals(answered) and completed.y_imputed.equals(1 * (answered & DATA.y.isna()))
    assert (completed.m_weight * completed.y).sum() == pytest.approx(applied.estimates.estimate[0])


def test_apply_says_what_each_step_did():
    applied = apply([PROPENSITY, RAKING, {"step": "trim", "bounds": [0, 50]}, RATIO])
    text, weights = repr(applied), office_weights(DATA.w.to_numpy())
    kept = weights[weights > 0]
    assert f"step 1 (propensity_weighting): kept {len(kept)} of 240 units" in text
    assert (
        f"from {kept.min():.4g} to {kept.max():.5g}, with a CV of {100 * kept.std(ddof=1) / kept.mean():.1f}%" in text
    )
    assert "totals met: 3,100 for sex = f, 2,900 for sex = m" in text and "step 2 are now missed by" in text
    assert f"step 4 (ratio): imputed {(DATA.y.isna() & (DATA.interview == 1)).sum()} values of y" in text


@pytest.mark.parametrize(
    "step",
    [{"step": "hot_deck"}, {"step": "logistic", "model": "age ~ x"}, {"step": "chained", "variables": ["age", "x"]}],
)
def test_a_margin_with_gaps_is_imputed_before_the_raking(step):
    data = DATA.assign(age=DATA.age.where(np.arange(240) % 7 > 0))
    with pytest.raises(InputError, match=r'(?s)"age" is missing.*earlier step'):
        apply([PROPENSITY, RAKING, RATIO], data)
    applied = apply([PROPENSITY, step, RAKING, RATIO], data, variance=[{"estimator": "auto", "replicates": 40}])
    completed = applied.completed
    for _, copy in completed.groupby("imputation") if "imputation" in completed else [(1, completed)]:
        assert copy.groupby("age").m_weight.sum().to_dict() == pytest.approx(TOTALS["age"])
        assert (copy.m_weight * copy.y).sum() == pytest.approx(ratio_total(copy.m_weight.to_numpy(), data.y, data.x))
    complete = apply([PROPENSITY, RAKING, RATIO], variance=["auto"]).estimates.variance[0]
    assert "pseudo_population" in repr(applied) and 0.5 < applied.estimates.variance[0] / complete < 2


def test_weighting_steps_see_all_units_though_the_item_has_a_scope():
    data = DATA.assign(y=DATA.y.where(DATA.x > 15))
    weights = office_weights(DATA.w.to_numpy()) * (DATA.x > 15).to_numpy()
    applied = apply([PROPENSITY, RAKING, RATIO], data, variance=["linearised", "jackknife"], scope={"y": "x > 15"})
    assert applied.estimates.estimate[0] == pytest.approx(ratio_total(weights, data.y, data.x))
    assert applied.estimates.variance[0] == pytest.approx(applied.estimates.variance[1], rel=0.1)
    assert applied.completed.m_weight.sum() == pytest.approx(6000)


def test_rubins_variance_within_an_imputation_allows_for_the_calibration():
    data = DATA.assign(y=(100 * (DATA.sex == "f") + DATA.x).where(DATA.y.notna()))
    imputing = {"step": "regression", "model": "y ~ sex", "imputations": 20}
    rubin, auto, naive = apply(
        [PROPENSITY, RAKING, imputing], data, variance=["rubin", "auto", "naive"]
    ).estimates.variance
    assert 0.7 < rubin / auto < 1.4 and naive > 10 * auto


def test_a_pipeline_of_one_step_is_that_method(run):
    options = {"model": "y ~ x", "residuals": "random"}
    alone = run(study(methods={"m": {"impute": "regression", "variance": "auto"} | options}), replicates=20)
    piped = run(
        study(methods={"m": {"pipeline": [{"step": "regression"} | options], "variance": "auto"}}), replicates=20
    )
    same(alone.replicates, piped.replicates)


def test_trimming_leaves_the_nonrespondents_to_a_later_step():
    weighting = {"step": "propensity_weighting", "response_model": "uniform"}
    applied = apply([{"step": "trim", "bounds": [15, 35]}, weighting], estimand="total(1 + 0*y)")
    assert applied.estimates.estimate[0] == pytest.approx(DATA.w.sum())


def test_a_plug_in_step_gets_the_units_and_weights_that_reach_it():
    def by_ratio(sample, rng):
        seen = sample.dropna(subset="y")
        assert (sample.interview == 1).all() and sample.sex.notna().all()
        return sample.assign(y=sample.y.fillna(sample.x * (seen.weight @ seen.y) / (seen.weight @ seen.x)))

    own, built_in = (apply([PROPENSITY, RAKING, step], variance=["jackknife"]) for step in ({"step": by_ratio}, RATIO))
    np.testing.assert_allclose(own.estimates[["estimate", "variance"]], built_in.estimates[["estimate", "variance"]])


def test_no_step_reads_what_a_nonrespondent_would_have_said(run):
    """`hidden` differs from y only for units that never pass the interview."""
    steps = [
        {"step": "propensity_weighting", "response": "interview", "response_model": "~ x"},
        {"step": "calibration", "model": "~ x", "instruments": "~ u", "totals": "population", "distance": "raking"},
    ]
    methods = {
        "regression": {"pipeline": [*steps, {"step": "regression", "model": "y ~ u"}], "variance": "auto"},
        "matching": {"pipeline": [*steps, {"step": "pmm", "model": "y ~ u"}], "variance": "auto"},
        "own": {"pipeline": [*steps, {"step": lambda sample, rng: sample.fillna(sample.y.max() + sample.u.max())}]},
    }
    response = {"interview": {"items": ["y", "u"], "probability": "0.8 * (k > 9)"}, "y": {"probability": "0.8"}}

    def rows(change):
        given = study(methods=methods, response=response, replicates=10)
        given["population"]["variables"] |= {"y": f"2*x + normal() + {change}", "u": f"x + normal() + {change}"}
        return run(given).replicates[["estimate", "variance"]]

    np.testing.assert_allclose(rows(0), rows("500 * (k <= 9)"), rtol=1e-7)


def test_negative_weights_are_a_failure_for_a_step_that_draws_donors():
    linear = {"step": "calibration", "response": "interview", "model": "~ x", "totals": {"(Intercept)": 6000, "x": 4e4}}
    assert "positive weights" in apply([linear, {"step": "hot_deck"}]).estimates.error[0]
    assert apply([linear, RATIO]).estimates.error[0] == ""


def test_a_bound_that_follows_the_weights_is_resampled(run):
    trim = {"step": "trim", "bounds": [0, "1.2 * quantile(weight, 0.5, weighted=false)"]}
    pipeline = [{"step": "propensity_weighting", "response_model": "~ x"}, trim]
    with pytest.raises(InputError, match="no derivative, as with a bound"):
        run(study(methods={"m": {"pipeline": pipeline, "variance": "linearised"}}))
    result = run(study(methods={"m": {"pipeline": pipeline, "variance": {"estimator": "auto", "replicates": 40}}}))
    bias = cell(result, "variance_rb")
    assert "pseudo_population" in result.table() and abs(bias.value) < 3 * bias.mcse


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ({"pipeline": []}, "expected a list of steps"),
        ({"pipeline": [{"impute": "mean"}]}, r'pipeline\[1\]: expected a table with the key "step"'),
        ({"pipeline": [RATIO], "impute": "mean"}, "only variance"),
        ({"pipeline": [PROPENSITY, {"step": "raking"}]}, r'(?s)pipeline\[2\].*distance = "raking"'),
        ({"pipeline": [PROPENSITY, RATIO | {"variance": "auto"}]}, "one variance"),
        ({"pipeline": [PROPENSITY]}, '"y" is still missing'),
        ({"pipeline": [PROPENSITY, {"step": "full"}]}, "first step"),
        ({"pipeline": [PROPENSITY | {"items": ["y"]}]}, "only a step that imputes"),
        ({"pipeline": [PROPENSITY, {"step": "hot_deck", "items": ["yy"]}]}, 'unknown variable "yy"'),
        ({"pipeline": [PROPENSITY | {"response": "x"}, RATIO]}, "is not a condition"),
        ({"pipeline": [PROPENSITY | {"response": "sex == 'f'"}, RATIO]}, r"is unknown for \d+ units"),
        ({"pipeline": [PROPENSITY | {"response_model": "~ sex"}, RATIO]}, '"sex" is missing for some units'),
        ({"pipeline": [PROPENSITY, RATIO], "variance": "deville_sarndal"}, "one step of imputation"),
        ({"pipeline": [{"step": "hot_deck", "imputations": 2}, RATIO | {"imputations": 3}]}, "numbers of imputations"),
    ],
)
def test_a_pipeline_that_has_no_meaning_is_refused(method, message):
    with pytest.raises(InputError, match=message):
        simstudy.apply({"estimands": {"e": "total(y)"}, "methods": {"m": method}}, DATA, weights="w")
