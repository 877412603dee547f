import numpy as np
import pandas as pd
import pytest
from support import cell, same, study

import simstudy
from simstudy import InputError

SCOPE = {"wage": "employed == 1"}
METHODS = {
    "regression": {"impute": "regression", "model": "wage ~ age + ns(tenure, 2)"},
    "ratio": {"impute": "ratio", "model": "wage ~ tenure"},
    "mean": {"impute": "mean", "classes": "g"},
    "neighbour": {"impute": "nearest_neighbour", "model": "wage ~ age + tenure"},
    "weighting": {"impute": "propensity_weighting", "response_model": "~ I(age > mean(age)) + g"},
    "calibration": {"impute": "calibration", "model": "~ age"},
    "none": {"impute": "none"},
    "tree": {"impute": "sklearn", "estimator": "sklearn.linear_model.Ridge", "model": "wage ~ age"},
}
ESTIMANDS = {
    "total": "total(wage)",
    "median": "quantile(wage, 0.5)",
    "ratio": "ratio(wage, age, where=g == 'a')",
    "slope": {"model": "log(wage) ~ age", "term": "age"},
}


def people(n=240, seed=5, missing=0.25):
    rng = np.random.default_rng(seed)
    age = rng.uniform(16, 70, n)
    employed = 1.0 * (rng.random(n) < 0.85 - age / 120)
    tenure = np.where(employed, rng.uniform(0.2, 0.5, n) * age, np.nan)
    wage = np.where(rng.random(n) < missing, np.nan, 900 + 20 * age + 15 * tenure + rng.normal(0, 150, n))
    columns = {"age": age, "employed": employed, "tenure": tenure, "wage": wage, "g": rng.choice(["a", "b"], n)}
    return pd.DataFrame(columns | {"w": rng.uniform(20, 200, n), "psu": np.arange(n) % 30})


DATA = people()
EMPLOYED = DATA.employed == 1


def applied(methods, data=DATA, estimands=ESTIMANDS, scope=SCOPE, design=None, **more):
    given = {"scope": scope, "estimands": estimands, "methods": methods} | more
    return simstudy.apply(given, data, weights="w", **design or {})


def test_the_estimates_are_those_of_the_units_that_are_asked_whatever_the_others_hold():
    expected = applied(METHODS, DATA[EMPLOYED], scope={}).estimates.estimate
    for data in (DATA, DATA.assign(wage=DATA.wage.where(EMPLOYED, -1), g=DATA.g.where(EMPLOYED, "other"))):
        np.testing.assert_allclose(applied(METHODS, data).estimates.estimate, expected, rtol=1e-8)


@pytest.mark.parametrize("design", [{}, {"clusters": "psu"}])
def test_the_others_stay_in_the_design_as_those_outside_a_domain_do(design):
    variance = {"variance": [{"estimator": "linearised", "interval": "t"}, "jackknife"]}
    scoped = {"m": {"impute": "regression", "model": "wage ~ age"} | variance}
    by_classes = {"m": {"impute": "regression", "model": "wage ~ age", "classes": "employed"} | variance}
    as_domain = {name: f"{name}(wage, where=employed == 1)" for name in ("total", "mean")}
    expected = applied(by_classes, DATA.assign(wage=DATA.wage.where(EMPLOYED, 0)), as_domain, {}, design).estimates
    found = applied(scoped, DATA, {"total": "total(wage)", "mean": "mean(wage)"}, SCOPE, design).estimates
    numbers = ["estimate", "variance", "lower", "upper"]
    np.testing.assert_allclose(found[numbers], expected[numbers], rtol=1e-7)


def test_those_who_are_not_asked_are_neither_imputed_nor_weighted_for():
    methods = {name: METHODS[name] for name in ("regression", "calibration")}
    result = applied(methods, estimands={"total": "total(wage)"})
    completed = result.completed
    assert completed.wage.notna().equals(EMPLOYED) and completed.wage_imputed.sum() == DATA.wage[EMPLOYED].isna().sum()
    assert completed.calibration_weight[~EMPLOYED].equals(DATA.w[~EMPLOYED])
    totals = [(completed.w * completed.wage).sum(), (completed.calibration_weight * DATA.wage).sum()]
    np.testing.assert_allclose(totals, result.estimates.estimate)


