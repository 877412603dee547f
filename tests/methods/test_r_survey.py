"""Agreement with R survey 4.1 on its api data. `r_survey.R` printed the numbers."""

from math import nan
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import applied, real

DATA = Path(__file__).parents[3] / "shared/data"
pytestmark = pytest.mark.skipif(not (DATA / "apipop.csv").exists(), reason="the api data are not beside the checkout")

DECLARED = {
    "apistrat": {"strata": "stype", "fpc": ["fpc"]},
    "apiclus1": {"clusters": ["dnum"], "fpc": ["fpc"]},
    "apiclus2": {"clusters": ["dnum", "snum"], "fpc": ["fpc1", "fpc2"]},
}
DRAWN = {
    "stratified": {"design": "srswor", "strata": "stype", "size": {"E": 40, "H": 20, "M": 20}},
    "cluster": {"design": "cluster", "clusters": "dnum", "size": 30},
}
ESTIMANDS = {
    "total": "total(api00)",
    "mean": "mean(api00)",
    "ratio": "ratio(api00, api99)",
    "domain": "mean(api00, where=awards == 'Yes')",
}
WEIGHTING = {"calibration": "model", "propensity_weighting": "response_model"}

# The first two hold an estimate and its limits; the others, a number for each of ESTIMANDS.
QUANTILES = {
    "apistrat": {
        "0.25": (565, 535, 597),
        "0.5": (668, 642, 694),
        "0.9": (836, 806, 865),
        "0.25, where=awards == 'Yes'": (588, 546, 616),
        "0.5, where=awards == 'Yes'": (676, 651, 720),
        "0.9, where=awards == 'Yes'": (856, 819, 870),
        "0.5, where=stype == 'H'": (635, 599, 678),
    },
    "apiclus1": {
        "0.25": (552, 492, 627),
        "0.5": (652, 561, 714),
        "0.9": (781, 745, 836),
        "0.25, where=awards == 'Yes'": (554, 494, 629),
        "0.5, where=awards == 'Yes'": (656, 585, 717),
        "0.9, where=awards == 'Yes'": (795, 746, 905),
        "0.5, where=stype == 'H'": (608, 478, 724),
    },
    "apiclus2": {
        "0.25": (545, 489, 627),
        "0.5": (653, 580, 766),
        "0.9": (861, 808, 929),
        "0.25, where=awards == 'Yes'": (622, 580, 742),
        "0.5, where=awards == 'Yes'": (766, 622, 818),
        "0.9, where=awards == 'Yes'": (874, 840, nan),
        "0.5, where=stype == 'H'": (627, 555, 645),
    },
}
DOMAIN_MEANS = {
    "apistrat": {
        "awards == 'Yes'": (678.422405614, 654.92534596, 701.919465268),
        "stype == 'H'": (625.82, 595.802715075, 655.837284925),
        "meals > 80": (507.571652708, 481.090530191, 534.052775225),
    },
    "apiclus1": {
        "awards == 'Yes'": (651.815384615, 606.162099675, 697.468669556),
        "stype == 'H'": (618.571428571, 528.667824885, 708.475032258),
        "meals > 80": (515.40625, 491.173948386, 539.638551614),
    },
    "apiclus2": {
        "awards == 'Yes'": (730.298731257, 672.221358367, 788.376104148),
        "stype == 'H'": (598.340659341, 560.114735279, 636.566583402),
        "meals > 80": (570.622641509, 531.669444032, 609.575838987),
    },
}
TO_POPULATION = {
    "stratified": {
        "schools": 221686,
        "estimate": (4071586.6209, 657.343658525, 1.04543728556, 684.58575619),
        "linearised": (3083290275.72, 80.3659367388, 4.00794908726e-05, 131.183089733),
        "jackknife": (4058285654.73, 105.779183609, 4.62706561108e-05, 151.272817991),
        "bootstrap": (3144100000, 81.952, 4.1715e-05, 138.21),
        "cv_of_squares": (1.38, 1.38, 1.44, 1.46),
    },
    "cluster": {
        "schools": 282603,
        "estimate": (3971367.16564, 641.163572108, 1.05793041378, 660.658840245),
        "linearised": (2300682229.38, 59.9672641784, 3.53275706597e-05, 67.1464318787),
        "jackknife": (4013794684.43, 104.619526819, 4.63357429449e-05, 102.298034602),
        "bootstrap": (3039400000, 79.221, 4.3616e-05, 86.826),
        "cv_of_squares": (1.56, 1.56, 1.64, 1.65),
    },
}
AFTER_NONRESPONSE = {
    "apistrat": {
        "calibration": {
            "estimate": (4100518.18459, 662.014564477, 1.0518271161, 678.776368244),
            "linearised": (3577688291.23, 93.2524183806, 2.30467268034e-05, 176.834006251),
            "jackknife": (3585587460.05, 93.4583101562, 2.36584420956e-05, 180.629256556),
            "jackknife_fpc": (3490087501.23, 90.9691044484, 2.30551014844e-05, 175.988847506),
        },
        "propensity_weighting": {
            "estimate": (4100743.33602, 661.007213464, 1.0520164617, 677.87255627),
            "linearised": (3615224326.48, 92.3618484192, 2.34140331392e-05, 177.31812865),
            "jackknife": (3621917363.68, 93.6228449673, 2.42462952216e-05, 182.405782948),
            "jackknife_fpc": (3524566822.17, 91.1433343886, 2.36294579419e-05, 177.719660941),
        },
    },
    "apiclus1": {
        "calibration": {
            "estimate": (3996312.82635, 645.190929472, 1.06295578827, 654.190508151),
            "linearised": (828634285348, 564.795087147, 3.96049801182e-05, 442.980426546),
            "jackknife": (829433342535, 705.767599879, 4.20805582068e-05, 517.416768717),
            "jackknife_fpc": (812998071547, 691.782772933, 4.12467294444e-05, 507.164124687),
        },
        "propensity_weighting": {
            "estimate": (3997413.82042, 644.497759819, 1.06321448273, 653.486854719),
            "linearised": (828566282412, 548.682516705, 3.85671866824e-05, 428.466019699),
            "jackknife": (829355644926, 692.538394802, 4.10833562598e-05, 503.739997609),
            "jackknife_fpc": (812921913520, 678.815705341, 4.02692871133e-05, 493.758359611),
        },
    },
    "apiclus2": {
        "calibration": {
            "estimate": (3429669.14805, 668.724212014, 1.0367271579, 743.386202186),
            "linearised": (887767596272, 997.578258296, 1.39892434777e-05, 1066.67899277),
            "jackknife": (892117622035, 1286.30935639, 1.50200440095e-05, 1323.05304496),
            "jackknife_fpc": (844977985468, 1218.34056609, 1.42263825031e-05, 1253.14271234),
        },
        "propensity_weighting": {
            "estimate": (3476390.28992, 674.124120244, 1.03500417776, 747.401040149),
            "linearised": (977236730386, 873.981907171, 1.56052444943e-05, 955.63409933),
            "jackknife": (1.04412122123e12, 1118.90411403, 1.51627488531e-05, 1202.17465633),
            "jackknife_fpc": (988949690390, 1059.78104328, 1.43615468001e-05, 1138.65155692),
        },
    },
}

