"""What `corrected` allows for: leverage by cluster, errors that go together in a cluster, and a fitted score."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.linalg import fractional_matrix_power
from support import applied, cell, study

CORRECTED = {"estimator": "linearised", "corrected": True}
EFFECT = "sqrt(2) * sin(mean(uniform(low=0, high=1000000)) * (k + 1)**2)"  # of cluster k, with variance 1


def clustered(seed, clusters=24, strata=1):
    rng = np.random.default_rng(seed)
    k = np.repeat(np.arange(clusters), rng.integers(2, 9, clusters))
    z, x = rng.normal(size=clusters)[k], rng.normal(size=len(k))
    y = 5 + z + x + rng.normal(size=clusters)[k] + rng.normal(size=len(k))
    return pd.DataFrame({"k": k, "h": k % strata, "z": z, "x": x, "y": y, "w": rng.uniform(5, 9, len(k))})


def between_clusters(totals, strata):
    return sum(len(own) * own.var(ddof=1) for _, own in pd.Series(totals).groupby(strata))


@pytest.mark.parametrize(("seed", "strata"), [(0, 1), (1, 3), (2, 4)])
def test_a_calibrations_residuals_are_raised_by_each_clusters_hat_matrix(seed, strata):
    data = clustered(seed, 36, strata)
    x, w, y = np.c_[np.ones(len(data)), data.z, data.x], data.w.to_numpy(), data.y.to_numpy()
    known = x.T @ w * [1.02, 0.5, 0.7]
    inverse = np.linalg.inv(x.T @ (x * w[:, None]))
    final, e = w * (1 + x @ inverse @ (known - x.T @ w)), y - x @ inverse @ x.T @ (w * y)
    members = [data.k.to_numpy() == k for k in range(36)]
    of_cluster, stratum = np.array([x[m].T @ final[m] for m in members]), np.arange(36) % strata
    matrices, totals = np.array([x[m].T @ (x[m] * w[m, None]) for m in members]), []
    for k, m in enumerate(members):
        others = (stratum == stratum[k]) & (np.arange(36) != k)
        hat = inverse @ (matrices[k] - matrices[others].mean(axis=0))
        gain = np.linalg.solve(hat, fractional_matrix_power(np.eye(3) - hat, -0.5).real - np.eye(3))
        totals.append(
            final[m] @ e[m] + (w * e)[m] @ x[m] @ gain @ inverse @ (of_cluster[k] - of_cluster[others].mean(0))
        )
    totals_given = dict(zip(["(Intercept)", "z", "x"], known.tolist(), strict=True))
    method = {"impute": "calibration", "model": "~ z + x", "totals": totals_given}
    found, plain = (
        applied(data, method | {"variance": own}, clusters=["k"], strata="h") for own in (CORRECTED, "linearised")
    )
    # The product stops its series at the fourth power.
    assert (
        found.variance == pytest.approx(between_clusters(totals, stratum), rel=0.001)
        and found.variance > 1.02 * plain.variance
    )


def test_terms_for_the_strata_add_no_leverage_to_what_the_design_allows_for():
    data = clustered(3, strata=12).groupby("k").head(2).assign(w=10.0)
    method = {"impute": "calibration", "model": "~ C(h)", "totals": {"h": {str(h): 50 for h in range(12)}}}
    found, plain = (
        applied(data, method | {"variance": own}, clusters=["k"], strata="h") for own in (CORRECTED, "linearised")
    )
    assert found.variance == pytest.approx(plain.variance)


def test_a_domain_of_equal_clusters_has_the_variance_of_their_means():
    data = clustered(4, 200).groupby("k").head(2).assign(w=10.0)
    found = applied(data, {"impute": "full", "variance": CORRECTED}, "mean(y, where=k < 5)", clusters=["k"])
    assert found.variance**0.5 == pytest.approx(data[data.k < 5].groupby("k").y.mean().sem(), rel=0.002)


@pytest.mark.parametrize("alike", [0, 1.5])
@pytest.mark.parametrize(
    "sample",
    [
        {"design": "cluster", "clusters": "k", "size": 40},
        {"design": "two_stage", "clusters": "k", "size": 50, "within": 4},
        {"design": "census"},
    ],
    ids=lambda sample: sample["design"],
)
def test_auto_is_right_at_large_fractions_whether_or_not_a_clusters_units_respond_alike(run, sample, alike):
    variables = {
        "k": "row() // 10",
        "u": EFFECT,
        "v": EFFECT,
        "x": "normal()",
        "y": "10 + x + 0.7 * u + 0.7 * normal()",
    }
    census = sample["design"] == "census"  # Redrawing is slow under a design with clusters.
    methods = {
        "regression": {"impute": "regression", "model": "y ~ x"},
        "weighting": {"impute": "propensity_weighting", "response_model": "~ x"},
        "none": {"impute": "none"},
    }
    result = run(
        study(
            variance_target="mse",
            population={"size": 500, "variables": variables, "redraw": census},
            sample=sample,
            **({"replicates": 3000} if census else {"replicates": 8, "populations": 100}),
            response={"y": {"mechanism": "logistic", "score": f"{alike} * v", "rate": 0.6}},
            estimands={"mean": "mean(y)"},
            methods={label: method | {"variance": "auto"} for label, method in methods.items()},
        )
    )
    for label in methods:
        rb, coverage = (cell(result, measure, method=label) for measure in ("variance_rb", "coverage"))
        assert abs(rb.value) < 5 + 3 * rb.mcse < 25 and coverage.value > 91


CLASSES = {"score": "prediction", "model": "~ x + g", "count": 8, "by": "quantiles"}


@pytest.mark.parametrize("x", ["gamma(shape=4, scale=0.5)", "floor(uniform(low=0, high=4))"])
@pytest.mark.parametrize(
    "method", [{"impute": "pmm", "model": "y ~ x + g"}, {"impute": "hot_deck", "classes": CLASSES}]
)
def test_auto_allows_for_the_fitted_prediction_that_donors_follow(run, method, x):
    variables = {"x": x, "g": "bernoulli(p=0.3)", "y": "4 + x + 0.2 * g + normal()"}
    estimands = {
        "domain": "mean(y, where=g == 1)",
        "share": "mean(y > 6, where=g == 1)",
        "slope": {"model": "y ~ x + g", "term": "g"},
    }
    base = study(replicates=400, reference_replicates=4000, population={"size": 50_000, "variables": variables})
    base |= {"sample": {"design": "srswor", "size": 200}, "response": {"y": {"probability": "0.6"}}}
    result = run(base | {"estimands": estimands, "methods": {"m": method | {"variance": ["auto", "linearised"]}}})
    rb = result.summary.query("measure == 'variance_rb'").set_index(["variance_estimator", "estimand"]).value
    assert rb["auto"].abs().max() < 15
    assert "floor" in x or rb["linearised", "slope"] < -35


@pytest.mark.parametrize("scope", [{}, {"y": "g != 'c'"}])
def test_independent_units_are_calibrated_to_the_generators_totals_where_the_truth_is_stated(run, scope):
    variables = {"x": "exponential(mean=2)", "g": "categorical(levels=['a', 'b', 'c'])", "y": "3 * x + normal(sd=0.3)"}
    lines = [
        "b = mean(y, where=observed(y)) / mean(x, where=observed(y))",
        "y = b * population_total(x) / population_size() + 0 * x",
    ]
    methods = {
        "calibrated": {"impute": "calibration", "model": "~ x + g", "totals": "population"},
        "written": {"pipeline": lines},
    }
    base = study(population={"size": 500, "variables": variables}, sample={"design": "iid", "size": 200}, scope=scope)
    base |= {"response": {"y": {"probability": "0.7"}}, "estimands": {"mean": "mean(y)"}, "methods": methods}
    result = run(base | {"truth": {"mean": 6}})
    # The totals of 500 units would leave a bias of about ten SEs.
    for label in methods:
        assert abs(cell(result, "bias", method=label).value) < 0.5 * cell(result, "se", method=label).value, label


def test_a_coefficient_beside_terms_for_strata_of_two_has_the_variance_of_the_paired_differences():
    data = clustered(5, 60, strata=30).groupby("k").head(2).assign(w=10.0)
    means = data.groupby(["h", "k"])[["z", "y"]].mean()
    dz, dy = means.groupby("h").diff().dropna().to_numpy().T
    paired = sm.OLS(dy, dz).fit(cov_type="HC0")
    slope = {"model": "y ~ z + factor(h)", "term": "z"}
    found = applied(data, {"impute": "full", "variance": "auto"}, slope, clusters=["k"], strata="h")
    assert (found.estimate, found.variance) == pytest.approx((paired.params[0], paired.bse[0] ** 2))
