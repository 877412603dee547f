"""Medians, the measures that only some cells have, and what tables derive from measures."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support import cell, study

import simstudy
from simstudy import InputError
from simstudy.analysis import medians
from simstudy.analysis.pooling import lost_a_population, pool
from simstudy.analysis.summary import Summary
from simstudy.engine.group import Group

RUBIN = {"estimator": "rubin", "within": "model_based", "components": True}
SPARSE = {"sample": {"design": "srswor", "size": 5}, "response": {"y": {"mechanism": "uniform", "rate": 0.1}}}


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, size: rng.standard_cauchy(size),
        lambda rng, size: rng.integers(-1, 3, size) * 1.0,
        lambda rng, size: np.zeros(size),
        lambda rng, size: np.where(rng.random(size) < 0.3, np.nan, rng.normal(size=size).round(2)),
    ],
)
@pytest.mark.parametrize("count", [1, 2, 999, 200_003])
@pytest.mark.parametrize("size", [200, 1000])
def test_medians_are_exact_in_one_pass_and_keep_few_values(monkeypatch, draw, count, size):
    monkeypatch.setattr(medians, "HELD_VALUES", 5000)
    rng = np.random.default_rng(1)
    errors = draw(rng, (4, count))
    errors[2, rng.random(count) < 0.999] = errors[3] = np.nan
    running = medians.Medians()
    for start in range(0, count, size):
        running.add(medians.for_medians(errors[:, start : start + size]))
    assert_exact(running.measures(np.arange(4), pytest.fail), errors)
    assert sum(part.kept.shape[1] for part in running._parts) < 40 * np.sqrt(count)


def assert_exact(measured, errors):
    for name, values in [("median_error", errors), ("median_absolute_error", np.abs(errors))]:
        np.testing.assert_array_equal(measured[name].value, pd.DataFrame(values).median(axis=1))
        for row, count, error in zip(values, measured[name].count, measured[name].error, strict=True):
            ordered = np.sort(row[~np.isnan(row)])
            n, c = len(ordered), max(round((len(ordered) + 1) / 2 - 0.979982 * len(ordered) ** 0.5), 1)
            expected = (ordered[-c] - ordered[c - 1]) * n**0.5 / (2 * (n + 1 - 2 * c)) if n > 1 else np.nan
            assert count == n and error == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("tasks", [8, 40])
def test_the_medians_of_values_that_drift_are_exact(monkeypatch, tasks):
    monkeypatch.setattr(medians, "HELD_VALUES", 5000)
    rng = np.random.default_rng(2)
    errors = (rng.normal(size=(200, 8000)) + np.linspace(-1, 1, 200)[:, None] * np.linspace(0, 2, 8000)).round(2)
    errors[rng.random(errors.shape) < 0.1] = np.nan
    running = medians.Medians()
    for part in np.split(errors, tasks, axis=1):
        running.add(medians.for_medians(part))
    assert_exact(running.measures(np.arange(200), lambda: np.split(errors, tasks, axis=1)), errors)


def test_a_runs_medians_are_those_of_its_rows_though_workers_send_only_the_middle(run):
    result = run(study(methods={name: {"impute": name} for name in ("full", "mean")}, replicates=40_000))
    for method, errors in result.replicates.eval("estimate - truth").groupby(result.replicates.method, observed=True):
        assert cell(result, "median_error", method=method).value == errors.median()
        assert cell(result, "median_absolute_error", method=method).value == errors.abs().median()
    assert len(list((result.folder / "replicates").iterdir())) > 1


def test_a_median_of_a_sorted_file_is_exact(monkeypatch):
    monkeypatch.setattr(medians, "HELD_VALUES", 5000)
    table = pd.DataFrame({"method": "m", "estimate": np.linspace(0, 1, 300_001) ** 2, "truth": 0.0})
    result = simstudy.summarise(table, estimate="estimate", truth="truth", method="method")
    assert cell(result, "median_error").value == 0.25


def test_errors_that_are_not_sent_are_read_once_though_they_drift(monkeypatch):
    monkeypatch.setattr(Summary, "_stored", lambda self, series: pytest.fail("they were read again"))
    table = pd.DataFrame({"method": "m", "estimate": np.linspace(0, 1, 300_001), "truth": 0.0})
    result = simstudy.summarise(table, estimate="estimate", truth="truth", method="method")
    assert cell(result, "median_error").value == 0.5
    assert "0.5" in result.table(reference="m", measures=["median_error"])


def test_the_error_of_a_median_is_its_spread_over_runs():
    running = medians.Medians()
    running.add(np.random.default_rng(0).standard_t(3, (3000, 200)))
    for measured in running.measures(np.arange(3000), pytest.fail).values():
        assert measured.error.mean() == pytest.approx(measured.value.std(), rel=0.06)


def test_the_error_of_a_mean_of_many_small_medians_is_its_spread_under_heavy_tails():
    rng, populations = np.random.default_rng(0), []
    for _ in range(100):
        running = medians.Medians()
        running.add(rng.lognormal(0, 1.5, (2000, 7)))
        populations.append(running.measures(np.arange(2000), pytest.fail))
    for measured in pool(populations).values():
        assert measured.error.mean() == pytest.approx(measured.value.std(), rel=0.06)


@pytest.mark.parametrize("replicates", [2, 200])
def test_a_table_says_why_a_mean_over_populations_is_undefined(run, replicates):
    result = run(study(**SPARSE, methods={"m": {"impute": "mean"}}, populations=30, replicates=replicates))
    found = cell(result, "bias")
    assert found.replicates and found.failures
    assert np.isnan(found.value) == ("mean over populations is undefined" in result.table()) == (replicates == 2)


def test_a_partial_run_says_so_too_though_few_replicates_have_failed(run, monkeypatch):
    layout = Group.layout
    monkeypatch.setattr(Group, "layout", lambda self, task_size: layout(self, 2))
    whole = run(study(**SPARSE, methods={"m": {"impute": "mean"}}, populations=6, replicates=20))
    assert "mean over populations" not in whole.table()
    for file in whole.folder.glob("replicates/*"):
        if not file.name.endswith("-2.parquet"):
            file.unlink()
    manifest = whole.folder / "manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"state": "running"}))
    partial = simstudy.load(whole.folder)
    found = cell(partial, "se")
    assert np.isnan(found.value) and found.replicates + found.failures == 12
    assert "mean over populations is undefined" in partial.table()


@pytest.mark.parametrize(("undefined", "lost"), [(["se"], True), (["coverage"], True), (["se", "mse"], False)])
def test_one_replicate_or_no_interval_loses_a_population_and_overflow_does_not(undefined, lost):
    assert lost_a_population(pd.DataFrame({"measure": undefined, "value": np.nan, "replicates": 9})) == lost


def test_fmi_df_and_weight_cv_follow_from_the_replicates(run):
    methods = {
        "several": {"impute": "regression", "model": "y ~ x", "imputations": 4, "variance": [RUBIN, "naive"]},
        "weighted": {"impute": "propensity_weighting", "response_model": ["g"]},
    }
    result = run(study(methods=methods, replicates=12))
    variances = result.replicates.pivot_table("variance", "replicate", "variance_estimator")
    riv = variances["rubin:imputation"] / variances["rubin:sampling"]
    lost = riv / (1 + riv)
    df = 1 / (lost**2 / 3 + 1 / (60 / 62 * 59 * (1 - lost)))
    for measure, values in [("riv", riv), ("df", df), ("fmi", (riv + 2 / (df + 3)) / (1 + riv))]:
        found = cell(result, measure)
        assert [found.value, found.mcse] == pytest.approx([values.mean(), values.sem()], rel=1e-5)
    cvs = []
    for replicate in range(1, 13):
        sample = result.replay(replicate, where={"method": "weighted"})[1]
        weights = (1 / sample.y.notna().groupby(sample.g).transform("mean"))[sample.y.notna()]
        cvs.append(100 * weights.std() / weights.mean())
    assert cell(result, "weight_cv").value == pytest.approx(np.mean(cvs), rel=1e-5)
    errors = result.replicates.query("method == 'weighted'").eval("estimate - truth")
    assert cell(result, "median_absolute_error", method="weighted").value == errors.abs().median()


def test_a_baseline_without_the_later_measures_passes_and_one_with_them_holds_them(tmp_path, run, client):
    summary = run(study(replicates=20)).summary
    summary[~summary.measure.str.startswith("median")].to_csv(tmp_path / "study.csv", index=False)
    assert simstudy.check(study(replicates=20), baseline=tmp_path, client=client)
    summary.assign(value=summary.value * np.where(summary.measure == "median_error", 2, 1)).to_csv(
        tmp_path / "study.csv", index=False
    )
    assert not simstudy.check(study(replicates=20), baseline=tmp_path, client=client)


def test_a_tables_measure_may_be_an_expression(run):
    methods = {name: {"impute": name, "variance": "naive"} for name in ("full", "mean")}
    result = run(study(methods=methods, tables={"t": {"measures": ["100*re", "se_mean / se"], "digits": 1}}))
    rows = pd.read_csv(io.StringIO(result.table("csv", measures=["100*re", "se_mean / se"]))).query("method == 'mean'")
    re, estimated, true = (cell(result, name, method="mean") for name in ("re", "se_mean", "se"))
    assert rows.value.tolist() == pytest.approx([100 * re.value, estimated.value / true.value])
    assert rows.mcse.iloc[0] == pytest.approx(100 * re.mcse)
    assert f"{100 * re.value:.1f}" in result.table() and "upper bound" in result.table()
    for text, words in [("100*rE", 'Did you mean "re"'), ("2 + 2", "must be a measure"), ("fmi", "rubin")]:
        with pytest.raises(InputError, match=words):
            result.table(measures=[text])
        with pytest.raises(InputError, match=words):
            run(study(tables={"t": {"measures": [text]}}, methods=methods))


def test_a_table_gives_a_methods_quantiles_over_the_scenarios_that_it_does_not_place(run):
    table = {"rows": ["n", "method"], "measures": ["abs(rb)"], "quantiles": [0, 0.25, 1], "digits": 3}
    base = study(factors={"n": [30, 60], "slope": [-0.3, 0, 0.1, 0.4]}, methods={"mean": {"impute": "mean"}})
    base["sample"]["size"], base["response"]["y"]["score"] = "$n", "$slope * x"
    result = run(base | {"tables": {"t": table}})
    lines = result.table(mcse=False).splitlines()
    for n, rows in pd.DataFrame(json.loads(result.table("json", measures=["rb"]))).groupby("n"):
        expected = [f"{value:.3f}" for value in rows.value.abs().quantile(table["quantiles"])]
        assert [str(n), "mean", *expected] in [line.split() for line in lines]
    assert "over 4 scenarios" in " ".join(lines) and lines[3].split()[-3:] == ["Min", "25%", "Max"]
