import numpy as np
import pytest
from support import study

import simstudy
from simstudy.analysis.measures import accumulate, measures, merge
from simstudy.analysis.pooling import pool


def simulated(cells, count):
    rng = np.random.default_rng(0)
    estimate = 9 + rng.gamma(8, 0.25, (cells, count))
    estimate[1::2] += estimate[::2] - 11
    variance = rng.gamma(10, 0.08, estimate.shape)
    half = 1.96 * np.sqrt(variance)
    values = {"estimate": estimate, "variance": variance, "lower": estimate - half, "upper": estimate + half}
    return values | {"truth": np.full(estimate.shape, 10.75)}


def measured(values, pieces=1):
    cells = len(values["truth"])
    stacked, sums = np.array([values[name] for name in ("estimate", "variance", "lower", "upper", "truth")]), None
    for part in np.array_split(stacked, pieces, axis=2):
        sums = merge(sums, accumulate(part, np.arange(cells) // 2 * 2))
    return {
        name: [series[1::2] for series in (measured.value, measured.error, measured.count)]
        for name, measured in measures(sums, None, np.zeros(cells, bool)).items()
    }


def test_each_standard_error_matches_the_spread_over_repeated_studies():
    for name, (values, errors, _) in measured(simulated(2000, 2000)).items():
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.07), name


def test_streamed_measures_equal_their_definitions_and_count_what_is_missing():
    values = simulated(2, 400)
    values["estimate"][0, :50] = values["variance"][1, :10] = values["lower"][1, :10] = np.nan
    error, variance = values["estimate"] - 10.75, values["variance"][1, 10:]
    true = error[1, 10:].var(ddof=1)
    expected = {
        "estimate_mean": (values["estimate"][1].mean(), 400),
        "mse": (np.mean(error[1] ** 2), 400),
        "se_mean": (np.sqrt(variance).mean(), 390),
        "bias": (error[1].mean(), 400),
        "se": (error[1].std(ddof=1), 400),
        "rrmse": (100 * np.sqrt(np.mean(error[1] ** 2)) / 10.75, 400),
        "re": (np.sum(error[1, 50:] ** 2) / np.sum(error[0, 50:] ** 2), 350),
        "variance_rb": (100 * (variance.mean() / true - 1), 390),
        "variance_rrmse": (100 * np.sqrt(np.mean((variance - true) ** 2)) / true, 390),
        "lower_error": (100 * np.mean(values["lower"][1, 10:] > 10.75), 390),
        "coverage": (100 * np.mean(np.abs(error[1, 10:]) <= 1.96 * np.sqrt(variance)), 390),
    }
    found = measured(values, pieces=7)
    for name, pair in expected.items():
        assert (found[name][0][0], found[name][2][0]) == pytest.approx(pair, rel=1e-10), name


def test_merging_changes_no_standard_error_and_a_huge_bias_costs_no_precision():
    values = simulated(2, 400)
    whole, pieces = measured(values), measured(values, pieces=9)
    for name in whole:
        assert pieces[name][1] == pytest.approx(whole[name][1], rel=1e-9), name
    biased = measured(values | {"estimate": values["estimate"] + 1e7}, pieces=9)
    assert np.ravel(biased["se"]) == pytest.approx(np.ravel(whole["se"]), rel=1e-6)


def test_each_standard_error_matches_the_spread_over_small_studies_run_by_the_engine(client, tmp_path):
    variance = {"variance": "naive"}
    methods = {"full": {"impute": "full"} | variance, "deck": {"impute": "hot_deck"} | variance}
    base = study(replicates=250 * 400, methods=methods, response={"y": {"mechanism": "uniform", "rate": 0.7}})
    rows = simstudy.run(base, out=tmp_path, client=client).replicates
    names = ["estimate", "variance", "lower", "upper", "truth"]
    values = {name: rows[name].to_numpy().reshape(250, 400, 2).transpose(0, 2, 1).reshape(500, 400) for name in names}
    for name, (found, errors, _) in measured(values).items():
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(found.std(), rel=0.15, abs=1e-8), name


def errors_of_re(difference, count, populations):
    """Of 40 methods, each against a reference whose estimates differ from its own by about that share."""
    rng, each = np.random.default_rng(0), []
    for _ in range(populations):
        estimate = np.repeat(rng.normal(100, 1, (40, count)), 2, axis=0)
        estimate[1::2] *= 1 + difference * rng.normal(size=(40, count))
        values, sums = np.stack([estimate, *[np.nan * estimate] * 3, np.full_like(estimate, 100)]), None
        for part in np.array_split(values, 4, axis=2):
            sums = merge(sums, accumulate(part, np.arange(80) // 2 * 2))
        each.append(measures(sums, None, np.zeros(80, bool)))
    return pool(each)["re"].error[1::2]


@pytest.mark.parametrize(("count", "populations"), [(20, 1), (20_000, 1), (200, 3)])
def test_re_has_no_error_between_methods_that_differ_by_rounding_alone(count, populations):
    assert (errors_of_re(1e-15, count, populations) == 0).all()
    assert (errors_of_re(1e-7, count, populations) > 0).all()
