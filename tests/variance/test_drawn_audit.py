"""The audit on drawn studies: what it draws, and how it judges and counts."""

import tomllib

import numpy as np
import pandas as pd
import pytest

from benchmarks.audit.drawn import CELL, as_toml, auto_within, judged, missed, needless, passes, report, with_cautions
from benchmarks.audit.drawn_studies import DESIGNS, draw_study
from simstudy.runner.plan import make_plan

FIGURES = ["variance_rb", "variance_rb_mcse", "coverage", "coverage_mcse", "bias"]


def cells(*rows, **columns):
    given = {"mse": 1.0, "variance_estimator": "auto"}
    given |= dict.fromkeys(["caution", "estimate_caution", "rule", "estimate_rule"])
    return judged(pd.DataFrame(rows, columns=FIGURES).assign(**given | columns))


FINE, OFF = (0, 4, 95, 0.5, 0), (-40, 4, 85, 1, 0)


def test_a_study_is_fixed_by_its_seed_and_number():
    assert draw_study(1, 5) == draw_study(1, 5)
    assert draw_study(1, 5)["population"] not in (draw_study(1, 6)["population"], draw_study(2, 5)["population"])


def test_every_design_is_drawn_and_large_fractions_regenerate_the_population():
    studies = [draw_study(1, number) for number in range(200)]
    assert {study["factors"]["design"] for study in studies} == set(DESIGNS)
    large = [study for study in studies if study["factors"]["fraction"] > 0.1]
    assert all(study["population"]["redraw"] or study["populations"] > 1 for study in large)


@pytest.mark.parametrize("number", range(1, 37))
def test_a_drawn_study_loads_and_survives_its_file(number):
    study = draw_study(1, number)
    read = tomllib.loads(as_toml(study))
    assert read == study
    make_plan(read)


@pytest.mark.parametrize(
    ("row", "verdict"),
    [
        ((10, 4, 92, 1, 0), "fine"),
        ((-22, 4, 95, 1, 0), "undecided"),
        ((-22.1, 4, 95, 1, 0), "off"),
        ((22.1, 4, 95, 1, 0), "off"),
        ((0, 4, 89, 1, 0), "undecided"),
        ((0, 4, 88.9, 1, 0), "off"),
        ((0, 4, 99.9, 0.1, 0), "undecided"),
        ((np.nan, np.nan, 95, 1, 0), "undecided"),
    ],
)
def test_a_verdict_allows_three_monte_carlo_errors(row, verdict):
    assert cells(row)["verdict"].item() == verdict


def test_cautions_on_an_estimate_reach_all_its_cells_and_are_kept_apart():
    frame = pd.DataFrame([["a", "mean", "auto"], ["a", "mean", "naive"], ["b", "mean", "auto"]], columns=CELL)
    rows = [["a", "mean", "", "Biased."], ["a", "mean", "naive", "Small."], ["a", "mean", "naive", "Few."]]
    cautions = pd.DataFrame(rows, columns=[*CELL, "caution"])
    marked = with_cautions(frame, cautions, "rule").fillna("")
    assert marked["rule"].tolist() == ["", "Small. | Few.", ""]
    assert marked["estimate_rule"].tolist() == ["Biased.", "Biased.", ""]
    assert with_cautions(frame, cautions.head(0), "rule")["rule"].isna().all()


def test_a_caution_on_the_estimate_excuses_a_fault_but_is_no_mark():
    marks = {"caution": ["c", None, None, "c", None], "estimate_caution": [None, "e", None, None, "e"]}
    frame = cells(OFF, OFF, OFF, FINE, FINE, **marks)
    assert missed(frame, "caution").index.tolist() == [2]
    assert missed(frame, "rule").index.tolist() == [0, 1, 2]
    assert needless(frame, "caution").tolist() == [False, True]
    assert "  Marks that are on fine cells: 1 of 2 (50.0%)" in report(frame)


def test_auto_is_judged_only_where_the_estimate_is_unbiased():
    frame = cells(FINE, (*OFF[:4], 0.22), (*OFF[:4], 0.23), OFF, variance_estimator=["auto"] * 3 + ["naive"])
    assert auto_within(frame).tolist() == [True, False]


def test_each_of_the_three_limits_fails_the_audit():
    assert passes(cells(FINE))
    assert not passes(cells(OFF, variance_estimator="naive"))
    assert passes(cells(FINE, *[OFF] * 10, caution="c", variance_estimator="naive"))
    assert not passes(cells(FINE, *[OFF] * 9, caution="c", variance_estimator="naive"))
    assert passes(cells(OFF, *[FINE] * 19, caution=["c"] + [None] * 19))
    assert not passes(cells(OFF, *[FINE] * 18, caution=["c"] + [None] * 18))
