"""Chained equations. `r_mice.R` wrote mice's numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import cell, real, same, study

from simstudy import InputError

MICE = pd.read_csv(Path(__file__).parents[1] / "fixtures/mice.csv")
RUBIN = {"variance": {"estimator": "rubin", "within": "model_based"}}
CONTINUOUS = {
    "x": "normal()",
    "a": "0.5*x + normal()",
    "b": "0.5*x + 0.5*a + normal()",
    "y": "1 + 0.5*x + 0.3*a + 0.4*b + normal()",
}
CATEGORIES = {
    "x": "normal()",
    "b": "bernoulli(p=logistic(x - 0.5))",
    "g": "categorical(levels=['p', 'q', 'r'])",
    "y": "1 + 0.5*x + b + 0.7*(g == 'r') + normal()",
}
SLOPE = {"slope": {"model": "y ~ x + a + b", "term": "b"}}
OF_CATEGORIES = {
    "slope": {"model": "y ~ x + b + g", "term": "b"},
    "level": {"model": "y ~ x + b + g", "term": "gr"},
    "log_odds": {"model": "b ~ x", "term": "x", "family": "binomial"},
}


def chained(variables=CONTINUOUS, estimands=SLOPE, n=200, changes=None, **options):
    return study(
        population={"size": 100_000, "variables": variables},
        sample={"design": "iid", "size": n},
        response={item: {"mechanism": "logistic", "score": "1 + 0.8*x"} for item in list(variables)[1:]},
        estimands=estimands,
        methods={"m": {"impute": "chained", "variables": list(variables), "using": "regression"} | RUBIN | options},
    ) | (changes or {})


def least_squares_step(sample, rng):
    seen = sample.dropna(subset="a")
    x = sample[["x", "b", "y"]].assign(one=1)
    coefficients, (squares,), *_ = np.linalg.lstsq(x.loc[seen.index], seen.a)
    return sample.fillna({"a": x @ coefficients + rng.normal(0, np.sqrt(squares / (len(seen) - 4)), len(x))})


@pytest.mark.parametrize(
    ("name", "base"),
    [
        ("regression", chained(n=1000, changes={"truth": {"slope": 0.4}})),
        ("pmm", chained(n=1000, changes={"truth": {"slope": 0.4}}, using="pmm")),
        ("categories", chained(CATEGORIES, OF_CATEGORIES, 300, {"truth": {"slope": 1, "level": 0.7, "log_odds": 1}})),
    ],
)
def test_bias_se_coverage_and_fmi_are_those_of_mice(run, name, base):
    result = run(base, replicates=1000)
    both = MICE[MICE.study == name].merge(result.summary, on=["estimand", "measure"])
    distances = (both.value_x - both.value_y) / np.hypot(both.mcse_x, both.mcse_y)
    assert len(both) == 6 * len(base["estimands"]) and distances.abs().max() < 3.5, both.assign(distance=distances)
    assert result.cautions.empty


@pytest.mark.parametrize("using", ["regression", "pmm"])
@pytest.mark.parametrize("fit_weights", ["design", "equal"])
def test_a_compiled_step_imputes_as_the_method_does_on_its_own(using, fit_weights):
    rng = np.random.default_rng(0)
    x = rng.normal(size=24)
    data = pd.DataFrame({"x": x, "y": np.where(np.arange(24) < 14, x + rng.normal(size=24), np.nan), "w": np.exp(x)})
    options = {"imputations": 1000, "fit_weights": fit_weights}
    moments = []
    for method in ({"impute": "chained", "using": using, "variables": ["x", "y"]}, {"impute": using, "model": "y ~ x"}):
        values = real(data, method | options).completed().query("y_imputed == 1").y.to_numpy().reshape(1000, 10)
        moments.append(np.column_stack([values, values**2, values.sum(axis=1) ** 2]))
    errors = np.hypot(*(own.std(axis=0) for own in moments)) / np.sqrt(1000)
    assert (np.abs(moments[0].mean(axis=0) - moments[1].mean(axis=0)) <= 4 * errors).all()


def test_the_one_kernel_agrees_with_the_loop_over_steps(run):
    """Bounds that are never met keep a chain out of the kernel."""
    base = chained(n=60)
    base["methods"]["loop"] = base["methods"]["m"] | {"steps": {"y": {"bounds": [-1e9, float("inf")]}}}
    result = run(base, replicates=3000)
    differences = result.compare("m", "loop")
    assert (differences.difference.abs() < 3.5 * differences.mcse).all()


def test_derived_terms_follow_the_current_values():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=90), "b": rng.normal(size=90), "w": 1.0})
    data["y"] = data.a * data.b + (data.a > 0)
    data.loc[:29, ["a", "y"]] = np.nan
    steps = {"y": {"impute": "regression", "model": "y ~ a:b + I(a > 0)", "residuals": "none"}}
    done = real(data, {"impute": "chained", "variables": ["a", "b", "y"], "steps": steps}).completed()
    np.testing.assert_allclose(done.y, done.a * done.b + (done.a > 0), atol=1e-9)
    assert done.a.notna().all() and done.a[done.a_imputed == 1].nunique() > 20


def test_a_steps_classes_are_the_imputed_ones_and_not_the_true(run):
    variables = {"x": "normal()", "g": "bernoulli(p=0.5)", "y": "g"}
    steps = {"g": {"impute": "hot_deck"}, "y": {"impute": "hot_deck", "classes": "g"}}
    together = {"response": {}, "response_patterns": {"items": ["g", "y"], "probabilities": {"rr": 0.5, "mm": 0.5}}}
    result = run(chained(variables, {"differ": "mean(g != y)"}, changes=together, steps=steps), replicates=20)
    assert (result.replicates.estimate == 0).all()


@pytest.mark.parametrize(
    "step",
    [
        {"impute": least_squares_step},
        {"impute": "sklearn", "estimator": "sklearn.linear_model.LinearRegression"},
        {"impute": "pmm", "parameter_draw": "bootstrap"},
        {"impute": "regression", "residuals": "random"},
    ],
)
def test_any_imputer_is_a_step_and_its_numbers_do_not_depend_on_how_the_run_is_cut(run, tmp_path, step):
    base = chained(
        estimands={"a": {"model": "y ~ x + a + b", "term": "a"}}, steps={"a": step}, imputations=2, iterations=3
    )
    run(base, replicates=11, out=tmp_path / "grown")
    direct = run(base, replicates=60)
    same(run(base, replicates=60, out=tmp_path / "grown").replicates, direct.replicates)
    assert abs(cell(direct, "bias").value) < 3 * cell(direct, "bias").mcse < 0.06


@pytest.mark.parametrize("using", ["regression", "pmm"])
def test_rows_and_measures_are_the_same_for_any_workers_and_on_resuming(run, tmp_path, using):
    base = chained(CATEGORIES, OF_CATEGORIES, using=using, iterations=2)
    base["methods"]["numbers"] = {"impute": "chained", "variables": ["x", "b", "g", "y"], "steps": {"b": "two_part"}}
    base["methods"]["deleted"] = {"impute": "complete_cases", "variance": "model_based"}
    direct = run(base, replicates=200)
    run(base, replicates=7, out=tmp_path / "grown", client=None, workers=1)
    grown = run(base, replicates=200, out=tmp_path / "grown", client=None, workers=1)
    same(grown.replicates, direct.replicates)
    same(grown.summary, direct.summary)


def test_perfect_prediction_and_collinearity_are_counted_and_lose_no_replicate(run):
    variables = {"x": "normal()", "b": "x > 0", "y": "x + normal()", "twice": "2 * x"}
    base = chained(variables, {"share": "mean(b)", "mean": "mean(y)"})
    del base["response"]["twice"]
    result = run(base, replicates=100)
    counted = result.diagnostics.set_index("diagnostic").nonzero
    assert (
        counted["fits steadied against perfect prediction (b)"]
        == counted["fits that left out collinear terms (y)"]
        == 100
    )
    assert not result.summary.failures.any() and abs(cell(result, "bias", estimand="share").value) < 0.02


def test_a_chain_that_cannot_leave_its_start_gets_a_caution(run):
    together = {"response": {}, "response_patterns": {"items": ["a", "y"], "probabilities": {"rr": 0.6, "mm": 0.4}}}
    base = chained(
        {"x": "normal()", "a": "2 * (x + normal())", "y": "a / 2"}, {"r": "correlation(x, y)"}, changes=together
    )
    base["methods"]["m"]["variance"] = []
    assert "random start" in run(base, replicates=20).cautions.caution.item()
    base["methods"]["m"]["variables"] = ["x", "y"]
    assert run(base, replicates=20).cautions.empty


def test_an_undefined_term_and_an_item_without_respondents_are_counted_failures(run):
    variables = {"x": "normal()", "a": "exponential(mean=1)", "y": "log(a) + normal()"}
    steps = {"y": {"model": "y ~ log(a)"}}
    rows = run(chained(variables, {"mean": "mean(y)"}, steps=steps), replicates=10).replicates
    assert rows.error.str.contains("not a number").all()
    bounded = steps | {"a": {"bounds": [0.01, float("inf")]}}
    assert run(chained(variables, {"mean": "mean(y)"}, steps=bounded), replicates=10).replicates.estimate.notna().all()
    for using in ("pmm", "regression"):
        rows = run(chained(CATEGORIES, {"mean": "mean(y)"}, n=4, using=using), replicates=300).replicates
        assert rows.error.str.contains("no respondents").any() and (rows.estimate.isna() == (rows.error != "")).all()


def test_rubins_rules_against_the_samples_own_truth_cover(run):
    estimands = {"mean": "mean(y, of='sample')", "slope": SLOPE["slope"] | {"of": "sample"}}
    result = run(chained(estimands=estimands, iterations=10, variance="rubin"), replicates=2000)
    for estimand in estimands:
        assert cell(result, "coverage", estimand=estimand).value == pytest.approx(95, abs=1.7)
        assert cell(result, "df", estimand=estimand).value == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"variables": ["x", "a", "y"]}, 'Set variables = ["x", "a", "y", "b"]'),
        ({"variables": ["a", "b", "y"], "steps": {"x": "pmm"}}, "not among the variables"),
        ({"steps": {"y": "none"}}, "must impute one item"),
        ({"steps": {"y": {"impute": "pmm", "imputations": 3}}}, "the chain makes"),
        ({"steps": {"y": {"response_model": "~ x"}}}, 'Set parameter_draw = "none"'),
        ({"steps": {"y": "logistic"}}, "limit for categories"),
    ],
)
def test_a_chain_that_has_no_meaning_is_refused(run, options, words):
    base = chained()
    base["methods"]["m"] |= options
    with pytest.raises(InputError) as error:
        run(base)
    assert words in str(error.value)


@pytest.mark.parametrize("draw", ["posterior", "bootstrap"])
def test_rubins_rules_hold_after_matching_on_text_with_fewer_predictors_than_levels(run, draw):
    variables = {"x": "normal()", "g": "where(x + normal() < -1, 'low', where(uniform() < 0.5, 'mid', 'high'))"}
    estimands = {level: f"mean(g == '{level}')" for level in ("low", "high")}
    result = run(chained(variables, estimands, 400, steps={"g": "pmm"}, parameter_draw=draw), replicates=600)
    for estimand in estimands:
        assert abs(cell(result, "variance_rb", estimand=estimand).value) < 25
        assert abs(cell(result, "bias", estimand=estimand).value) < 0.006


def test_a_bootstrap_draw_that_loses_a_rare_level_loses_no_replicate(run):
    variables = {
        "x": "normal()",
        "g": "categorical(levels=['a', 'b'], probabilities=[0.98, 0.02])",
        "y": "x + normal()",
    }
    result = run(chained(variables, {"mean": "mean(y)"}, 100, parameter_draw="bootstrap"), replicates=100)
    assert not result.summary.failures.any()


def test_a_caution_on_an_estimate_follows_the_step_of_its_own_item(run):
    variables = {"x": "normal()", "a": "maximum(x + normal(), 0)", "y": "exp(x + normal())"}
    estimands = {"a": "mean(a)", "product": {"model": "y ~ x * a", "term": "x:a"}}
    steps = {"y": {"impute": "regression", "scale": "log"}}
    cautions = run(chained(variables, estimands, using="pmm", steps=steps, variance=[]), replicates=10).cautions
    assert cautions.estimand.tolist() == ["product"] and "products or curves" in cautions.caution.item()