# A limit's share is below the first unit's, where R skips to the second value; or above 1, where R gives NaN.
BEFORE_THE_SMALLEST = ("apiclus1", "0.5, where=stype == 'H'")
PAST_THE_LARGEST = ("apiclus2", "0.9, where=awards == 'Yes'")
DEPARTURES = (BEFORE_THE_SMALLEST, PAST_THE_LARGEST)


def close(expected):
    return pytest.approx(expected, rel=1e-8, abs=0)


def intervals(name, estimand, variance):
    method = {"impute": "full", "variance": variance}
    rows = real(pd.read_csv(DATA / f"{name}.csv"), method, estimand, "pw", **DECLARED[name]).estimates()
    return rows[["estimate", "lower", "upper"]].to_numpy().tolist()


def calibrated_to_population(run, design, variance):
    method = {"impute": "calibration", "model": "~ meals + ell + stype", "totals": "population", "variance": variance}
    study = {"population": {"file": str(DATA / "apipop.csv")}, "sample": DRAWN[design], "estimands": ESTIMANDS}
    rows, sample = run(study | {"methods": {"m": method}}, seed=1, replicates=2).replay(1)
    assert sample.snum.sum() == TO_POPULATION[design]["schools"], "the draw has changed: put its units in r_survey.R"
    return rows


