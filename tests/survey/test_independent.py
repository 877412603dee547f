"""design = "iid" and [truth]."""

import numpy as np
import pandas as pd
import pytest
from support import cell, same, study

from simstudy import InputError

FULL = {"m": {"impute": "full", "variance": "auto"}}


def iid(variables, n=20, size=5000, **changes):
    population = {"size": size, "variables": variables}
    base = study(population=population, sample={"design": "iid", "size": n}, response={}, methods=FULL)
    return base | {"estimands": {"mean": "mean(y)"}} | changes


def test_a_mean_has_the_variance_and_the_t_coverage_of_independent_units_whatever_the_populations_size(run):
    result = run(iid({"y": "normal(mean=3, sd=2)"}, n=10, size=12, truth={"mean": 3}, replicates=20_000))
    for measure, exact in [("bias", 0), ("mse", 0.4), ("variance_mean", 0.4), ("coverage", 95), ("df", 9)]:
        found = cell(result, measure)
        assert abs(found.value - exact) <= 3.5 * found.mcse
    assert result.replicates.estimate.is_unique and result.cautions.empty


@pytest.mark.parametrize(
    "expression",
    [
        "x - mean(x)",
        "x / sd(x)",
        "x / max(x)",
        "x - min(x)",
        "x > quantile(x, 0.3)",
        "rank(x)",
        "with_noise(x, r2=0.5)",
    ],
)
def test_what_is_computed_over_the_population_is_not_computed_again_in_each_sample(run, expression):
    """Were it, a sample of three would have another mean and variance than the population's units."""
    estimands = {"mean": "mean(y)", "square": "mean(y**2)"}
    result = run(iid({"x": "uniform()", "y": expression}, n=3, size=400_000, estimands=estimands, replicates=5000))
    for estimand in estimands:
        bias = cell(result, "bias", estimand=estimand)
        assert abs(bias.value) < 4 * bias.mcse


def test_a_formula_and_a_score_use_the_populations_statistics_and_intercept(run):
    response = {"y": {"mechanism": "logistic", "score": "3 * (x - mean(x))", "rate": 0.7}}
    methods = {"m": {"impute": "propensity_weighting", "response_model": "known"}}
    base = iid({"x": "normal()", "y": "1"}, n=2, size=200_000, response=response, methods=methods, replicates=20_000)
    responded = run(base).diagnostics.query("diagnostic == 'response rate (y)'")
    # Independent units both respond with chance 0.49, and neither with 0.09.
    assert responded.diagnostic_mean.item() == pytest.approx(0.7, abs=0.01)
    assert responded.nonzero.item() / 20_000 == pytest.approx(0.91, abs=0.008)


def test_calibration_to_the_population_meets_its_totals(run):
    methods = {"m": {"impute": "calibration", "model": "~ x * g", "totals": "population"}}
    variables = {"x": "normal(mean=5)", "g": "categorical(levels=['a', 'b'])"}
    result = run(iid(variables, n=60, estimands={"total": "total(x)"}, methods=methods, replicates=20))
    np.testing.assert_allclose(result.replicates.estimate, result.replicates.truth)


def test_a_files_rows_are_drawn_with_replacement(run, tmp_path):
    pd.DataFrame({"y": [0, 1]}).to_csv(tmp_path / "two.csv", index=False)
    result = run(iid({}, n=25, replicates=4000) | {"population": {"file": str(tmp_path / "two.csv")}})
    assert cell(result, "mse").value == pytest.approx(0.01, rel=0.08)


def test_reference_replicates_have_units_of_their_own_and_a_replicate_replays(run):
    result = run(iid({"y": "normal()"}, replicates=300, reference_replicates=300))
    assert cell(result, "variance_rb").value != cell(run(iid({"y": "normal()"})), "variance_rb").value
    rows, sample = result.replay(290)
    same(rows[["estimate", "variance"]], result.replicates.query("replicate == 290")[["estimate", "variance"]])
    assert sample.y.mean() == pytest.approx(rows.estimate.item())


def test_a_truth_from_few_units_gets_a_caution_unless_it_is_stated(run):
    base = iid({"y": "normal()"}, n=100, size=500, replicates=5)
    assert "[truth]" in run(base).cautions.caution.item()
    assert run(base | {"truth": {"mean": 0}}).cautions.empty


def test_a_truth_may_use_factors_and_the_population(run):
    base = study(factors={"b": [1, 2]}, truth={"total": "$b * 600 * mean(y)"}, replicates=3)
    truths = run(base).summary.query("measure == 'true_value'").value
    assert truths.tolist() == pytest.approx(np.array([1, 2]) * cell(run(study(replicates=3)), "true_value").value)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"truth": {"means": 1}}, 'Did you mean "mean"'),
        ({"truth": {"mean": "y"}}, "varies by unit"),
        ({"truth": {"mean": 1}, "estimands": {"mean": "mean(y, of='sample')"}}, "own true value"),
        ({"population": {"size": 50, "variables": {"y": "row()"}}}, "no meaning for independent units"),
        ({"population": {"size": 50, "redraw": True, "variables": {"y": "1"}}}, "new in every replicate"),
        ({"sample": {"design": "iid", "size": 5, "strata": "y"}}, "no strata"),
    ],
)
def test_what_has_no_meaning_is_refused(run, changes, words):
    with pytest.raises(InputError) as error:
        run(iid({"y": "normal()"}) | changes)
    assert words in str(error.value)
