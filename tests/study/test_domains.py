"""Estimands by domain, arithmetic on estimands, and domains on items."""

from io import StringIO

import numpy as np
import pandas as pd
import pytest
from support import cell, study, unequal_sample

import simstudy
from simstudy import InputError
from simstudy.language.derivatives import derivative
from simstudy.language.options import parse_expression
from simstudy.runner.plan import make_plan

NUMBERS = ["estimate", "variance", "lower", "upper", "truth"]
METHODS = {
    "regression": {
        "impute": "regression",
        "model": "y ~ x",
        "variance": ["auto", {"estimator": "bootstrap", "replicates": 8}],
    },
    "hot deck": {"impute": "hot_deck", "variance": "auto"},
    "raking": {"impute": "calibration", "model": "~ x + g", "distance": "raking", "variance": "auto"},
}


def test_by_gives_what_each_domain_gives_alone(run):
    by = {"mean": "mean(y, by=g, where=x > 2)", "slope": {"model": "y ~ x", "term": "x", "by": "g"}}
    by |= {"share": "total(y, by=[g, x > 5]) / total(y)"}
    apart = {f"mean[{g}]": f"mean(y, where=x > 2 and g == '{g}')" for g in "abc"}
    apart |= {f"slope[{g}]": {"model": "y ~ x", "term": "x", "where": f"g == '{g}'"} for g in "abc"}
    apart |= {
        f"share[{g}:{k}]": f"total(y, where=g == '{g}' and (x > 5) == {k}) / total(y)" for g in "abc" for k in (0, 1)
    }
    first, second = (run(study(estimands=own, methods=METHODS, replicates=4)).replicates for own in (by, apart))
    assert list(first.estimand) == list(second.estimand)
    np.testing.assert_allclose(first[NUMBERS], second[NUMBERS])


def test_the_levels_share_a_table_and_take_names_and_truths_from_their_label(run):
    given = study(
        estimands={"mean": "mean(y, by=g)", "total": "total(y)"}, replicates=5, truth={"mean": 20, "mean[c]": 21}
    )
    given |= {"factors": {"n": [40, 60]}, "sample": {"design": "srswor", "size": "$n"}}
    result = run(given | {"names": {"estimand": {"levels": {"mean": "Mean wage"}}}})
    tables = result.table().split("estimand = ")
    assert len(tables) == 3 and all(f"Mean wage[{g}]" in tables[1] for g in "abc")
    assert result.replicates.groupby("estimand", observed=True).truth.first().tolist()[:3] == [20, 20, 21]
    assert simstudy.load(result.folder).table() == result.table() and result.report().exists()
    assert len(result.replay(2)[0]) == 8
    levels = {"mean[a]", "mean[b]", "mean[c]"}
    for given, expected in [("mean", levels), ("mean[b],total", {"mean[b]", "total"})]:
        where = {"estimand": given}
        assert set(result.replay(2, where=where)[0].estimand) == expected
        assert set(pd.read_csv(StringIO(result.table("csv", where=where))).estimand) == expected
    assert "total" not in result.table(where={"estimand": "mean"}) and result.plot(where={"estimand": "mean"})


def test_by_in_apply_has_the_files_levels_in_their_order():
    data = unequal_sample().assign(size=pd.Categorical(["small", "large", "mid"] * 20, ["small", "mid", "large"]))
    found = simstudy.apply(
        {"estimands": {"m": "mean(x, by=size)"}, "methods": {"m": {"impute": "none"}}}, data, weights="w"
    )
    expected = (data.x * data.w).groupby(data["size"], observed=True).sum() / data.w.groupby(
        data["size"], observed=True
    ).sum()
    assert list(found.estimates.estimand) == ["m[small]", "m[mid]", "m[large]"]
    np.testing.assert_allclose(found.estimates.estimate, expected)


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_arithmetic_gives_what_the_same_built_in_estimand_does(run, method):
    estimands = {"ratio": "ratio(y, x)", "divided": "total(y) / total(x)"}
    estimands |= {
        "mean": "mean(y, where=g == 'a')",
        "by hand": "total(y, where=g == 'a') / total(x*0 + 1, where=g == 'a')",
    }
    rows = run(study(estimands=estimands, methods={"m": method}, replicates=5)).replicates.set_index("estimand")[
        NUMBERS
    ]
    np.testing.assert_allclose(rows.loc["ratio"], rows.loc["divided"], rtol=1e-8)
    np.testing.assert_allclose(rows.loc["mean"], rows.loc["by hand"], rtol=1e-8)


