"""Coefficients against R's lm, glm and svyglm. `r_models.R` wrote the numbers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import applied, cell, study

from simstudy import InputError
from simstudy.api.applying import read_sample
from simstudy.files.reading import Reading
from simstudy.real.declared_design import DesignColumns
from simstudy.study.load import load_study
from simstudy.study.schema import Application

FROM_R = pd.read_csv(Path(__file__).parents[1] / "fixtures/r-models.csv", keep_default_na=False)
DESIGNS = {
    "none": (None, None, [], []),
    "weighted": ("w", None, [], []),
    "stratified": ("w", "stratum", [], []),
    "clustered": ("w", "stratum", ["cluster"], ["clusters"]),
    "two_stage": ("w", "stratum", ["cluster", "i"], ["clusters", "elements"]),
}


def data():
    i = np.arange(1, 241)
    d = pd.DataFrame({"i": i, "x": 5 + 3 * np.sin(i * i), "z": np.cos(7 * i), "k": i % 4})
    d["g"] = np.array(["a", "B", "c"])[(i * i + i // 7) % 3]
    d["y"] = 2 + d.x + d.z * (d.g == "c") + d.x * np.sin(3 * i * i) / 2
    d["b"] = 1.0 * (np.sin(5 * i * i) < (d.x - 5) / 5)
    return d.assign(w=10 + 30 * np.sin(i) ** 2, stratum=(i - 1) // 80, cluster=(i - 1) // 8, clusters=25, elements=12)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_coefficient_and_its_se_and_interval_are_those_of_r(design):
    rows = FROM_R[FROM_R.design == design]
    estimands = {
        str(row.Index): {
            "model": row.model,
            "term": row.term,
            "family": "binomial" if row.model[0] in "bI" else "gaussian",
        }
        | ({"where": row.where} if row.where else {})
        for row in rows.itertuples()
    }
    variance = "model_based" if design in ("none", "weighted") else {"estimator": "naive", "interval": "t"}
    loaded = load_study(
        {"estimands": estimands, "methods": {"m": {"impute": "none", "variance": variance}}}, Application
    )
    ours = read_sample(loaded, data(), Reading(), DesignColumns(*DESIGNS[design])).estimates()
    found = np.array([ours.estimate, np.sqrt(ours.variance), ours.upper]).T
    np.testing.assert_allclose(found, rows[["estimate", "se", "upper"]], rtol=1e-7)


def test_a_covariate_in_the_millions_keeps_its_slope():
    slope = {"model": "y ~ x + I(x**2)", "term": "I(x**2)"}
    shifted = applied(data().assign(x=data().x + 1e4), {"impute": "none"}, slope).estimate
    assert shifted == pytest.approx(applied(data(), {"impute": "none"}, slope).estimate, rel=1e-5)


@pytest.mark.parametrize(
    "method", [{"impute": "regression", "model": "y ~ x * g"}, {"impute": "calibration", "model": "~ x"}]
)
def test_the_linearised_variance_of_a_slope_is_the_jackknifes_in_a_large_sample(method):
    large = pd.concat([data().assign(y=data().y.where(np.sin(11 * data().i + k) < 0.4)) for k in range(4)])
    slope = {"model": "y ~ x + z", "term": "z"}
    linearised, jackknife = (applied(large, method | {"variance": name}, slope) for name in ("linearised", "jackknife"))
    assert linearised.variance == pytest.approx(jackknife.variance, rel=0.02)


def test_a_sample_without_the_reference_level_fails_for_a_contrast_and_not_for_a_slope(run):
    estimands = {term: {"model": "y ~ x + rare", "term": term} for term in ("x", "rareb")}
    base = study(estimands=estimands, methods={"m": {"impute": "full"}})
    base["population"]["variables"]["rare"] = "where(row() < 8, 'a', 'b')"
    result = run(base)
    assert cell(result, "bias", estimand="x").failures == 0
    # The chance that 60 of 600 miss all 8.
    assert cell(result, "bias", estimand="rareb").failures == pytest.approx(300 * 0.9**8, abs=30)


def test_separation_and_an_outcome_outside_0_to_1_are_counted_failures():
    log_odds = {"model": "b ~ x", "term": "x", "family": "binomial"}
    assert "separation" in applied(data().assign(b=1.0 * (data().x > 5)), {"impute": "none"}, log_odds).error
    with_gaps = data().assign(b=data().b.where(data().k > 0))
    assert (
        "outside"
        in applied(with_gaps, {"impute": "regression", "model": "b ~ x", "residuals": "normal"}, log_odds).error
    )


@pytest.mark.parametrize(
    ("estimand", "words"),
    [
        ({"model": "y ~ g", "term": "g"}, "gB, gc"),
        ({"model": "y ~ x + I(2*x)", "term": "I(2*x)"}, "no coefficient"),
        ({"model": "y ~ x", "term": "x", "family": "binomial"}, "from 0 to 1"),
        ({"model": "g ~ x", "term": "x", "family": "binomial"}, "I(g == 'c')"),
        ({"model": "y ~ I(x - mean(x))", "term": "x"}, "that call alone"),
        ({"model": "~ x", "term": "x"}, "expected a formula"),
        ({"model": "y ~ x"}, "required"),
    ],
)
def test_a_coefficient_that_has_no_meaning_is_refused(estimand, words):
    with pytest.raises(InputError) as error:
        applied(data(), {"impute": "none"}, estimand)
    assert words in str(error.value)


def test_a_domain_has_its_own_reference_level():
    d = data()
    found = applied(d, {"impute": "none"}, {"model": "y ~ g", "term": "gc", "where": "g != 'a'"}, None)
    assert found.estimate == pytest.approx(d.y[d.g == "c"].mean() - d.y[d.g == "B"].mean())


def test_an_imputed_value_that_is_no_level_is_a_failure_and_not_the_reference_level():
    with_gaps = data().assign(k=data().k.where(data().i % 5 > 0))
    contrast = {"model": "y ~ factor(k)", "term": "factor(k)3"}
    assert "no known level" in applied(with_gaps, {"impute": "regression", "model": "k ~ y"}, contrast).error
    assert applied(with_gaps, {"impute": "pmm", "model": "k ~ y"}, contrast).error == ""


@pytest.mark.parametrize(
    ("x", "sample"),
    [
        ("lognormal(meanlog=0, sdlog=1)", {"design": "iid", "size": 120}),
        ("bernoulli(p=0.06)", {"design": "iid", "size": 120}),
        ("k % 5 == 0", {"design": "cluster", "clusters": "k", "size": 30}),
    ],
)
def test_auto_covers_where_few_units_decide_a_coefficient_and_naive_says_that_it_does_not(run, x, sample):
    clusters = "row() // 5" if "clusters" in sample else "0"
    base = study(
        population={"size": 50_000, "variables": {"k": clusters, "x": x, "y": "x + normal() + sin(k * k)"}},
        sample=sample,
        response={},
        estimands={"slope": {"model": "y ~ x", "term": "x"}},
        methods={"m": {"impute": "full", "variance": ["auto", "naive"]}},
    )
    result = run(base, replicates=3000)
    assert abs(cell(result, "variance_rb", variance_estimator="auto").value) < 10
    assert cell(result, "coverage", variance_estimator="auto").value > 93.5
    assert cell(result, "coverage", variance_estimator="naive").value < 91
    assert set(result.cautions.variance_estimator) == {"naive"}
