import numpy as np
import pytest

from simstudy.analysis.measures import Measures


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
    measures = Measures(np.arange(cells) // 2 * 2, np.zeros(cells, bool))
    for part in np.array_split(np.arange(values["truth"].shape[1]), pieces):
        measures.add({name: series[:, part] for name, series in values.items()})
    return {name: [series[1::2] for series in result] for name, *result in measures.results()}


def test_each_standard_error_matches_the_spread_over_repeated_studies():
    for name, (values, errors, _) in measured(simulated(2000, 2000)).items():
        assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.07), name


def test_streamed_measures_equal_their_definitions_and_count_what_is_missing():
    values = simulated(2, 400)
    values["estimate"][0, :50] = values["variance"][1, :10] = values["lower"][1, :10] = np.nan
    error, variance = values["estimate"] - 10.75, values["variance"][1, 10:]
    true = error[1, 10:].var(ddof=1)
    expected = {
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
