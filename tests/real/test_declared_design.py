"""Public-use designs against R survey 4.1. `r_designs.R` made the sample and the numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import t

import simstudy
from simstudy import InputError

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA = pd.read_csv(FIXTURES / "public-use.csv")
IN_R = pd.read_csv(FIXTURES / "r-designs.csv", index_col=["design", "estimand"]).sort_index()
ESTIMANDS = {
    "mean": "mean(y)",
    "total": "total(x)",
    "count": "total(h < 3)",
    "ratio": "ratio(y, x)",
    "domain": "mean(x, where=part == 1)",
    "domain_total": "total(x, where=part == 1)",
}
RULES = ["certainty", "adjust", "average"]
LONELY = {"strata": "h", "clusters": "lonely"}
TYPES = {"brr": "BRR", "fay": "fay=0.3", "bootstrap": "bootstrap", "jk1": "JK1", "jkn": "JKn"}
REPLICATED = {name: {"replicate_weights": rf"{name}_\d+", "replicate_type": kind} for name, kind in TYPES.items()}
DESIGNS = {
    "zeros": {"weights": "zeros", "strata": "h", "clusters": "psu"},
    "zeros, elements": {"weights": "zeros", "strata": "h"},
    **{rule: LONELY | {"lonely": rule} for rule in RULES},
    **{f"{rule}, fpc": LONELY | {"lonely": rule, "fpc": "N"} for rule in RULES},
    **REPLICATED,
}
REGRESSION = {"impute": "regression", "model": "y ~ x"}


def applied(method, estimands=ESTIMANDS, data=DATA, **design):
    return simstudy.apply({"estimands": estimands, "methods": {"m": method}}, data, **{"weights": "w"} | design)


def rows(*arguments, **design):
    return applied(*arguments, **design).estimates.set_index("estimand")


@pytest.mark.parametrize(
    ("design", "estimator"), [*((name, "naive") for name in DESIGNS), *((name, "supplied") for name in REPLICATED)]
)
def test_estimates_errors_and_degrees_of_freedom_are_those_of_r_survey(design, estimator):
    ours = rows({"impute": "none", "variance": {"estimator": estimator, "interval": "t"}}, **DESIGNS[design])
    theirs = IN_R.loc[design].loc[ours.index]
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=1e-9)
    np.testing.assert_allclose(ours.variance**0.5, theirs.se, rtol=1e-7, atol=1e-6)
    np.testing.assert_allclose(ours.upper - ours.estimate, t.ppf(0.975, theirs.df) * theirs.se, rtol=1e-7, atol=1e-5)


@pytest.mark.parametrize("design", REPLICATED)
def test_the_method_is_redone_under_each_supplied_set(design):
    weighting = {"impute": "propensity_weighting", "response_model": "~ x"}
    for name, method, estimand in [("imputed", REGRESSION, "mean(y)"), ("weighted", weighting, "total(y)")]:
        ours = rows(method | {"variance": ["supplied", "auto"]}, {"e": estimand}, **REPLICATED[design])
        np.testing.assert_allclose(ours.variance**0.5, IN_R.se[design, name], rtol=1e-5)


@pytest.mark.parametrize(
    "method",
    [
        {"impute": "hot_deck"},
        {"impute": "pmm", "model": "y ~ x"},
        REGRESSION | {"imputations": 10},
        REGRESSION | {"scale": "log"},
        {"impute": "calibration", "model": "~ x"},
    ],
)
@pytest.mark.parametrize("design", ["brr", "fay"])
def test_auto_under_half_samples_is_near_auto_under_the_design_that_they_come_from(method, design):
    estimands = {"total": "total(y)", "mean": "mean(y)", "domain": "mean(y, where=part == 1)"}
    method = method | {"variance": {"estimator": "auto", "replicates": 2000}}
    supplied = rows(method, estimands, **REPLICATED[design])
    declared = rows(method, estimands, strata="h", clusters="psu")
    np.testing.assert_allclose(supplied.variance**0.5, declared.variance**0.5, rtol=0.1)


def test_a_scale_or_factors_serve_as_a_type_and_weights_do():
    method, expected = {"impute": "none", "variance": "supplied"}, IN_R.se["brr"][list(ESTIMANDS)]
    factors = DATA.assign(**{name: DATA[name] / DATA.w for name in DATA.filter(like="brr")})
    for data, scale in [(DATA, 1 / 8), (DATA, "1/8"), (factors, [1 / 8] * 8)]:
        ours = rows(method, data=data, replicate_weights="^brr", replicate_scale=scale)
        np.testing.assert_allclose(ours.variance**0.5, expected, rtol=1e-7, atol=1e-6)
    scaled = rows(method, data=factors.assign(w=DATA.w / DATA.w.mean()), **REPLICATED["brr"])
    assert scaled.variance["mean"] ** 0.5 == pytest.approx(expected["mean"])


def test_unequal_probabilities_of_clusters_give_hajeks_approximation_which_is_near_brewers():
    ours = rows({"impute": "none", "variance": "naive"}, strata="h", clusters="psu", fpc="p")
    np.testing.assert_allclose(ours.variance**0.5, IN_R.se["unequal"][ours.index], rtol=0.01)
    clusters = DATA.assign(t=DATA.w * DATA.x).groupby(["h", "psu"]).agg({"t": "sum", "p": "first"})
    strata = [(own.t, 1 - own.p) for _, own in clusters.groupby("h")]
    assert ours.variance["total"] == pytest.approx(sum(2 * c @ (t - np.average(t, weights=c)) ** 2 for t, c in strata))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("fpc", [(), "N"])
def test_resampling_treats_lonely_clusters_as_the_closed_form_does(rule, fpc):
    many = [{"estimator": name, "replicates": 6000} for name in ("bootstrap", "pseudo_population")]
    totals = {name: ESTIMANDS[name] for name in ("total", "domain_total")}
    ours = rows({"impute": "none", "variance": ["naive", "jackknife", *many]}, totals, **LONELY, lonely=rule, fpc=fpc)
    naive, jackknife, *bootstraps = ours.variance.to_numpy().reshape(2, 4).T
    np.testing.assert_allclose(jackknife, naive, rtol=1e-9)
    np.testing.assert_allclose(bootstraps, [naive, naive], rtol=0.08)


def test_without_a_rule_the_lonely_strata_are_named_with_the_setting(caplog):
    assert rows({"impute": "none", "variance": "naive"}, **LONELY).variance.isna().all()
    assert "Of h, 2, 5 have one" in caplog.text and "set lonely to" in caplog.text


def test_rows_of_weight_zero_may_hold_anything_and_are_not_imputed():
    out = DATA.zeros == 0
    spoilt = DATA.assign(x=DATA.x.mask(out), y=DATA.y.mask(out & (DATA.k > 4), 1e9))
    method, design = REGRESSION | {"variance": ["linearised", "jackknife"]}, DESIGNS["zeros"]
    result = applied(method, data=spoilt, **design)
    pd.testing.assert_frame_equal(result.estimates, applied(method, **design).estimates)
    assert result.completed.y[out].equals(spoilt.y[out]) and result.completed.y[~out].notna().all()


@pytest.mark.parametrize(
    "method",
    [
        REGRESSION | {"variance": ["linearised", "deville_sarndal", "jackknife", "auto", "model_based"]},
        REGRESSION | {"imputations": 5, "variance": "rubin"},
        {"impute": "hot_deck", "variance": ["linearised", "rao_shao"]},
        {"impute": "pmm", "model": "y ~ x", "variance": "auto"},
        {"impute": "calibrated_regression", "model": "y ~ x", "response_model": "~ x", "variance": "two_phase"},
        {"impute": "propensity_weighting", "response_model": "~ x", "variance": "auto"},
        {"impute": "calibration", "model": "~ x", "variance": "auto"},
    ],
)
def test_the_scale_of_the_weights_leaves_a_means_error_as_it_is(method, caplog):
    expected = rows(method, {"e": "mean(y)"}, DATA.assign(w=DATA.w * 1e6))
    assert "scaled" not in caplog.text
    for total in (len(DATA), 1):
        scaled = rows(method, {"e": "mean(y)"}, DATA.assign(w=DATA.w * total / DATA.w.sum()))
        np.testing.assert_allclose(scaled[["estimate", "variance"]], expected[["estimate", "variance"]], rtol=1e-5)
    assert "do not sum to a population" in caplog.text


@pytest.mark.parametrize(
    ("variance", "design", "cause"),
    [
        ("supplied", {}, "with replicate_weights"),
        ("bootstrap", REPLICATED["brr"], 'use "supplied"'),
        ("supplied", {"replicate_weights": "brr"}, "need replicate_scale or replicate_type"),
        ("supplied", {"replicate_weights": "none", "replicate_scale": 1}, "matches 0 columns"),
        ("supplied", {"replicate_weights": "(", "replicate_scale": 1}, "not a regular expression"),
        ("supplied", {"replicate_weights": r"brr_\d|x", "replicate_scale": 1}, '"x" adds up to'),
        ("supplied", REPLICATED["brr"] | {"replicate_scale": 0.5}, "has the scale 0.125"),
        ("supplied", REPLICATED["brr"] | {"replicate_type": "fay"}, "fay=0.5"),
        ("supplied", REPLICATED["bootstrap"] | {"weights": "zeros"}, "its full weight is 0"),
        ("naive", {"lonely": "adjusted"}, 'Did you mean "adjust"'),
        ("naive", {"clusters": "h", "fpc": "p"}, "varies within a cluster"),
        ("naive", {"weights": "y"}, "missing or negative"),
    ],
)
def test_a_design_that_has_no_meaning_is_refused(variance, design, cause):
    with pytest.raises(InputError, match=cause):
        applied({"impute": "none", "variance": variance}, **design)


def test_a_medians_variance_does_not_depend_on_the_other_methods_of_the_study():
    methods = {label: {"impute": "hot_deck", "variance": "supplied"} for label in "abcdef"}

    def variances(labels):
        study = {"estimands": {"e": "quantile(y, 0.5)"}, "methods": {label: methods[label] for label in labels}}
        return simstudy.apply(study, DATA, weights="w", **REPLICATED["brr"]).estimates.variance.tolist()

    assert variances(methods) == [variances(label)[0] for label in methods]


def test_auto_keeps_its_interval_where_it_falls_back_on_rubins_rules():
    def limits(estimator):
        method = {"impute": "pmm", "model": "y ~ x", "imputations": 3}
        variance = {"estimator": estimator, "interval": "normal"}
        return rows(method | {"variance": variance}, {"e": "correlation(x, y)"}, **REPLICATED["brr"]).upper.tolist()

    assert limits("auto") == limits("rubin")