def test_the_variance_of_a_difference_and_of_a_range_between_quantiles(run):
    estimands = {
        "gap": "mean(y, where=g == 'a') - mean(y, where=g != 'a')",
        "range": "quantile(y, 0.75) - quantile(y, 0.25)",
    }
    weighting = {"impute": "propensity_weighting", "response_model": "~ x", "variance": "auto"}
    given = study(
        estimands=estimands, methods={"m": weighting}, sample={"design": "srswor", "size": 400}, replicates=2000
    )
    given["population"]["size"] = 20000
    result = run(given)
    for estimand in estimands:
        assert abs(cell(result, "variance_rb", estimand=estimand).value) < 15
        assert 93 < cell(result, "coverage", estimand=estimand).value < 97


def test_a_domain_follows_its_variables_imputation_or_else_its_respondents():
    data = unequal_sample()
    data.loc[::5, "d"] = np.nan
    methods = {
        "donors": {"impute": "hot_deck"},
        "chain": {"impute": "chained", "imputations": 1},
        "none": {"impute": "none"},
    }
    applied = simstudy.apply({"estimands": {"m": "mean(y, where=d == 0)"}, "methods": methods}, data, weights="w")
    copies = dict(list(applied.completed.groupby("method"))) | {"none": data.dropna()}
    for row in applied.estimates.itertuples():
        inside = copies[row.method].query("d == 0")
        assert copies[row.method].d.notna().all() and row.estimate == pytest.approx(
            np.average(inside.y, weights=inside.w)
        )


def test_the_variance_in_a_domain_that_is_imputed(run):
    method = {"impute": "logistic", "model": "d ~ x", "variance": {"estimator": "auto", "replicates": 40}}
    given = study(response={"d": {"probability": "0.5"}}, estimands={"m": "mean(x, by=d)"}, methods={"m": method})
    given["population"] = {"size": 400, "variables": {"x": "normal(mean=5)", "d": "bernoulli(p=logistic(x - 5))"}}
    result = run(
        given | {"sample": {"design": "srswor", "size": 200}, "variance_target": "mse"}, populations=30, replicates=10
    )
    for level in "01":
        bias = cell(result, "variance_rb", estimand=f"m[{level}]")
        assert abs(bias.value) < 3 * bias.mcse < 40


@pytest.mark.parametrize(
    "text",
    ["a / b - a*b", "a**b + a % b", "-exp(a) * log(b) + sqrt(a) - log1p(a) + log10(a)",
     "logistic(a) * normal_cdf(a - b)",
     "abs(a - b) + sin(a) * cos(b*a)", "minimum(a, b) + 2*maximum(a, b) + clip(a, 1, b + 1) + where(b > 1, a, -a)"],
)  # fmt: skip
def test_an_expressions_derivative_is_its_difference_quotient(text):
    expression = parse_expression(text, {})
    columns = dict(zip("ab", np.random.default_rng(0).uniform(0.3, 3, (2, 50)), strict=True))
    for name in "ab":
        above, below = (expression.evaluate(columns | {name: columns[name] + step}, (50,)) for step in (1e-6, -1e-6))
        np.testing.assert_allclose(
            derivative(expression, name).evaluate(columns, (50,)), (above - below) / 2e-6, atol=1e-6
        )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"estimands": {"e": "mean(y, by=x)"}}, "600 levels"),
        ({"estimands": {"e": "mean(y, by='g')"}}, "without quotes"),
        ({"estimands": {"e": "mean(y, by=gg)"}}, 'unknown variable "gg"'),
        ({"estimands": {"e": "mean(y, by=g)", "e[a]": "mean(y)"}}, r'already an estimand "e\[a\]"'),
        ({"estimands": {"e": "mean(y, by=g)"}, "truth": {"e[d]": 1}}, r'unknown estimand "e\[d\]"'),
        ({"estimands": {"e": "mean(y, by=g) - mean(y, by=k)"}}, "differ in by="),
        ({"estimands": {"e": "mean(y) - mean(y, of='sample')"}}, "differ in of="),
        ({"estimands": {"e": "mean(y) - x"}}, "expected a call"),
        ({"estimands": {"e": "mean(y) > 3"}}, "moves in jumps"),
        ({"estimands": {"e": "total(y) / total(x)"}, "scope": {"y": "g == 'a'"}}, "different units"),
    ],
)
def test_estimands_that_have_no_meaning_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        make_plan(study(**changes))


