import itertools
import tracemalloc
from math import comb

import numpy as np
import pytest
from support import applied

from simstudy.language.options import choose
from simstudy.survey.designs import DESIGNS
from simstudy.survey.population import Population
from simstudy.survey.replicate_weights import bootstrap_sets, jackknife_factors

COLUMNS = {
    "y": [3.0, 8, 1, 9, 4, 12, 7, 20],
    "x": [1.0, 2, 1, 3, 2, 4, 3, 30],
    "h": [0.0, 0, 0, 1, 1, 1, 1, 1],
    "c": [0.0, 0, 0, 1, 1, 2, 2, 2],
}
Y = np.array(COLUMNS["y"])
PI = np.r_[3 * np.array(COLUMNS["x"][:7]) / 16, 1]
SPECS = {
    "srswor": {"design": "srswor", "size": 3},
    "stratified": {"design": "srswor", "strata": "h", "size": {"0": 2, "1": 3}},
    "take-all": {"design": "srswor", "strata": "h", "size": {"0": 3, "1": 2}},
    "cluster": {"design": "cluster", "clusters": "c", "size": 2},
    "two_stage": {"design": "two_stage", "clusters": "c", "size": 2, "within": 2},
    "poisson": {"design": "poisson", "size": 4, "proportional_to": "x"},
    "pps": {"design": "pps", "size": 4, "proportional_to": "x"},
}


def drawn(spec, count=60_000):
    population = Population({name: np.array([values]) for name, values in COLUMNS.items()}, (1, 8), [])
    return choose(DESIGNS, "design", spec, {}).prepare(population)(count, np.random.default_rng(1))


def exact_probabilities(name):
    if name == "pps":
        exact = {}
        for order in itertools.permutations(range(7)):
            for start in (np.arange(16) + 0.5) / 16:
                hits = np.searchsorted(np.cumsum(PI[list(order)]), start + np.arange(3))
                key = frozenset([7, *(order[i] for i in hits)])
                exact[key] = exact.get(key, 0) + 1 / (16 * 5040)
        return exact

    def probability(s):
        strata, clusters = np.bincount(np.array(COLUMNS["h"], int), s), np.bincount(np.array(COLUMNS["c"], int), s)
        return {
            "srswor": (s.sum() == 3) / comb(8, 3),
            "stratified": (strata.tolist() == [2, 3]) / 30,
            "take-all": (strata.tolist() == [3, 2]) / 10,
            "cluster": (clusters.tolist() in ([3, 2, 0], [3, 0, 3], [0, 2, 3])) / 3,
            "two_stage": {(2, 2, 0): 1 / 9, (0, 2, 2): 1 / 9, (2, 0, 2): 1 / 27}.get(tuple(clusters), 0),
            "poisson": np.where(s, PI, 1 - PI).prod(),
        }[name]

    subsets = map(np.array, itertools.product([0, 1], repeat=8))
    return {frozenset(np.flatnonzero(s)): p for s in subsets if (p := probability(s))}


@pytest.mark.parametrize("name", SPECS)
def test_enumeration_shows_the_total_and_its_variance_unbiased(name):
    draw, exact = drawn(SPECS[name]), exact_probabilities(name)
    samples = [frozenset(units[weights > 0]) for units, weights in zip(draw.units, draw.weights, strict=True)]
    rows = {sample: row for row, sample in enumerate(samples)}
    assert rows.keys() == exact.keys()
    p, index = np.array(list(exact.values())), [rows[sample] for sample in exact]
    seen = np.bincount([rows[sample] for sample in samples])[index]
    assert np.abs((seen - p * len(samples)) / np.sqrt(p * len(samples))).max() < 4.5
    totals, variances = (draw.weights * Y[draw.units]).sum(axis=1)[index], draw.variance(Y[draw.units])[index]
    assert p @ totals == pytest.approx(Y.sum(), rel=1e-10)
    assert p @ variances == pytest.approx(p @ (totals - Y.sum()) ** 2, rel=0.15 if name == "pps" else 1e-10)


@pytest.mark.parametrize("name", SPECS)
def test_replicate_weights_give_the_designs_variance_of_a_total(name):
    draw, rng = drawn(SPECS[name], 3).rows(slice(1, 2)), np.random.default_rng(2)
    values, expected = draw.weights[0] * Y[draw.units[0]], draw.variance(Y[draw.units])[0]

    def jackknife(groups):
        return sum(s.coefficients @ ((s.factors - 1) @ values) ** 2 for s in jackknife_factors(draw, groups, rng))

    assert np.hstack([s.sums(values[None]) for s in bootstrap_sets(draw, 100_000, rng)]).var() == pytest.approx(
        expected, rel=0.03
    )
    if name not in ("two_stage", "pps"):
        assert jackknife(None) == pytest.approx(expected, rel=1e-10)
    if name in ("srswor", "stratified", "take-all"):
        assert np.mean([jackknife(2) for _ in range(3000)]) == pytest.approx(expected, rel=0.06)
    units = np.eye(len(values))
    np.testing.assert_allclose(draw.diagonal()[0], [draw.variance(unit[None])[0] for unit in units], atol=1e-10)


@pytest.mark.parametrize(
    ("options", "sizes"),
    [
        ({}, [2, 4]),
        ({"allocation": "equal"}, [3, 3]),
        ({"allocation": "neyman", "allocation_by": "x", "size": 7}, [2, 5]),
    ],
)
def test_allocations_respect_the_strata(options, sizes):
    draw = drawn({"design": "srswor", "strata": "h", "size": 6} | options, 1)
    assert np.bincount(draw.stages[0].strata[0]).tolist() == sizes


def test_a_lone_unit_loses_its_variance_and_keeps_its_estimate():
    data = {"y": [1.0, 2, 4], "h": [1, 1, 2], "w": [5, 5, 5], "N": [10, 10, 1]}
    for variance in ("naive", "jackknife", "bootstrap"):
        row = applied(data, {"impute": "full", "variance": variance}, strata="h")
        assert row.estimate == 35 and np.isnan(row.variance) and "one sampled unit" in row.error
    assert applied(data, {"impute": "full", "variance": "naive"}, strata="h", fpc=["N"]).variance == pytest.approx(20)


def test_a_sample_of_100000_forms_no_square_matrix():
    rng = np.random.default_rng(0)
    data = {"x": rng.random(10**5), "y": np.where(rng.random(10**5) < 0.7, rng.random(10**5), np.nan), "w": 9.0}
    method = {"impute": "regression", "model": "y ~ x", "variance": ["linearised", "deville_sarndal", "bootstrap"]}
    tracemalloc.start()
    row = applied(data, method)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert row.variance > 0 and peak < 300e6
