"""Power, the median length of intervals, and Rubin's lambda."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from support import cell, study

import simstudy
from simstudy import InputError
from simstudy.analysis import medians
from simstudy.checking.baseline import moved_cells
from simstudy.checking.quantity import Quantity
from simstudy.runner.plan import make_plan

NEW = ["power", "median_length", "lambda"]
RUBIN = {"estimator": "rubin", "components": True}
METHODS = {"mi": {"impute": "regression", "model": "y ~ x", "imputations": 3, "variance": RUBIN}}
PLAIN = {"methods": METHODS, "estimands": {"mean": "mean(y)"}}
ASKING = PLAIN | {"tables": {"t": {"measures": [*NEW, "100*lambda"]}}, "null": 20.5}


def by_replicate(result, null):
    rows = result.replicates.set_index(["variance_estimator", "population", "replicate"]).sort_index()
    whole = rows.loc["rubin"]
    return pd.DataFrame(
        {
            "power": 100.0 * ((whole.lower > null) | (whole.upper < null)),
            "median_length": whole.upper - whole.lower,
            "lambda": rows.loc["rubin:imputation"].variance / whole.variance,
        }
    )


def measured(rows):
    return rows.agg({"power": "mean", "median_length": "median", "lambda": "mean"})


def test_they_are_those_of_the_replicates_and_their_errors_are_their_spread_over_small_studies(run):
    result = run(study(**ASKING, replicates=6000))
    rows = by_replicate(result, 20.5)
    small_studies = measured(rows.groupby(np.arange(6000) // 50))
    for name in NEW:
        found = cell(result, name)
        assert found.value == pytest.approx(measured(rows)[name], rel=1e-6)
        assert found.mcse == pytest.approx(small_studies[name].sem(), rel=0.25)
    assert 10 < cell(result, "power").value < 90
    assert f"{100 * cell(result, 'lambda').value:.1f}" in result.table(digits=1)
    assert Quantity("lambda(method='mi') < fmi", {}, result.summary).evaluate(result.summary[["value"]].to_numpy()) == 1


def test_they_are_averaged_over_populations(run):
    result = run(study(**ASKING, replicates=20, populations=4))
    each = measured(by_replicate(result, 20.5).groupby("population"))
    assert [cell(result, name).value for name in NEW] == pytest.approx(each.mean().tolist(), rel=1e-6)
    assert cell(result, "median_length").mcse == pytest.approx(each.median_length.sem())


def test_a_study_that_does_not_ask_has_no_such_rows_and_a_table_takes_them_from_its_replicates(run):
    result = run(study(**PLAIN, replicates=30))
    assert set(NEW) & set(result.summary.measure) == {"lambda"}
    assert "nulls" not in json.loads((result.folder / "manifest.json").read_text())
    table = pd.read_csv(io.StringIO(result.table("csv", measures=NEW)))
    assert table.value.tolist() == pytest.approx(measured(by_replicate(result, 0)).tolist(), rel=1e-6)
    assert "Median length" in result.table(measures=NEW)
    older = result.summary[result.summary.measure != "lambda"]
    assert set(moved_cells(older, result.summary, 0.02).verdict) == {"same"}


def test_a_label_gives_its_null_value_to_the_levels_that_have_none(run):
    estimands = {"mean": "mean(y, by=g)", "other": "mean(y - 21)"}
    null = {"mean": "$theta", "mean[b]": 25}
    result = run(study(methods=METHODS, estimands=estimands, null=null, factors={"theta": [19, 21]}, replicates=40))
    rows = result.replicates.query("variance_estimator == 'rubin'")
    for (theta, label), own in rows.groupby(["theta", "estimand"], observed=True):
        value = {"mean[b]": 25, "other": 0}.get(label, theta)
        expected = 100 * ((own.lower > value) | (own.upper < value)).mean()
        assert cell(result, "power", theta=theta, estimand=label).value == pytest.approx(expected)
    assert result.table("csv", measures=["power"]) == result.table("csv", measures=["power"], reference="mi")


@pytest.mark.parametrize(
    ("null", "words"), [({"men": 1}, 'Did you mean "mean"'), ("half", "expected a number"), (np.nan, "a number")]
)
def test_a_wrong_null_value_is_refused(null, words):
    with pytest.raises(InputError, match=words):
        make_plan(study(**PLAIN, null=null))


def test_summarise_takes_a_number_or_a_column_as_the_null_value(command, tmp_path):
    data = pd.DataFrame({"low": [0, 1, 2, np.nan, 0, 4], "high": [1, 3, 9, 5, 2, 5], "k": list("aaaabb")})
    data = data.assign(b=data.high, h0=[1, 1, 1, 1, 7, 7])
    columns = {"estimate": "b", "truth": 1, "lower": "low", "upper": "high"}
    result = simstudy.summarise(data, **columns, by="k", null="h0")
    assert [cell(result, "power", k=k).value for k in "ab"] == pytest.approx([100 / 3, 100])
    assert (cell(result, "median_length", k="a").value, cell(result, "power", k="a").failures) == (2, 1)
    with pytest.raises(InputError, match="differs between replicates"):
        simstudy.summarise(data, **columns, null="h0")
    data.to_csv(tmp_path / "e.csv", index=False)
    flags = "--estimate b --truth 1 --lower low --upper high --null 4.5 --measures power --format csv"
    assert pd.read_csv(io.StringIO(command(f"summarise {tmp_path / 'e.csv'} {flags}")[1])).value.tolist() == [60]


def test_the_median_of_lengths_that_drift_is_exact(monkeypatch):
    monkeypatch.setattr(medians, "HELD_VALUES", 5000)
    data = pd.DataFrame({"low": 0.0, "high": np.arange(140_001.0)})
    result = simstudy.summarise(data, estimate="low", truth=1, lower="low", upper="high")
    assert cell(result, "median_length").value == 70_000