def test_scopes_nest_and_a_derived_variable_inherits_one_unless_it_says_what_the_others_get():
    data = DATA.assign(employed=DATA.employed.where(DATA.age >= 20))
    variables = {"logged": "log(wage)", "rich": "wage > 2000", "or_0": "where(age >= 20 and employed == 1, wage, 0)"}
    estimands = {name: f"mean({name})" for name in variables}
    scope = SCOPE | {"employed": "age >= 20"}
    result = applied({"m": {"impute": "none"}}, data, estimands, scope, population={"variables": variables})
    asked = data[data.employed == 1].dropna(subset="wage")
    with_zeros = data.assign(wage=data.wage.where(data.employed == 1, 0)).dropna(subset="wage")
    expected = [np.average(values, weights=asked.w) for values in (np.log(asked.wage), asked.wage > 2000)]
    np.testing.assert_allclose(
        result.estimates.estimate, [*expected, np.average(with_zeros.wage, weights=with_zeros.w)]
    )
    filled = applied({"m": {"impute": "mean"}}, data, estimands, scope, population={"variables": variables}).completed
    assert filled.logged.notna().equals(data.employed == 1) and filled.or_0.notna().all()


def test_a_chain_and_complete_cases_take_no_unit_for_incomplete_where_it_is_not_asked():
    data = DATA.assign(age=DATA.age.where(DATA.psu > 3))
    methods = {"chain": {"impute": "chained"}, "cases": {"impute": "complete_cases"}}
    result = applied(methods, data, {"age": "mean(age)", "wage": "mean(wage)"})
    complete = data[data.age.notna() & (data.wage.notna() | ~EMPLOYED)]
    assert result.estimates.estimate[2] == pytest.approx(np.average(complete.age, weights=complete.w))
    first = result.completed.query("imputation == 1")
    assert first.age.notna().all() and first.wage.notna().equals(EMPLOYED)


def test_a_skip_pattern_without_a_scope_is_named(caplog):
    applied({"m": METHODS["calibration"]}, estimands={"e": "total(wage, where=employed == 1)"}, scope={})
    assert 'add wage = "employed == 1" to [scope]' in caplog.text


@pytest.mark.parametrize(
    ("scope", "data", "cause"),
    [
        (SCOPE, DATA.assign(employed=DATA.employed.where(DATA.psu > 0)), "is unknown for 8 units"),
        ({"wage": "age"}, DATA, "is not a condition"),
        ({"wage": "age > 100"}, DATA, "no unit is in the scope"),
        ({"wage": "wage > 0"}, DATA, "depend on their own items"),
        ({"wages": "employed == 1"}, DATA, 'Did you mean "wage"'),
        ({"tenure": "employed == 1"}, DATA, '"tenure" does not apply to all'),
    ],
)
def test_a_scope_that_has_no_meaning_is_refused(scope, data, cause):
    with pytest.raises(InputError, match=cause):
        applied({"m": METHODS["ratio"]}, data, scope=scope)


def test_a_census_of_a_file_has_the_truths_the_response_rate_and_the_totals_of_those_who_are_asked(run):
    frame = people(missing=0)
    asked = frame[frame.employed == 1]
    given = {
        "replicates": 400,
        "population": {"data": frame},
        "scope": SCOPE,
        "sample": {"design": "census"},
        "response": {"wage": {"mechanism": "logistic", "score": "(wage - mean(wage)) / sd(wage)", "rate": 0.6}},
        "estimands": {"wage": "mean(wage)", "age": "mean(age)", "own_age": "ratio(age, wage >= 0)"},
        "methods": {"m": {"impute": "calibration", "model": "~ age", "totals": "population"}},
    }
    result = run(given)
    truths = [cell(result, "true_value", estimand=name).value for name in given["estimands"]]
    np.testing.assert_allclose(truths, [asked.wage.mean(), frame.age.mean(), asked.age.mean()])
    assert cell(result, "rmse", estimand="own_age").value < 1e-9
    rate = result.diagnostics.set_index("diagnostic").diagnostic_mean["response rate (wage)"]
    assert rate == pytest.approx(0.6, abs=0.008)
    rows, sample = result.replay(3, study=given)
    assert sample.wage[sample.employed == 0].isna().all()
    same(rows[["estimate"]], result.replicates.query("replicate == 3")[["estimate"]])