def weighted_for_nonresponse(name, impute, variance, **changes):
    data = pd.read_csv(DATA / f"{name}.csv")
    data["api00"] = data.api00.where(37 * data.snum % 100 >= 15 + data.meals // 3)
    method = {"impute": impute, WEIGHTING[impute]: "~ api99 + meals", "variance": variance}
    return pd.DataFrame([applied(data, method, text, "pw", **DECLARED[name] | changes) for text in ESTIMANDS.values()])


@pytest.mark.parametrize(
    ("name", "share"),
    [(name, share) for name in QUANTILES for share in QUANTILES[name] if (name, share) not in DEPARTURES],
)
def test_a_quantile_and_its_interval_are_those_of_svyquantile(name, share):
    assert intervals(name, f"quantile(api00, {share})", ["naive", "auto"]) == [list(QUANTILES[name][share])] * 2


@pytest.mark.parametrize(("case", "agreeing"), [(BEFORE_THE_SMALLEST, 2), (PAST_THE_LARGEST, 1)])
def test_a_quantile_that_departs_from_svyquantile_in_one_limit_keeps_its_estimate_and_other_limit(case, agreeing):
    name, share = case
    expected = QUANTILES[name][share]
    for row in intervals(name, f"quantile(api00, {share})", ["naive", "auto"]):
        assert (row[0], row[agreeing]) == (expected[0], expected[agreeing])


@pytest.mark.parametrize(("name", "where"), [(name, where) for name in DOMAIN_MEANS for where in DOMAIN_MEANS[name]])
def test_a_domains_t_interval_has_the_degrees_of_freedom_of_rs_subset(name, where):
    rows = intervals(name, f"mean(api00, where={where})", [{"estimator": "naive", "interval": "t"}, "auto"])
    assert rows == [close(DOMAIN_MEANS[name][where])] * 2


@pytest.mark.parametrize("variance", ["linearised", "jackknife"])
@pytest.mark.parametrize("design", DRAWN)
def test_calibration_to_the_population_has_the_estimates_and_variances_of_rs_calibrate(run, design, variance):
    rows = calibrated_to_population(run, design, variance)
    assert rows.estimate.tolist() == close(TO_POPULATION[design]["estimate"])
    assert rows.variance.tolist() == close(TO_POPULATION[design][variance])


@pytest.mark.parametrize("design", DRAWN)
def test_the_bootstrap_of_calibration_to_the_population_is_within_monte_carlo_error_of_rs(run, design):
    replicates, rs_replicates, expected = 10_000, 40_000, TO_POPULATION[design]
    rows = calibrated_to_population(run, design, {"estimator": "bootstrap", "replicates": replicates})
    relative_error = np.array(expected["cv_of_squares"]) * np.sqrt(1 / replicates + 1 / rs_replicates)
    assert np.abs((rows.variance.to_numpy() / expected["bootstrap"] - 1) / relative_error).max() < 3


@pytest.mark.parametrize("impute", WEIGHTING)
@pytest.mark.parametrize("name", DECLARED)
def test_linearised_weighting_without_fpc_is_the_design_variance_of_the_derivative_by_the_weights(name, impute):
    rows = weighted_for_nonresponse(name, impute, "linearised", fpc=())
    assert rows.estimate.tolist() == close(AFTER_NONRESPONSE[name][impute]["estimate"])
    assert rows.variance.tolist() == close(AFTER_NONRESPONSE[name][impute]["linearised"])


@pytest.mark.parametrize("impute", WEIGHTING)
@pytest.mark.parametrize("name", DECLARED)
def test_the_jackknife_refits_the_weighting_under_each_of_rs_replicate_weights(name, impute):
    rows = weighted_for_nonresponse(name, impute, "jackknife", fpc=())
    assert rows.variance.tolist() == close(AFTER_NONRESPONSE[name][impute]["jackknife"])


# Not apiclus2: with subsampled clusters R keeps the first stage's correction, and simstudy has none.
@pytest.mark.parametrize("impute", WEIGHTING)
@pytest.mark.parametrize("name", ["apistrat", "apiclus1"])
def test_the_jackknife_of_a_one_stage_sample_has_rs_finite_population_correction(name, impute):
    rows = weighted_for_nonresponse(name, impute, "jackknife")
    assert rows.variance.tolist() == close(AFTER_NONRESPONSE[name][impute]["jackknife_fpc"])
