"""The bundled studies against an independent implementation's means and SDs over regenerated populations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

INDEPENDENT = pd.read_csv(Path(__file__).parent / "fixtures/independent.csv")


def with_printed_errors(summary, replicates):
    """Beaumont's SE columns, which follow from RB and RRMSE."""
    wide = summary.pivot(index="method", columns="measure", values="value")
    for target, prefix in [("mean", ""), ("variance", "variance_")]:
        error = np.sqrt((wide[f"{prefix}rrmse"] ** 2 - wide[f"{prefix}rb"] ** 2) / (replicates - 1))
        summary = pd.concat([summary, error.rename("value").reset_index().assign(measure=f"printed_se_{target}")])
    return summary


@pytest.mark.parametrize(
    ("name", "cells", "populations", "theirs", "limit", "changes"),
    [
        ("haziza-rao-2006/table2", 28, 40, 40, 4, {}),
        ("haziza-rao-2006/table3", 28, 40, 40, 4, {}),
        ("haziza-rao-2006/table4", 32, 12, 40, 4, {}),
        ("haziza-rao-2006/table5", 6, 12, 40, 4, {}),
        ("chauvet-haziza-2011/table1", 3, 100, 1000, 4, {}),
        ("chauvet-haziza-2011/table2", 15, 8, 30, 4, {}),
        ("chauvet-haziza-2011/table3", 21, 1, 30, 4, {}),
        ("beaumont-2000/table1", 28, 20, 100, 3, {}),
        ("deville-sarndal-1994/section8", 75, 100, 100, 3, {"target": ["variance", "mse"]}),
    ],
)
def test_every_cell_agrees_with_the_independent_implementation(run, name, cells, populations, theirs, limit, changes):
    summary = run(name, populations=populations, set=changes).summary
    if name.startswith("beaumont"):
        summary = with_printed_errors(summary, 5000)
    if "level" in summary:
        both = summary.query("measure == 'coverage'")
        summary = pd.concat([summary, both.assign(measure="both_errors", value=100 - both.value)]).astype(
            {"level": str}
        )
    distances = {}
    for row in INDEPENDENT[INDEPENDENT.study == name].itertuples():
        query = " and ".join("{} == '{}'".format(*pair.split("=")) for pair in row.cell.split())
        distances[row.cell] = (
            abs(summary.query(query).value.item() - row.mean) / row.sd / np.sqrt(1 / populations + 1 / theirs)
        )
    print(f"{name}: the furthest cell is {max(distances.values()):.2f} SE away")  # shown by pytest -s
    assert len(distances) == cells
    assert {cell: distance for cell, distance in distances.items() if not distance < limit} == {}


def test_imputed_domain_means_are_biased_until_adjusted(run):
    bias = run("haziza-rao-2006/domains").summary.query("measure == 'rb'").set_index(["method", "estimand"]).value
    assert bias["imputed", "north"] < -3 < 1 < bias["imputed", "south"]
    assert bias["adjusted"].abs().max() < 0.1


def test_deville_sarndal_is_unbiased_over_redrawn_populations(run):
    changes = {"model": "ratio", "response": ["uniform", "x-down"]}
    result = run("deville-sarndal-1994/section8-redrawn", set=changes, replicates=20000)
    cells = result.summary.query("measure == 'variance_rb' and variance_estimator == 'deville_sarndal'")
    assert (cells.value.abs() < 3 * cells.mcse).all()
    assert result.replicates.truth.nunique() == 20000


def test_hot_decks_attenuate_as_formula_4_says_until_adjusted(run):
    cells = run("chauvet-haziza-2011/hot-decks", populations=4).summary.query("measure == 'rb'")
    complete = 0.645**2
    expected = {"CDI": complete + 0.355**2, "HI": complete + 0.355**2, "MI": complete}
    assert ((cells.value + 100 * (1 - cells.method.map(expected).fillna(1))).abs() < 4 * cells.mcse).all()


def test_known_probabilities_remove_the_bias_on_real_wages(run):
    bias = run("examples/slid-wages", replicates=100).summary.query("measure == 'rb'").set_index("method").value
    assert bias["uniform"] < -5 and abs(bias["known"]) < 1
