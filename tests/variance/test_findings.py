"""A run's cautions follow what it measured, and the rules name the cause."""

import numpy as np
import pandas as pd
import pytest
from support import cell, real, study

import simstudy


def summarised(se=1.0, bias=0.0, count=2000, **options):
    rows = pd.DataFrame({"method": "m", "estimate": bias + np.random.default_rng(0).normal(size=count), "se": se})
    return simstudy.summarise(rows, estimate="estimate", truth=0.0, se="se", **options).cautions.caution.tolist()


@pytest.mark.parametrize("level", [0.8, 0.95, 0.99])
@pytest.mark.parametrize(
    ("se", "bias", "found", "extent"),
    [
        (0.7, 0, "the variance is too small and the intervals cover too seldom", "does not explain"),
        (1.1, 0, "the variance is too large", "does not explain"),
        (1.0, 1, "the intervals cover too seldom", "explains"),
        (0.8, 1, "the variance is too small and the intervals cover too seldom", "partly explains"),
    ],
)
def test_a_cell_that_is_off_says_which_way_and_whether_the_bias_explains_it(se, bias, found, extent, level):
    assert summarised(se, bias, 8000, level=level) == [f"In this run {found}; the estimate's bias {extent} that."]
    assert summarised(level=level) == []


def test_a_few_replicates_find_nothing():
    assert summarised(se=0.7, count=20) == []


def simple(method, y="10 + x + normal()", score="0", size=200, estimand="mean(y)", **changes):
    population = {"size": 20_000, "variables": {"x": "normal()", "k": "row() // 10", "y": y}}
    base = study(replicates=1500, population=population, sample={"design": "srswor", "size": size})
    response = {"y": {"mechanism": "logistic", "score": score, "rate": 0.5}}
    return base | {"response": response, "estimands": {"e": estimand}, "methods": {"m": method}} | changes


def test_a_rule_stands_in_a_short_run_and_is_silent_where_a_long_one_contradicts_it(run):
    base = simple({"impute": "full", "variance": "auto"}, estimand="mean(y, where=k < 130)")
    assert "fewer than 15 units" in run(base, replicates=20).cautions.caution.item()
    assert run(base).cautions.empty


def test_an_estimates_caution_is_silent_where_the_run_shows_no_bias(run):
    base = simple({"impute": "hot_deck"}, y="10 + normal()", estimand={"model": "y ~ x", "term": "x"})
    assert "without regard" in run(base, replicates=20).cautions.caution.item()
    assert run(base).cautions.empty


SKEWED = simple({"impute": "full", "variance": "auto"}, y="exp(1.8 * x + 0.2 * normal())", size=100)
SKEWED["population"]["variables"]["h"] = "where(x > 2, 'large', where(x > 1, 'medium', 'small'))"
REGRESSION = {"impute": "regression", "model": "y ~ x"}
PMM = {"impute": "pmm", "model": "y ~ x", "imputations": 5, "variance": "rubin"}
CLUSTERS = {"sample": {"design": "cluster", "clusters": "k", "size": 20}}
IN_FEW_CLUSTERS = simple({"impute": "full", "variance": "auto"}, estimand="mean(y, where=k % 4 == 0)", **CLUSTERS)
JACKKNIFE = {"estimator": "jackknife", "groups": 4}