def in_apply(estimand, method, data):
    return simstudy.apply({"estimands": {"e": estimand}, "methods": {"m": method}}, data, weights="w").estimates


@pytest.mark.parametrize("domain", ["by=d", "by=[z > 1, d]", "where=d == 1 and z > 1"])
def test_a_domain_of_exact_values_is_refused_after_regression(domain):
    data = unequal_sample()
    data.loc[::5, "d"] = np.nan
    with pytest.raises(InputError, match='"d" decides a domain'):
        in_apply(f"total(x, {domain})", {"impute": "regression", "model": "d ~ x"}, data)
    bounded = in_apply(f"total(x, {domain})", {"impute": "regression", "model": "d ~ x", "bounds": [0, 1]}, data)
    assert bounded.error.str.contains('"d" puts a unit in no level').all()
    halves = in_apply("total(x, by=d > 0.5)", {"impute": "regression", "model": "d ~ x"}, data)
    assert halves.estimate.sum() == pytest.approx(data.x @ data.w)


@pytest.mark.parametrize("more", [{}, {"variance": "auto"}, {"imputations": 2}])
@pytest.mark.parametrize("domain", ["by=floor(y/5)", "by=[y > 0, x > 4]", "by=x > 4, where=y > 0"])
def test_an_imputed_value_in_no_level_is_a_failure_that_names_its_variable(domain, more):
    data = unequal_sample().assign(y=lambda own: (3 * own.x + 0.1 * own.z).where(own.x <= 4))
    found = in_apply(f"total(x, {domain})", {"impute": "regression", "model": "y ~ x"} | more, data)
    assert found.estimate.isna().all() and found.error.str.contains('value of "y" puts a unit in no level').all()


def test_units_outside_the_condition_need_no_level():
    data = unequal_sample().assign(y=lambda own: (3 * own.x).where(own.x <= 4))
    found = in_apply("total(x, by=floor(y/5), where=x <= 4)", {"impute": "regression", "model": "y ~ x"}, data)
    assert found.estimate.sum() == pytest.approx((data.x * data.w)[data.x <= 4].sum())


@pytest.mark.parametrize("codes", [[10**15 + 1, 10**15 + 2], [0.3, 0.1 + 0.2], [10**16 - 1, 10**16 - 3]])
def test_levels_that_differ_in_their_last_digit_stay_apart(codes):
    data = unequal_sample().assign(k=codes * 30)
    found = in_apply("total(x, by=k)", {"impute": "none"}, data).set_index("estimand").estimate
    assert found.to_dict() == pytest.approx({f"e[{k}]": (data.x * data.w)[data.k == k].sum() for k in codes})


@pytest.mark.parametrize("redraw", [True, False])
def test_a_level_that_a_population_lacks_is_a_counted_failure(run, redraw):
    estimands = {"t": "total(x, by=g)", "share": "total(x, by=g) / total(x)"}
    estimands |= {"slope": {"model": "y ~ x", "term": "x", "by": "g"}}
    given = study(estimands=estimands, methods={"m": {"impute": "full", "variance": "auto"}})
    given["population"] |= {"size": 60, "redraw": redraw}
    given["population"]["variables"]["g"] = "categorical(levels=['a', 'c'], probabilities=[0.98, 0.02])"
    result = run(given, **({"replicates": 30} if redraw else {"replicates": 1, "populations": 12}))
    rows = result.replicates
    for name in ("t[c]", "share[c]", "slope[c]"):
        own = rows[rows.estimand == name]
        lacking = own.error.str.contains("no unit at this level")
        assert 0 < lacking.sum() < len(own) and own.estimate[lacking].isna().all()
        np.testing.assert_allclose(own.estimate[~lacking], own.truth[~lacking])
    assert (rows.error[rows.estimand == "t[a]"] == "").all() and "t[c]" in result.table()
    failed = rows[(rows.estimand == "t[c]") & rows.truth.isna()].iloc[0]
    assert failed.error in set(result.replay(failed.replicate, population=failed.population)[0].error)
