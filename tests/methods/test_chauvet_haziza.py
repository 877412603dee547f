"""Unequal weights, two covariates and unequal error variances, because the paper's own setting hides faults."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import twins
from support import applied, real, study

from simstudy import InputError
from simstudy.kernels import cube
from simstudy.methods.completed import Completed
from simstudy.methods.models import joint_residuals

JOINT = {"impute": "joint_regression", "model": ["x ~ s + t", "y ~ s + t"], "model_variance": ["s", "1 + t"]}
RHO = "correlation(x, y)"


def two_items(n=300):
    rng = np.random.default_rng(4)
    s, t, e = rng.gamma(6, 0.5, n), rng.uniform(0, 3, n), rng.normal(size=(2, n))
    x, y = 2 + s - t + np.sqrt(s) * 1.5 * e[0], 9 + 2 * t + np.sqrt(1 + t) * (1.6 * e[0] + 2.5 * e[1])
    x[rng.random(n) < 0.35], y[rng.random(n) < 0.3] = np.nan, np.nan
    return pd.DataFrame({"x": x, "y": y, "s": s, "t": t, "w": rng.uniform(5, 15, n)})


DATA = two_items()
X, Y, S, T, W = DATA.to_numpy().T
Z = np.c_[np.ones(300), S, T]
EXPECTED = twins.expected_totals(X, Y, Z, S, 1 + T, W)


def repeated(method, count=1500):
    sample = real(DATA, method, RHO)
    done = sample.study.scenarios[0].procedures[0].complete(sample.sample.reweighted(0, np.ones((count, 300))))
    x, y = done.columns["x"], done.columns["y"]
    assert (x == X)[:, ~np.isnan(X)].all() and (y == Y)[:, ~np.isnan(Y)].all()
    return x, y, np.array([x, y, x * x, y * y, x * y]) @ W


@pytest.mark.parametrize(("options", "left"), [({}, 1.01), ({"cubes": "pooled"}, 0.1), ({"cubes": "separate"}, 0.3)])
def test_totals_average_to_20_to_22_and_balancing_removes_their_variance(options, left):
    totals = repeated(JOINT | options | {"residuals": "balanced" if options else "random"})[2]
    assert (np.abs(totals.mean(axis=1) - EXPECTED) < 4 * totals.std(axis=1) / np.sqrt(1500)).all()
    independent = twins.correlation(repeated(JOINT)[2], W.sum())
    assert twins.correlation(totals, W.sum()).var() < left * independent.var()


def test_the_five_totals_are_exact_at_the_end_of_the_flight(monkeypatch):
    original, ends = cube.balanced_donors, []

    def watched(pools, loadings, donor_pools, weights, features, rng):
        result = original(pools, loadings, donor_pools, weights, features, rng)
        ends.append((result[1], np.einsum("iqf,if->q", loadings, features[result[0]])))
        return result

    monkeypatch.setattr(cube, "balanced_donors", watched)
    monkeypatch.setattr(joint_residuals, "donors_by_cubes", cube.donors_by_cubes.py_func)
    totals = repeated(JOINT | {"residuals": "balanced"}, 1)[2][:, 0]
    # Undo the landing's change in the balancing totals, which are centred at the expected means.
    xy, xx, yy, x, y = ends[0][0] - ends[0][1]
    a, b = EXPECTED[:2] / W.sum()
    np.testing.assert_allclose(
        totals + [x, y, xx + 2 * a * x, yy + 2 * b * y, xy + a * y + b * x], EXPECTED, rtol=1e-10
    )


def test_bootstrap_replicates_equal_a_direct_refit():
    sample, factors = real(DATA, JOINT, RHO), np.random.default_rng(0).gamma(2, 0.5, (3, 300))
    procedure = sample.study.scenarios[0].procedures[0]
    rho = procedure.estimands["e"]
    found = Completed(procedure.method.expected, "m", sample.sample.reweighted(0, factors), [rho]).estimate(rho)[0]
    direct = [twins.correlation(twins.expected_totals(X, Y, Z, S, 1 + T, w), w.sum()) for w in W * factors]
    np.testing.assert_allclose(found, direct, rtol=1e-10)


@pytest.mark.parametrize("method", [{"impute": "hot_deck"}, {"impute": "regression", "model": JOINT["model"]}])
def test_single_item_balancing_keeps_the_mean_and_removes_the_variance(method):
    random, balanced = (repeated(method | {"residuals": kind})[2][0] for kind in ("random", "balanced"))
    assert abs(balanced.mean() - random.mean()) < 4 * random.std() / np.sqrt(1500)
    assert balanced.var() < 0.1 * random.var()


def test_a_common_donor_gives_an_observed_pair():
    pairs, both = set(zip(X, Y, strict=True)), np.isnan(X) & np.isnan(Y)
    for donors, together in [("common", True), ("hybrid", True), ("marginal", False)]:
        x, y, _ = repeated({"impute": "hot_deck", "donors": donors}, 1)
        assert (set(zip(x[0, both], y[0, both], strict=True)) <= pairs) == together


def test_the_linearised_correlation_agrees_with_the_jackknife():
    first, second = (
        real(DATA.dropna(), {"impute": "full", "variance": ["naive", "jackknife"]}, RHO).estimates().variance
    )
    assert first == pytest.approx(second, rel=0.08)


def test_degenerate_samples_give_a_failure_or_the_right_result():
    balanced, complete = JOINT | {"residuals": "balanced"}, DATA.dropna()
    few = pd.concat([DATA[DATA.isna().any(axis=1)], complete.head(3)])
    assert "too few units" in applied(few, balanced, RHO).error
    assert applied(complete, balanced, RHO).estimate == applied(complete, {"impute": "full"}, RHO).estimate
    for data in (DATA[DATA.x.notna()], DATA[DATA.x.notna() == DATA.y.notna()]):
        x, y, s, t, w = data.to_numpy().T
        expected = twins.correlation(twins.expected_totals(x, y, np.c_[s**0, s, t], s, 1 + t, w), w.sum())
        assert applied(data, balanced, RHO).estimate == pytest.approx(expected, abs=0.03)
    line = DATA.assign(y=2 * DATA.x)
    assert applied(line, balanced | {"model_variance": "s"}, RHO).estimate == pytest.approx(1)
    with pytest.raises(InputError, match="leave out the variance of the random residuals"):
        applied(DATA, JOINT | {"variance": {"estimator": "bootstrap", "interval": "percentile"}}, RHO)


def test_a_sample_of_5000_stores_no_table_of_cells():
    sample = real(two_items(5000), JOINT | {"residuals": "balanced"}, RHO)
    tracemalloc.start()
    row = sample.estimates().iloc[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert row.error == "" and peak < 100e6


def test_response_patterns_have_their_probabilities(run):
    patterns = {"items": ["x", "y"], "probabilities": {"rr": 0.5, "rm": 0.3, "mr": 0.0, "mm": 0.2}}
    estimands = {"x": "total(x)", "y": "total(y)", "pairs": "ratio(y, one)"}
    base = study(response={}, response_patterns=patterns, estimands=estimands, methods={"m": {"impute": "none"}})
    base["population"]["variables"]["one"] = "1"
    result = run(base, replicates=2000)
    assert result.diagnostics.diagnostic_mean.tolist() == pytest.approx([0.8, 0.5], abs=0.006)
    assert result.summary.query("measure == 'rb'").value.tolist() == pytest.approx([-20, -50, 0], abs=0.8)


def test_the_true_variance_can_come_from_an_independent_run(run):
    base = study(methods={"m": {"impute": "full", "variance": "naive"}})
    own, independent = run(base), run(base | {"reference_replicates": 30_000})
    assert own.replicates.equals(independent.replicates)
    rough, sharp = (result.summary.query("measure == 'variance_rb'").iloc[0] for result in (own, independent))
    assert sharp.mcse < rough.mcse / 3 and abs(sharp.value) < 3 * sharp.mcse
