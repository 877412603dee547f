"""A variable means one thing throughout a study: a category, an item with codes, or what is made from an item."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression, LogisticRegression
from support import applied, cell, real, study

from simstudy import InputError
from simstudy.engine.population import PreparedPopulation
from simstudy.language.identity import digest_of
from simstudy.runner.plan import make_plan
from simstudy.variance.cautions.remarks import standing_remarks


def households(n=600):
    rng = np.random.default_rng(5)
    x, area = rng.normal(size=n), rng.integers(1, 5, n)
    complete = pd.DataFrame({"x": x, "area": area, "w": 10.0, "sex": rng.integers(1, 3, n)})
    items = {
        "y": x + np.array([0, 5, -3, 1])[area - 1] + rng.normal(size=n),
        "owns": 1 + (rng.random(n) < 1 / (1 + np.exp(-x))),
        "mode": rng.choice([1, 2, 7], n, p=[0.2, 0.5, 0.3]),
        "spent": (rng.random(n) < 0.6) * rng.lognormal(size=n),
    }
    return complete.assign(**{name: np.where(rng.random(n) < 0.7, own, np.nan) for name, own in items.items()})


DATA = households()
CHAIN = {"impute": "chained", "variables": ["x", "area", "y"], "using": "regression", "imputations": 2}
OF_CODES, LEAK = "none that a respondent could have", "define it in [derived]"


def estimate(method, estimand="mean(y)", data=DATA, **more):
    rows = real(data, method, estimand, **more).estimates()
    return rows.query("method == 'm'").estimate.iloc[0]


def with_model(formula, chain=CHAIN):
    return chain | {"steps": {"y": {"model": formula}}}


@pytest.mark.parametrize("using", ["pmm", "regression"])
def test_a_chain_keeps_the_contrast_of_a_factor(using):
    fit = smf.ols("y ~ x + C(area)", DATA).fit()
    contrast = {"model": "y ~ x + factor(area)", "term": "factor(area)2"}
    found = estimate(CHAIN | {"using": using, "imputations": 20}, contrast)
    assert found == pytest.approx(fit.params["C(area)[T.2]"], abs=fit.bse["C(area)[T.2]"])


def beside(other):
    return {"methods": {"m": CHAIN, "other": other}}


@pytest.mark.parametrize(
    "elsewhere",
    [
        {"strata": "area"},
        {"estimands": {"e": "mean(y)", "each": "mean(x, by=area)"}},
        {"estimands": {"e": "mean(y)", "some": "mean(x, where=area in [2, 3])"}},
        {"estimands": {"e": "mean(y)", "some": "mean(area != 2)"}},
        {"estimands": {"e": "mean(y)", "some": "mean(area == 2)", "size": "mean(area)"}},
        {"estimands": {"e": "mean(y)", "none": "mean(area == 0)"}},
        beside({"impute": "hot_deck", "classes": ["sex", "area"]}),
        beside({"impute": "regression", "model": "y ~ C(area)"}),
        beside({"impute": "propensity_weighting", "response_model": "~ factor(area)"}),
        beside({"pipeline": ["m = fit(y ~ factor(area))", "y = m + observed(y) * (y - m)"]}),
    ],
)
def test_a_category_anywhere_is_one_in_a_chains_own_model(elsewhere):
    assert estimate(CHAIN, **elsewhere) == pytest.approx(estimate(with_model("y ~ x + factor(area)")), rel=1e-9)


@pytest.mark.parametrize(
    "elsewhere",
    [
        {"estimands": {"e": "mean(y)", "some": "mean(area > 2)"}},
        {"estimands": {"e": "mean(y)", "heap": f"mean(x == {float(DATA.x[0])})"}},
        beside({"impute": "hot_deck", "classes": {"classes_of": "area", "cuts": [2.5]}}),
    ],
)
def test_a_quantity_stays_a_slope(elsewhere):
    assert estimate(CHAIN, **elsewhere) == estimate(with_model("y ~ x + area"))


def test_a_written_formula_and_two_codes_keep_their_numbers():
    assert estimate(with_model("y ~ x + area"), strata="area") == estimate(CHAIN)
    two = CHAIN | {"variables": ["x", "sex", "y"]}
    assert estimate(two, strata="sex") == estimate(two)


def test_a_derived_category_predicts_by_its_levels():
    chain, derived = CHAIN | {"variables": ["band", "y"]}, {"band": "(x > 0) + (x > 1)"}
    by_band = estimate(chain, derived=derived, estimands={"e": "mean(y)", "each": "mean(w, by=band)"})
    assert by_band == pytest.approx(estimate(with_model("y ~ x + factor(band)", chain), derived=derived))


@pytest.mark.parametrize(
    "method",
    [
        CHAIN | {"variables": ["mode", "y"], "steps": {"mode": {"impute": "regression"}}},
        CHAIN | {"variables": ["mode", "y"], "steps": {"mode": {"bounds": [1, 7]}}},
        {"pipeline": [{"step": "regression", "model": "mode ~ x"}, {"step": "chained", "variables": ["mode", "y"]}]},
    ],
)
def test_codes_that_the_user_imputes_as_numbers_predict_as_numbers(method):
    assert np.isfinite(estimate(method, estimands={"e": "mean(y)", "share": "mean(mode == 2)"}))


def test_too_many_codes_for_a_logistic_model_are_matched():
    data = DATA.assign(job=(DATA.index % 60 * 1.0).where(DATA.y.notna()))
    methods = {"m": CHAIN | {"variables": ["x", "job"]}}
    by_job = real(data, None, "total(w / 10, by=job)", methods=methods).estimates()
    assert by_job.estimate.sum() == pytest.approx(data.w.sum())


def test_the_digest_follows_the_categories_of_the_chains_own_variables():
    def digest(strata):
        variables = study()["population"]["variables"] | {"k": "floor(uniform(low=0, high=3))"}
        changes = {
            "population": {"size": 600, "variables": variables},
            "methods": {"m": CHAIN | {"variables": ["k", "y"]}},
        }
        plan = make_plan(study(sample={"design": "srswor", "size": 60} | strata, **changes))
        return digest_of(plan.groups[0].procedures[0])

    assert digest({}) == digest({"strata": "g"}) != digest({"strata": "k"})


def test_a_run_with_coded_categories_is_unbiased(run):
    variables = {
        "k": "categorical(levels=[1, 2, 3])",
        "y": "pick(k - 1, [10, 16, 8]) + normal()",
        "owns": "1 + bernoulli(p=0.3)",
    }
    result = run(
        study(
            population={"size": 5000, "variables": variables},
            sample={"design": "srswor", "size": 200},
            response={item: {"mechanism": "uniform", "rate": 0.7} for item in ("y", "owns")},
            estimands={"domain": "mean(y, where=k == 2)", "share": "mean(owns == 2)"},
            methods={"m": CHAIN | {"variables": ["k", "y", "owns"]}},
            replicates=100,
        )
    )
    for estimand in ("domain", "share"):
        bias = cell(result, "rb", estimand=estimand)
        assert abs(bias.value) < 3 * bias.mcse


@pytest.mark.parametrize("using", ["pmm", "regression"])
def test_a_chain_imputes_an_item_with_its_codes(using):
    estimands = {str(code): f"mean(owns == {code})" for code in (1, 2)}
    chain = {"impute": "chained", "variables": ["x", "owns"], "using": using, "imputations": 100}
    sample = real(DATA, chain, estimands=estimands)
    seen = DATA.dropna(subset="owns")
    p = smf.logit("I(owns - 1) ~ x", seen).fit(disp=0).predict(DATA)
    share = (DATA.owns - 1).fillna(p).mean()
    # One imputation's share has an SD of about 0.013.
    np.testing.assert_allclose(sample.estimates().estimate, [1 - share, share], atol=0.004)
    assert sample.estimates().estimate.sum() == pytest.approx(1) and sample.remarks().empty


def cautioned(method, estimand):
    return real(DATA, method, estimand).remarks()["remark text"].str.contains(OF_CODES).any()


DRAWN = {"impute": "regression", "model": "mode ~ x", "residuals": "normal"}


@pytest.mark.parametrize(
    ("method", "estimand"),
    [
        (DRAWN, "mean(mode == 2)"),
        (DRAWN, "total(x * (mode in [1, 7]))"),
        (DRAWN, "mean(mode >= 2)"),
        (DRAWN, "mean(mode == 1) - mean(mode == 2)"),
        (DRAWN, "mean(x, where=mode != 2)"),
        (DRAWN, {"model": "x ~ I(mode == 2)", "term": "I(mode == 2)"}),
        (DRAWN, {"model": "x ~ factor(mode)", "term": "factor(mode)2"}),
        (DRAWN | {"bounds": [1, 7]}, "mean(mode == 1)"),
        ({"impute": "mean"}, "mean(mode == 2)"),
        ({"impute": "nearest_neighbour", "model": "mode ~ x", "neighbours": 3, "average": True}, "mean(mode == 2)"),
        ({"impute": KNNImputer(), "model": "mode ~ x"}, "mean(mode == 2)"),
        ({"impute": LinearRegression(), "model": "mode ~ x"}, "mean(mode == 2)"),
        ({"impute": lambda sample, rng: sample.fillna(1.5)}, "mean(mode == 2)"),
        ({"pipeline": ["m = fit(mode ~ x)", "mode = m + observed(mode) * (mode - m)"]}, "mean(mode == 2)"),
        (CHAIN | {"variables": ["x", "mode"], "steps": {"mode": {"impute": "regression"}}}, "mean(mode == 2)"),
        (DRAWN | {"model": "spent ~ x"}, "mean(spent == 0)"),
    ],
)
def test_values_off_an_items_codes_get_a_caution(method, estimand):
    assert cautioned(method, estimand)


@pytest.mark.parametrize(
    ("method", "estimand"),
    [
        (DRAWN, "mean(mode)"),
        (DRAWN, "mean(mode > 1.5)"),
        (DRAWN, "mean(round(mode) == 2)"),
        (DRAWN, "mean(mode, where=area == 2)"),
        ({"impute": "hot_deck"}, "mean(mode == 2)"),
        ({"impute": LogisticRegression(), "model": "mode ~ x"}, "mean(mode == 2)"),
        ({"impute": "complete_cases"}, "mean(mode == 2)"),
        ({"impute": "two_part", "model": "spent ~ x"}, "mean(spent == 0)"),
        (DRAWN | {"model": "spent ~ x", "bounds": [0, 1000]}, "mean(spent == 0)"),
    ],
)
def test_values_that_suit_the_estimand_get_none(method, estimand):
    assert not cautioned(method, estimand)


TEXT = DATA.assign(travel=DATA["mode"].map({1: "bus", 2: "car", 7: "walk"}))


@pytest.mark.parametrize(
    ("imputer", "level"),
    [(SimpleImputer(strategy="most_frequent"), "car"), (SimpleImputer(strategy="constant", fill_value="bus"), "bus")],
)
def test_a_simple_imputer_fills_text(imputer, level):
    row = applied(TEXT, {"impute": imputer, "model": "travel ~ x"}, f"mean(travel == '{level}')")
    assert row.estimate == pytest.approx((TEXT.travel.fillna(level) == level).mean())


def test_the_commonest_value_fills_text_and_numbers_together():
    method = {"impute": SimpleImputer(strategy="most_frequent"), "model": ["travel ~ 1", "owns ~ 1"]}
    filled = TEXT.fillna(TEXT[["travel", "owns"]].mode().iloc[0])
    row = applied(TEXT, method, "mean(owns * (travel == 'car'))")
    assert row.estimate == pytest.approx((filled.owns * (filled.travel == "car")).mean())


def test_an_imputer_that_computes_refuses_text():
    with pytest.raises(InputError, match="most_frequent"):
        applied(TEXT, {"impute": KNNImputer(), "model": "travel ~ x"}, "mean(travel == 'car')")


BODIES = {
    "age": "uniform(low=20, high=70)",
    "height": "normal(mean=1.7, sd=0.1)",
    "mass": "50 + 0.5*age + normal(sd=8)",
    "bmi": "mass / height**2",
    "obese": "bmi >= 25",
    "lean": "1 - obese",
    "pressure": "90 + bmi + normal(sd=7)",
    "high": "pressure > 115",
    "e": "normal(sd=3)",
    "pulse": "40 + bmi + e",
    "relative_age": "age / mean(mass)",
    "reluctance": "mass / 50",
    "reported": "round(mass)",
}
MEAN = {"impute": "mean"}


def leaks(method, estimand, **changes):
    response = {
        "mass": {"mechanism": "logistic", "score": "reluctance", "rate": 0.7},
        "reported": {"mechanism": "uniform", "rate": 0.8},
    }
    given = {"population": {"size": 2000, "variables": BODIES}, "response": response} | changes
    plan = make_plan(study(estimands={"e": estimand}, methods={"m": method}, **given))
    (group,) = plan.groups
    sample = PreparedPopulation(group.setting, plan.frame(group), 1).of_block(0, []).sample(0, 3)
    sums = ((name, np.nansum(series)) for name, series in group.procedures[0].run(sample).facts.items())
    return any(LEAK in remark.text for remark in standing_remarks(sums))


@pytest.mark.parametrize(
    ("method", "estimand"),
    [
        (MEAN, "mean(bmi)"),
        (MEAN, "mean(lean)"),
        (MEAN, "mean(mass, where=obese == 1)"),
        ({"impute": "complete_cases"}, {"model": "pressure ~ bmi", "term": "bmi"}),
        ({"impute": "regression", "model": "mass ~ bmi"}, "mean(mass)"),
        ({"impute": "hot_deck", "classes": "obese"}, "mean(mass)"),
        ({"impute": "chained", "variables": ["mass", "bmi"]}, "mean(mass)"),
        ({"impute": "propensity_weighting", "response_model": "~ bmi"}, "mean(mass)"),
        ({"impute": "calibration", "model": "~ obese", "totals": "population"}, "mean(mass)"),
        ({"pipeline": ["m = fit(mass ~ bmi)", "mass = m + observed(mass) * (mass - m)"]}, "mean(mass)"),
        ({"pipeline": ["m = bmi"], "estimates": {"e": "mean(m * height**2)"}}, "mean(mass)"),
    ],
)
def test_a_variable_made_from_an_item_before_nonresponse_gets_a_caution(method, estimand):
    assert leaks(method, estimand)


def test_it_does_under_independent_samples_and_within_a_scope():
    assert leaks(MEAN, "mean(bmi)", sample={"design": "iid", "size": 60})
    assert leaks(MEAN, "mean(bmi)", scope={"mass": "age > 30"})


@pytest.mark.parametrize(
    ("method", "estimand"),
    [
        ({"impute": "full"}, "mean(bmi)"),
        (MEAN, "mean(mass)"),
        (MEAN, "mean(reported)"),
        ({"impute": "regression", "model": "mass ~ pressure + high + pulse + relative_age"}, "mean(mass)"),
        ({"impute": "regression", "model": "mass ~ bmi"}, "mean(age)"),
        ({"impute": "regression", "model": ["mass ~ age", "reported ~ bmi"]}, "mean(mass)"),
        ({"impute": "propensity_weighting", "response_model": "~ age"}, "mean(mass, where=obese == 1)"),
        ({"impute": "complete_cases", "variables": ["mass", "bmi"]}, "mean(bmi)"),
    ],
)
def test_what_no_missing_value_reaches_gets_none(method, estimand):
    assert not leaks(method, estimand)