@pytest.mark.parametrize(
    ("sample", "population"),
    [
        ({"design": "srswor", "size": 300}, {"redraw": True, "size": 900}),
        ({"design": "iid", "size": 200}, {"size": 400_000}),
        ({"design": "cluster", "clusters": "k", "size": 25}, {"redraw": True, "size": 900}),
    ],
)
def test_under_a_scope_estimates_are_unbiased_and_auto_is_right(run, sample, population):
    variables = {"x": "gamma(shape=3, scale=2)", "k": "row() % 60" if "clusters" in sample else "0"}
    variables["asked"] = "bernoulli(p=logistic(0.3*x - 1))"
    variables["y"] = "where(asked == 1, 10 + 2*x + normal(sd=4), -50)"
    methods = {
        "regression": {"impute": "regression", "model": "y ~ x", "variance": "auto"},
        "weighting": {"impute": "propensity_weighting", "response_model": "~ x", "variance": "auto"},
    }
    changes = {"population": population | {"variables": variables}, "sample": sample, "scope": {"y": "asked == 1"}}
    estimands = {"total": "total(y)", "mean": "mean(y)"}
    summary = run(study(replicates=2000, methods=methods, estimands=estimands, **changes)).summary.set_index("measure")
    assert (summary.value["rb"].abs() < 0.3 + 3 * summary.mcse["rb"]).all()
    assert (summary.value["variance_rb"].abs() < 3 + 3 * summary.mcse["variance_rb"]).all()


def test_a_sum_over_all_units_of_an_item_that_some_are_asked_is_refused_or_named(caplog):
    income = "where(employed == 1, wage, 0) + age"
    with pytest.raises(InputError, match="values outside the scope of wage"):
        applied({"m": {"impute": "mean"}}, estimands={"e": f"total({income})"})
    applied({"m": {"impute": "mean"}}, estimands={"e": "total(income)"}, population={"variables": {"income": income}})
    assert "an item of its own" in caplog.text


def test_a_calibration_that_hands_weight_to_units_outside_the_scope_is_cautioned():
    asked, number = np.arange(120) % 2, np.arange(120)
    data = pd.DataFrame({"asked": asked, "home": number // 2, "w": 10.0})
    data["y"] = np.where((asked == 1) & (number % 3 > 0), 1.0, np.nan)
    known = {"step": "calibration", "model": "~ 1", "totals": {"(Intercept)": 1200}}
    pipelines = {
        "known": [known],
        "homes": [{"step": "calibration", "model": "~ 1", "same_within": "home"}],
        "plain": [{"step": "calibration", "model": "~ 1"}],
        "in the model": [known | {"model": "~ asked", "totals": {"(Intercept)": 1200, "asked": 600}}],
        "weighted first": [{"step": "propensity_weighting", "response_model": "~ 1"}, known],
        "imputed after": [known, {"step": "mean"}],
    }
    methods = {label: {"pipeline": steps} for label, steps in pipelines.items()}
    given = {"estimands": {"t": "total(y)"}, "scope": {"y": "asked == 1"}, "methods": methods}
    applied = simstudy.apply(given, data, weights="w")
    biased = applied.estimates.method[~np.isclose(applied.estimates.estimate, 600)]
    cautioned = applied.cautions.method[applied.cautions.caution.str.contains("outside the item's scope")]
    assert set(biased) == set(cautioned) == {"known", "homes"}
