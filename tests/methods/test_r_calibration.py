"""Calibration and trimming against R survey 4.1, on a synthetic household sample.

`r_calibration.R` wrote the sample, the respondents' final weights in each case, and the standard errors.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simstudy

FIXTURES = Path(__file__).parents[1] / "fixtures"
SAMPLE = pd.read_csv(FIXTURES / "r-calibration-sample.csv")
WEIGHTS = pd.read_csv(FIXTURES / "r-calibration-weights.csv")
ERRORS = pd.read_csv(FIXTURES / "r-calibration-errors.csv", index_col="estimand")
RESPONDS = SAMPLE.interview == 1
DESIGN = {"weights": "w", "strata": "stratum", "clusters": "area"}

SIZE = 8300
CELLS = {"f:mid": 1500, "m:mid": 1300, "f:old": 1500, "m:old": 1200, "f:young": 1200, "m:young": 1600}
MARGINS = {"sex": {"f": 4200, "m": 4100}, "age": {"young": 2800, "mid": 2800, "old": 2700}}
INCOME = {"income": 232000}
BOUNDS = [0.88, 1.27]


def calibration(distance, **changes):
    step = {"step": "calibration", "model": "~ sex + age + income", "totals": MARGINS | INCOME}
    return step | {"distance": distance} | changes


def trim(lower, upper):
    return {"step": "trim", "bounds": [lower, upper]}


def final_weights(*steps):
    """The respondents' weights after the steps. The nonrespondents must be left with none."""
    study = {"estimands": {"total": "total(spending)"}, "methods": {"m": {"pipeline": list(steps)}}}
    weights = simstudy.apply(
        study, SAMPLE.assign(spending=SAMPLE.spending.where(RESPONDS)), **DESIGN
    ).completed.m_weight
    assert (weights[~RESPONDS] == 0).all()
    return weights[RESPONDS].to_numpy()


def close(expected):
    return pytest.approx(expected.to_numpy(), rel=1e-7, abs=0)


@pytest.mark.parametrize("distance", ["linear", "raking", "empirical_likelihood"])
def test_each_distance_gives_the_weights_of_rs_calibrate(distance):
    assert final_weights(calibration(distance)) == close(WEIGHTS[distance])


@pytest.mark.parametrize("distance", ["linear", "raking", "empirical_likelihood"])
def test_bounds_hold_factors_at_both_ends_as_in_r(distance):
    weights = final_weights(calibration(distance, bounds=BOUNDS))
    factors = weights / SAMPLE.w[RESPONDS]
    assert [factors.min(), factors.max()] == pytest.approx(BOUNDS)
    assert weights == close(WEIGHTS[f"{distance}_bounded"])


@pytest.mark.parametrize(("case", "bounds"), [("logit_bounded", BOUNDS), ("logit_wide", [0.2, 5])])
def test_the_logit_distance_gives_rs_weights_within_tight_and_wide_bounds(case, bounds):
    assert final_weights(calibration("logit", bounds=bounds)) == close(WEIGHTS[case])


def test_the_samples_own_totals_include_its_nonrespondents():
    assert final_weights(calibration("raking", totals="sample")) == close(WEIGHTS.to_sample)


def test_shares_with_a_size_stand_for_the_counts():
    shares = {name: {level: count / SIZE for level, count in counts.items()} for name, counts in MARGINS.items()}
    assert final_weights(calibration("raking", totals=shares | INCOME | {"(Intercept)": SIZE})) == close(WEIGHTS.raking)


def test_totals_may_come_from_a_data_file(tmp_path):
    rows = [(name, level, count) for name, counts in MARGINS.items() for level, count in counts.items()]
    table = pd.DataFrame([*rows, ("income", None, INCOME["income"])], columns=["variable", "level", "total"])
    table.to_csv(tmp_path / "totals.csv", index=False)
    assert final_weights(calibration("raking", totals=str(tmp_path / "totals.csv"))) == close(WEIGHTS.raking)


def test_raking_to_margins_is_rs_iterative_proportional_fitting():
    assert final_weights(calibration("raking", model="~ sex + age", totals=MARGINS)) == close(WEIGHTS.rake)


@pytest.mark.parametrize("model", ["~ sex:age", "~ sex * age"])
@pytest.mark.parametrize("distance", ["linear", "raking", "empirical_likelihood"])
def test_any_distance_on_the_cells_of_an_interaction_is_post_stratification(distance, model):
    assert final_weights(calibration(distance, model=model, totals={"sex:age": CELLS})) == close(WEIGHTS.post_stratify)


def test_an_interactions_cells_may_stand_beside_a_number():
    step = calibration("raking", model="~ sex:age + income", totals={"sex:age": CELLS} | INCOME)
    assert final_weights(step) == close(WEIGHTS.cells_and_income)


@pytest.mark.parametrize(("distance", "options"), [("linear", {}), ("raking", {}), ("logit", {"bounds": [0.2, 5]})])
def test_one_weight_for_a_household_is_rs_aggregate_stage(distance, options):
    weights = final_weights(calibration(distance, same_within="household", **options))
    assert weights == close(WEIGHTS[f"{distance}_household"])


@pytest.mark.parametrize("distance", ["linear", "raking"])
def test_instruments_give_the_weights_of_generalised_calibration(distance):
    weights = final_weights(calibration(distance, instruments="~ sex + age + proxy"))
    assert weights == close(WEIGHTS[f"{distance}_instruments"])


@pytest.mark.parametrize(
    ("case", "lower", "upper"),
    [
        ("trim_upper", 0, 125),
        ("trim_lower", 45, np.inf),
        ("trim_both", 45, 125),
        ("trim_expression", 0, "1.5 * quantile(weight, 0.5, weighted=false)"),
    ],
)
def test_trimming_shares_the_excess_as_rs_strict_trim_weights(case, lower, upper):
    assert final_weights(trim(lower, upper)) == close(WEIGHTS[case])


@pytest.mark.parametrize(
    ("case", "count"), [("propensity", 1), ("propensity_raking", 2), ("propensity_raking_trim", 3)]
)
def test_each_step_of_a_pipeline_starts_from_the_weights_of_the_last(case, count):
    model = "~ log(income) + factor(stratum)"
    steps = [
        {"step": "propensity_weighting", "response": "interview", "response_model": model},
        calibration("raking"),
        trim(35, 150),
    ]
    assert final_weights(*steps[:count]) == close(WEIGHTS[case])


def test_linearised_errors_after_linear_calibration_are_rs_for_a_total_means_and_their_difference():
    estimands = {
        "total": "total(spending)",
        "mean": "mean(spending)",
        "by_age": "mean(spending, by=age)",
        "difference": "mean(spending, where=age == 'old') - mean(spending, where=age == 'young')",
    }
    method = {"pipeline": [calibration("linear")], "variance": "linearised"}
    rows = simstudy.apply({"estimands": estimands, "methods": {"m": method}}, SAMPLE, **DESIGN).estimates
    assert rows.estimand.tolist() == ERRORS.index.tolist()
    assert rows.estimate.to_numpy() == close(ERRORS.estimate)
    assert np.sqrt(rows.variance.to_numpy()) == close(ERRORS.se)
