"""Estimators written as lines, against the built-in steps and against NumPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import root
from support import applied, study

import simstudy

PROPENSITY = "p = fit(observed(y) ~ z, family='binomial')"
FILL = "y = where(observed(y), y, m)"
BUILT_IN = {"impute": "regression", "model": "y ~ x + g", "response_model": "~ z"}
PAIRS = {
    "Haziza and Rao": (BUILT_IN, [PROPENSITY, "m = fit(y ~ x + g, weights=weight * (1 - p) / p)", FILL]),
    "Beaumont": (
        BUILT_IN | {"impute": "calibrated_regression"},
        [
            PROPENSITY,
            "m = fit(y ~ x + g, weights=weight / p)",
            "d = solve(where(observed(y), y - m, d), ~ x + g)",
            "y = where(observed(y), y, m + d)",
        ],
    ),
    "Kang and Schafer": (
        BUILT_IN | {"bias_adjusted": True, "fit_weights": "design"},
        [PROPENSITY, "m = fit(y ~ x + g)", "y = m + observed(y) * (y - m) / p"],
    ),
    "weighting": (
        {"impute": "propensity_weighting", "response_model": "~ z"},
        [PROPENSITY, "weight = weight * observed(y) / p"],
    ),
    "raking": (
        {"impute": "calibration", "model": "~ x + g", "distance": "raking"},
        ["c = solve(observed(y) * exp(c) - 1, ~ x + g)", "weight = weight * observed(y) * exp(c)"],
    ),
}
DESIGNS = [
    {"design": "pps", "proportional_to": "x", "size": 200},
    {"design": "poisson", "proportional_to": "x", "size": 200},
    {"design": "two_stage", "clusters": "k", "size": 40, "within": 5},
]


def written_study(methods, sample=DESIGNS[0], **changes):
    variables = {"x": "gamma(shape=4, scale=2)", "z": "x / 3 + normal()", "g": "categorical(levels=['a', 'b'])"}
    variables |= {"k": "row() // 8", "y": "5 + 2 * x + 3 * (g == 'a') + normal(sd=sqrt(x))"}
    return (
        study(
            population={"size": 640, "variables": variables},
            sample=sample,
            response={"y": {"mechanism": "logistic", "score": "0.4 * z", "rate": 0.65}},
            estimands={"total": "total(y)", "domain": "mean(y, where=z > 2)"},
            methods=methods,
            replicates=40,
        )
        | changes
    )


@pytest.mark.parametrize("sample", DESIGNS, ids=lambda sample: sample["design"])
def test_lines_equal_the_built_in_steps_and_have_about_their_variance(run, sample):
    methods = {f"{name} built in": built_in | {"variance": "auto"} for name, (built_in, _) in PAIRS.items()}
    methods |= {name: {"pipeline": lines, "variance": "auto"} for name, (_, lines) in PAIRS.items()}
    rows = run(written_study(methods, sample)).replicates.set_index(["method", "estimand", "replicate"]).sort_index()
    for name in PAIRS:
        written, built_in = rows.loc[name], rows.loc[f"{name} built in"]
        np.testing.assert_allclose(written.estimate, built_in.estimate, rtol=1e-8, equal_nan=False, err_msg=name)
        ratios = (written.variance.groupby("estimand").mean() / built_in.variance.groupby("estimand").mean()).to_list()
        assert ratios == pytest.approx([1, 1], abs=0.08), name


def survey(seed=0, n=150):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 1, n)
    y = 1 + 2 * x + rng.standard_t(4, n)
    responded = rng.random(n) < 1 / (1 + np.exp(0.5 - 0.15 * y))
    return pd.DataFrame({"x": x, "y": np.where(responded, y, np.nan), "w": rng.uniform(2, 20, n)})


def test_an_instrumental_propensity_and_a_robust_fit_equal_scipys_roots():
    data = survey()
    r, w, y = data.y.notna().to_numpy(), data.w.to_numpy(), data.y.fillna(0).to_numpy()
    x, with_y = (np.column_stack([np.ones(len(w)), own]) for own in (data.x, y))
    g = with_y @ root(lambda b: x.T @ (w * (r * (1 + np.exp(-with_y @ b)) - 1)), [0, 0], tol=1e-13).x
    lines = [
        "g = solve(observed(y) * (1 + exp(-g)) - 1, ~ y, against = ~ x)",
        "weight = weight * observed(y) * (1 + exp(-g))",
    ]
    assert applied(data, {"pipeline": lines}).estimate == pytest.approx((w * r * (1 + np.exp(-g))) @ y, rel=1e-9)
    m = x @ root(lambda b: x.T @ (w * r * np.clip(y - x @ b, -1, 1)), [1, 2], tol=1e-13).x
    lines = ["m = solve(maximum(-1, minimum(1, y - m)), ~ x, where=observed(y))", FILL]
    assert applied(data, {"pipeline": lines}).estimate == pytest.approx(w @ np.where(r, y, m), rel=1e-9)


def test_a_written_estimate_with_its_own_variance_formula():
    data = survey()
    r, w, x, y = data.y.notna().to_numpy(), data.w.to_numpy(), data.x.to_numpy(), data.y.fillna(0).to_numpy()
    slope = (w * r) @ y / ((w * r) @ x)
    terms = w * (slope * x + r * (y - slope * x) * w.sum() / (w @ r))
    method = {
        "pipeline": ["b = ratio(y, x, where=observed(y))", "u = b*x + observed(y) * (y - b*x) / mean(observed(y))"],
        "estimates": {"total": "b * total(x)"},
        "variance": {"estimator": "formula", "value": "design_variance(u)"},
    }
    given = {"estimands": {"total": "total(y)"}, "methods": {"m": method}}
    (found,) = simstudy.apply(given, data, weights="w").estimates.itertuples()
    assert (found.estimate, found.variance) == pytest.approx((slope * (w @ x), len(w) * terms.var(ddof=1)))


def test_no_line_reads_the_truth_of_a_missing_value(run, tmp_path):
    """Only the units with s = 1 ever respond, so the others' values are hidden in every replicate."""
    rng = np.random.default_rng(0)
    units = survey(n=400).assign(y=lambda own: 2 * own.x + rng.normal(size=400), s=1 * (rng.random(400) < 0.7))
    pipelines = {
        "product": ["y = observed(y) * y"],
        "comparison": ["high = where(observed(y), y > 8, 0.5)", "y = high * x"],
        "covariate": ["m = fit(x ~ y + I(y**2))", "y = where(observed(y), m, x)"],
        "derived": ["m = fit(square ~ x)", "y = where(observed(square), y, m)"],
        "quantile": ["y = where(observed(y), y, quantile(y, 0.5, where=observed(y)))"],
        "solved": ["g = solve(observed(y) * exp(g) - 1, ~ y, against = ~ x)", "weight = weight * observed(y) * exp(g)"],
        "then built in": ["v = observed(y) * y + x", {"step": "regression", "model": "y ~ I(v > 8)"}],
    }
    found = []
    for name, y in [("true", units.y), ("changed", units.y + 50 * (1 - units.s))]:
        units.assign(y=y).to_csv(tmp_path / f"{name}.csv", index=False)
        given = study(
            population={"file": str(tmp_path / f"{name}.csv")},
            derived={"square": "y**2"},
            sample={"design": "srswor", "size": 150},
            response={"y": {"mechanism": "logistic", "score": "200 * s", "rate": 0.6}},
            estimands={"total": "total(y)"},
            methods={label: {"pipeline": lines, "variance": "auto"} for label, lines in pipelines.items()},
            replicates=3,
        )
        found.append(run(given, out=tmp_path / name).replicates)
    assert (found[0].truth != found[1].truth).all() and found[0].variance.notna().all()
    np.testing.assert_allclose(*(own[["estimate", "variance"]] for own in found), rtol=1e-9)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["y = y + 1"], '"y" is still missing'),
        (["y = observed(y) * y + mean(y)"], "a missing value reaches mean"),
        (["weight = weight * (y > 3)"], "a missing value reaches the weights"),
        (["y = population_total(y)"], "may not know an item's total"),
        (["y = population_total(square)"], "may not know an item's total"),
        (["square = 1"], "derived"),
        (["y = m", "m = fit(y ~ x)"], "only what comes before it"),
        (["y = 2 * fit(y ~ x)"], "whole right-hand side"),
        (["y = fit(y ~ x, family='gamma')"], "unknown family"),
        (["g = solve(x - 1, ~ 1)"], 'does not have "g"'),
        (["g = solve(x - g, ~ 1, against = ~ x)"], "as many columns"),
        (["y = [1, 2]"], "gives a list"),
        (["z = 1", "y = fit(y ~ x)"], "decides a domain"),
        (["y = fit(y ~ x)", "m = fit(x ~ 0 + poly(y, 2))"], "would take from the population"),
        (["y == 1"], "is not a line"),
        (["y = __import__('os')"], "unknown function"),
    ],
)
def test_a_mistake_is_refused_at_load_with_its_method(run, lines, message):
    with pytest.raises(simstudy.InputError, match=f"(?s)methods.mine.*{message}") as error:
        run(written_study({"mine": {"pipeline": lines}}, derived={"square": "y**2"}))
    assert "#" not in str(error.value)


