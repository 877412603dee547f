"""The bundled studies against an independent implementation's means and SDs over regenerated populations."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from simstudy.study.bundled import bundled_studies

INDEPENDENT = pd.read_csv(Path(__file__).parent / "fixtures/independent.csv")


def printed_errors(replicates):
    """Beaumont's SE columns, the Monte Carlo errors of his RBs, on each population and then averaged."""
    groups = replicates.groupby(["method", "population"], observed=True)
    relative = {
        "printed_se_mean": groups.estimate.std() / groups.truth.first(),
        "printed_se_variance": groups.variance.std() / groups.estimate.var(),
    }
    errors = 100 * pd.DataFrame(relative).div(np.sqrt(groups.size()), axis=0)
    return errors.groupby("method", observed=True).mean().reset_index().melt("method", var_name="measure")


@pytest.mark.parametrize(
    ("name", "cells", "populations", "theirs", "limit", "changes"),
    [
        ("haziza-rao-2006/table2", 28, 40, 40, 4, {}),
        ("haziza-rao-2006/table3", 28, 40, 40, 4, {}),
        ("haziza-rao-2006/table4", 32, 8, 40, 4, {}),
        ("haziza-rao-2006/table5", 6, 6, 40, 4, {}),
        ("chauvet-haziza-2011/table1", 3, 100, 1000, 4, {}),
        ("chauvet-haziza-2011/table2", 15, 8, 30, 4, {}),
        ("chauvet-haziza-2011/table3", 21, 1, 30, 4, {}),
        ("beaumont-2000/table1", 28, 20, 100, 3, {}),
        ("deville-sarndal-1994/section8", 75, 30, 100, 3, {"target": ["variance", "mse"]}),
    ],
)
def test_every_cell_agrees_with_the_independent_implementation(run, name, cells, populations, theirs, limit, changes):
    # The 20 scenarios of section 8 take a fifth of their replicates here, and their own SEs allow for that.
    shortened = name.endswith("section8")
    result = run(name, populations=populations, set=changes, replicates=1000 if shortened else None)
    summary = result.summary
    if name.startswith("beaumont"):
        summary = pd.concat([summary, printed_errors(result.replicates)])
    if "level" in summary:
        both = summary.query("measure == 'coverage'")
        summary = pd.concat([summary, both.assign(measure="both_errors", value=100 - both.value)]).astype(
            {"level": str}
        )
    distances = {}
    for row in INDEPENDENT[INDEPENDENT.study == name].itertuples():
        query = " and ".join("{} == '{}'".format(*pair.split("=")) for pair in row.cell.split())
        ours = summary.query(query)
        error = ours.mcse.item() if shortened else row.sd / np.sqrt(populations)
        distances[row.cell] = abs(ours.value.item() - row.mean) / np.hypot(error, row.sd / np.sqrt(theirs))
    print(f"{name}: the furthest cell is {max(distances.values()):.2f} SE away")  # shown by pytest -s
    assert len(distances) == cells
    assert {cell: distance for cell, distance in distances.items() if not distance < limit} == {}


def test_deville_sarndal_is_unbiased_over_redrawn_populations(run):
    changes = {"model": "ratio", "response": ["uniform", "x-down"]}
    result = run("deville-sarndal-1994/section8-redrawn", set=changes, replicates=20000)
    cells = result.summary.query("measure == 'variance_rb' and variance_estimator == 'deville_sarndal'")
    assert (cells.value.abs() < 3 * cells.mcse).all()
    assert result.replicates.truth.nunique() == 20000


def test_known_probabilities_remove_the_bias_on_real_wages(run):
    bias = run("examples/slid-wages", replicates=100).summary.query("measure == 'rb'").set_index("method").value
    assert bias["uniform"] < -5 and abs(bias["known"]) < 1


def test_the_examples_show_what_they_are_there_for(run):
    every = run("examples/all-methods", replicates=100, set={"rate": 0.6, "mechanism": "on-x"}).summary
    bias = every.query("measure == 'rb'").groupby("method").value.mean()
    # The robust iteration of "calibrated" takes response to depend on y, which here it does not.
    assert set(bias[bias.abs() > 1].index) <= {"respondents", "mean", "ratio", "calibrated"} and bias["respondents"] > 3
    assert (
        run("examples/plug-in", replicates=200).compare("huber", "regression").query("measure == 'mse'").upper.item()
        < 0
    )
    forest = run("examples/random-forest", replicates=10, set={"shape": "curved"})
    assert forest.summary.query("measure == 're' and method == 'forest'").value.item() < 0.5


def test_beresewicz_quantiles_and_totals_each_remove_a_bias_that_the_other_leaves(run):
    summary = run("beresewicz-2023/table4-1", set={"runs": 20}).summary
    bias = 100 * summary.query("measure == 'bias'").set_index(["estimand", "method"]).value
    mean, quartile = bias["mean_y3"], bias["q25_y3"]
    assert (summary.failures == 0).all()
    assert mean["Naive"] == pytest.approx(93.48, rel=0.05)
    assert mean[["IPW", "CAL", "QCAL2", "EL", "QEL2"]].abs().max() < 1.5
    # Methods share their samples, so 20 replicates are enough for the printed differences between them.
    assert mean["QCAL1"] - mean["QCAL2"] == pytest.approx(4.24 - 0.03, abs=1)
    assert mean["QEL1"] - mean["QEL2"] == pytest.approx(4.16 + 0.06, abs=1)
    assert quartile["CAL"] - quartile["QCAL2"] == pytest.approx(9.35 - 3.31, abs=2)
    assert quartile["CAL"] - quartile["EL"] == pytest.approx(9.35 - 1.86, abs=2)
    assert quartile["CAL"] - quartile["IPW"] == pytest.approx(9.35 + 0.17, abs=2)


@pytest.mark.parametrize(("name", "tolerance"), [("continuous", 1e-6), ("binary", 0.05)])
def test_park_and_kims_written_jackknife_is_the_one_that_refits(run, name, tolerance):
    study = tomllib.loads(bundled_studies()[f"park-kim-2019/{name}"].read_text(encoding="utf-8"))
    del study["published"]
    written = study["methods"]["imp"]
    study["methods"] = {"written": written, "refitted": {"pipeline": written["pipeline"][:4], "variance": "jackknife"}}
    replicates = run(study, replicates=2, set={"model": "Linear"}).replicates
    ours, refitted = (replicates[replicates.method == method].variance.to_numpy() for method in study["methods"])
    assert len(ours) == 6 and ours == pytest.approx(refitted, rel=tolerance)


def test_west_and_littles_proxy_removes_only_part_of_the_bias(run):
    summary = run("west-little-2013/table2", set={"runs": 40, "rho": 0.9, "slope": 2}).summary
    bias = summary.query("measure == 'rb' and estimand == 'mu2'").set_index("method")
    printed = pd.Series({"MI": 6.98, "GW": 7.36, "CC": 29.04})
    assert ((bias.value - printed).abs() < 4 * bias.mcse).all()


def test_only_the_offices_whole_treatment_removes_the_bias_of_both_stages(run):
    summary = run("examples/office", replicates=60).summary.query("estimand == 'mean'")
    bias, coverage = (summary[summary.measure == name].set_index("method").value for name in ("rb", "coverage"))
    assert bias["respondents"] < -9 and -8 < bias["raking"] < -4 and abs(bias["office"]) < 1.5
    assert coverage["office"] > 85 and coverage["raking"] < 60