@pytest.mark.parametrize(
    ("faulty", "cause", "remedy"),
    [
        (
            SKEWED,
            "dominates the variance",
            {"sample": {"design": "srswor", "strata": "h", "size": {"large": 444, "medium": 50, "small": 100}}},
        ),
        (simple(PMM, "10 + 0.2 * x + normal()", "1.8 * x"), "A few donors", {"impute": "regression"}),
        (simple(REGRESSION | {"variance": "naive"}), "as given", {"variance": "auto"}),
        (simple(PMM | {"parameter_draw": "none"}), "do not draw both", {"parameter_draw": "posterior"}),
        (
            simple(PMM, "10 + x + normal()", estimand="mean(y, where=k % 4 == 0)"),
            "a domain, a variable",
            {"variance": "auto"},
        ),
        (simple({"impute": "full", "variance": JACKKNIFE}), "degrees", {"variance": JACKKNIFE | {"interval": "t"}}),
        (IN_FEW_CLUSTERS, "15 units or clusters", {"sample": CLUSTERS["sample"] | {"size": 100}}),
        (
            IN_FEW_CLUSTERS,
            "15 units or clusters",
            {"variance": {"estimator": "linearised", "corrected": True, "interval": "t"}},
        ),
        (
            simple({"impute": "full", "variance": "auto"}, estimand="mean(y > 13.3)"),
            "rarer outcome",
            {"sample": {"design": "srswor", "size": 2000}},
        ),
    ],
)
def test_a_fault_is_marked_with_its_cause_and_the_remedy_mends_it(run, faulty, cause, remedy):
    (caution,) = run(faulty).cautions.query("variance_estimator != ''").caution
    assert caution.startswith("In this run") and caution.count("Likely cause") == 1 and cause in caution
    mended = run(faulty | (remedy if "sample" in remedy else {"methods": {"m": faulty["methods"]["m"] | remedy}}))
    assert mended.cautions.empty and cell(mended, "coverage").value > 92


def test_intervals_that_fail_in_some_of_a_few_populations_are_marked(run):
    base = simple({"impute": "mean", "variance": "auto"}, y="10 + mean(normal(sd=60)) * x + normal()", score="x")
    result = run(base, populations=3, replicates=300)
    assert cell(result, "coverage").value < 80 and "cover too seldom" in result.cautions.caution.item()


def test_rubins_rules_have_no_caution_after_a_chain_that_has_all_of_the_analysis(run):
    chain = {"impute": "chained", "variables": ["x", "g", "y"], "variance": "rubin"}
    estimands = {
        "share": "mean(y > 22)",
        "domain": "mean(y, where=g == 'a')",
        "slope": {"model": "y ~ x + g", "term": "x"},
    }
    base = study(replicates=10, sample={"design": "srswor", "size": 300}, estimands=estimands, methods={"m": chain})
    base["population"]["size"] = 30_000
    assert run(base).cautions.empty


def test_a_mean_that_follows_a_few_large_clusters_names_them(run):
    base = simple(
        {"impute": "full", "variance": "auto"}, y="10 + sin(1234.567 * (k + 1)**2) + 0.3 * normal()", **CLUSTERS
    )
    base["population"]["variables"]["k"] = "where(row() < 12_000, row() // 120, row() // 8)"
    assert "Likely cause: One unit or cluster dominates" in run(base).cautions.caution.item()


def test_a_domain_without_respondents_is_no_rare_outcome(run):
    base = simple(REGRESSION | {"variance": "auto"}, estimand="mean(y, where=k % 2 == 0)", replicates=20)
    assert run(base | {"response": {"y": {"probability": "k % 2 == 1"}}}).cautions.empty


@pytest.mark.parametrize("clusters", [[], ["k"]])
def test_on_a_real_sample_a_unit_or_cluster_that_dominates_gets_a_caution(clusters):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": rng.gamma(4, size=200), "k": np.arange(200) // 5, "w": 30.0})

    def texts():
        remarks = real(data, {"impute": "full", "variance": "auto"}, clusters=clusters).remarks()
        return remarks["remark text"][remarks["remark kind"] == "caution"].tolist()

    assert texts() == []
    data.loc[: 4 * len(clusters), "w"] *= 20
    assert ["dominates the variance" in text for text in texts()] == [True]


def test_a_tied_quantile_and_a_calibration_that_one_unit_decides_name_their_causes():
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"y": rng.integers(5, size=200), "x": [90, *rng.uniform(1, 3, 199)], "w": 10.0})
    tied = real(data, {"impute": "full", "variance": "auto"}, "quantile(y, 0.5)")
    calibration = {
        "impute": "calibration",
        "model": "~ x",
        "totals": {"(Intercept)": 2000, "x": 4800},
        "variance": "auto",
    }
    assert tied.remarks()["remark text"].str.contains("very value").any()
    assert real(data, calibration).remarks()["remark text"].str.contains("all but decides").any()