def test_a_solve_without_a_root_is_a_counted_failure_that_names_its_line(run):
    lines = ["g = solve(exp(g) + 1, ~ 1)", "y = where(observed(y), y, g)"]
    rows = run(written_study({"none": {"pipeline": lines}, "mean": {"impute": "mean"}})).replicates
    failed = rows[rows.method == "none"]
    assert failed.estimate.isna().all() and failed.error.str.contains(lines[0] + '": its equations', regex=False).all()
    assert rows[rows.method == "mean"].estimate.notna().all()


@pytest.mark.parametrize(
    "line", ["y = where(observed(y), y, m + normal(sd=2))", "y = where(observed(y), y, where(m > 20, 25, 15))"]
)
def test_a_draw_or_a_threshold_on_a_fit_is_resampled(run, line):
    method = {"pipeline": ["m = fit(y ~ x)", line]}
    with pytest.raises(simstudy.InputError, match='use "auto"|Use "auto"'):
        run(written_study({"m": method | {"variance": "linearised"}}))
    result = run(written_study({"m": method | {"variance": {"estimator": "auto", "replicates": 10}}}, replicates=3))
    assert (result.replicates.variance > 0).all() and "auto is pseudo_population" in " ".join(str(result).split())


def test_the_completed_file_has_the_values_that_the_estimate_used():
    data, lines = survey(), ["m = fit(y ~ x)", "y = minimum(where(observed(y), y, m), 12)"]
    result = simstudy.apply({"estimands": {"t": "total(y)"}, "methods": {"m": {"pipeline": lines}}}, data, weights="w")
    assert result.completed.w @ result.completed.y_written == pytest.approx(result.estimates.estimate[0])
    assert result.completed.y[data.y.notna()].equals(data.y.dropna())
