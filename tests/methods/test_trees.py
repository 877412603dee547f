"""Trees and forests, against a tree that is grown by trying every split, and against R's rpart."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import applied, cell, real, same, study

from simstudy import InputError

MODEL = "y ~ a + b + g"


def drawn(seed, n=90):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.integers(6, size=n), "g": rng.choice(list("pqrs"), n)})
    y = data.a**2 + np.sin(data.b) + 1.5 * (data.g == "q") + rng.normal(size=n)
    return data.assign(y=y.where(rng.random(n) < 0.7), w=rng.uniform(2, 9, n))


def error(rows):
    return rows.w @ (rows.y - np.average(rows.y, weights=rows.w)) ** 2


def slow_leaves(learners, leaf_size, cost):
    """The learners of each leaf, and the error plus the cost of the splits."""
    sides = [learners[name] < cut for name in "ab" for cut in np.unique(learners[name])]
    sides += [learners.g.isin(levels) for count in (1, 2) for levels in itertools.combinations("pqrs", count)]
    sides = [left for left in sides if leaf_size <= left.sum() <= len(left) - leaf_size]
    if len(learners) >= 3 * leaf_size and sides:
        left = min(sides, key=lambda left: error(learners[left]) + error(learners[~left]))
        (first, one), (second, other) = (slow_leaves(learners[side], leaf_size, cost) for side in (left, ~left))
        if one + other + cost < error(learners):
            return first + second, one + other + cost
    return [learners], error(learners)


@pytest.mark.parametrize(("seed", "complexity"), [(0, 0), (1, 0.01), (2, 0.05), (3, 0.02)])
def test_a_tree_and_its_linearisation_are_those_of_the_best_splits(seed, complexity):
    """Each respondent has a double that is missing, so their leaves are the same wherever the cuts fall."""
    learners = drawn(seed, 150).dropna()
    doubles = learners.assign(y=np.nan, w=learners.w.to_numpy()[::-1])
    data = pd.concat([learners, doubles], keys=["given", "missing"])
    terms, completed = data.w * 0, data.y.copy()
    for leaf in slow_leaves(learners, 9, complexity * error(learners))[0]:
        mean, lacking = np.average(leaf.y, weights=leaf.w), doubles.w[leaf.index]
        completed.loc[pd.MultiIndex.from_product([["missing"], leaf.index])] = mean
        terms.loc[pd.MultiIndex.from_product([["given"], leaf.index])] = (
            (leaf.y - mean) * lacking.sum() / leaf.w.sum()
        ).to_numpy()
    method = {"impute": "tree", "model": MODEL, "leaf_size": 9, "complexity": complexity, "variance": "linearised"}
    found = real(data.reset_index(drop=True), method)
    np.testing.assert_allclose(found.completed().y, completed)
    # With weights alone the sample is taken as drawn with replacement, but (36) still reads f = 1/w.
    sampling = len(data) * (data.w * (completed + terms)).var(ddof=1)
    assert sampling < found.estimates().variance.item() < 1.15 * sampling


@pytest.mark.parametrize("item", ["y", "grade"])
def test_a_tree_is_rparts(item):
    """r_trees.R made the fixture."""
    data = pd.read_csv(Path(__file__).parents[1] / "fixtures/r-trees.csv")
    estimand = "mean(y)" if item == "y" else "mean(grade == 'low')"
    found = real(data, {"impute": "tree", "model": f"{item} ~ a + b" + " + g" * (item == "y")}, estimand).completed()
    missing = data[item].isna()
    expected = data.loc[missing, f"{item}_by_rpart"].tolist()
    assert found.loc[missing, item].tolist() == (pytest.approx(expected) if item == "y" else expected)


@pytest.mark.parametrize("kind", ["tree", "forest"])
def test_donors_come_from_the_leaf_by_their_weight(kind):
    data = pd.DataFrame({"a": [0.0] * 40 + [1.0] * 40, "y": [1.0, 2.0] * 20 + [11.0, 12.0] * 20, "w": [2.0, 6.0] * 40})
    data = pd.concat([data, pd.DataFrame({"a": [0.0, 1.0] * 1500, "w": 5.0})], ignore_index=True)
    imputed = real(data, {"impute": kind, "model": "y ~ a", "residuals": "donor"}).completed()[80:]
    assert set(imputed.y - 10 * imputed.a) == {1, 2}
    assert (imputed.y - 10 * imputed.a).mean() == pytest.approx(1.75, abs=3 * (0.75 * 0.25 / 3000) ** 0.5)


def test_a_forest_predicts_as_well_as_scikit_learns():
    from sklearn.ensemble import RandomForestRegressor

    data = drawn(4, 900).drop(columns="g").assign(w=5.0, c=np.random.default_rng(0).normal(size=900))
    given, x = data.y.notna(), data[["a", "b", "c"]]
    theirs = RandomForestRegressor(400, max_features=2, min_samples_split=7, random_state=0).fit(
        x[given], data.y[given]
    )
    ours = real(data, {"impute": "forest", "model": "y ~ a + b + c", "tried": 2, "node_size": 10}).completed().y[~given]
    assert np.corrcoef(ours, theirs.predict(x[~given]))[0, 1] > 0.995


def curved(method, sample, **changes):
    variables = {"k": "row() // 6", "x": {"count": 3, "correlation": 0.3}, "size": "exp(0.4 * normal())"}
    variables["y"] = "10 + x1 + x2**2 + sin(1234.567 * (k + 1)**2) + normal()"
    base = study(population={"size": 12_000, "variables": variables}, sample=sample, estimands={"mean": "mean(y)"})
    return (
        base | {"response": {"y": {"mechanism": "logistic", "score": "0.3 * x1"}}, "methods": {"m": method}} | changes
    )


SIMPLE = {"design": "srswor", "size": 150}
TREE = {"impute": "tree", "model": "y ~ x[1:3]", "leaf_size": 4}
FOREST = {"impute": "forest", "model": "y ~ x[1:3]", "trees": 40}


@pytest.mark.parametrize(
    "method", [TREE, FOREST, FOREST | {"residuals": "donor", "trees": 10}], ids=["tree", "forest", "donors"]
)
@pytest.mark.parametrize(
    "sample",
    [SIMPLE | {"design": "pps", "proportional_to": "size"}, {"design": "cluster", "clusters": "k", "size": 30}],
    ids=lambda sample: sample["design"],
)
def test_auto_takes_residuals_that_the_trees_have_not_seen(run, method, sample):
    result = run(
        curved(method | {"variance": ["auto", "linearised"]}, sample, replicates=200, reference_replicates=2000)
    )
    auto, own = (cell(result, "variance_rb", variance_estimator=name) for name in ("auto", "linearised"))
    assert abs(auto.value) < 5 + 3 * auto.mcse < 22 and own.value < auto.value - 8


WRITTEN = [
    "m = fit(y ~ x[1:3], learner='forest', trees=20)",
    "p = fit(observed(y) ~ x1, learner='tree', folds=3)",
    "y = m + observed(y) * (y - m) / maximum(p, 0.1)",
]
USES = {
    "imputation": FOREST,
    "chain": {"impute": "chained", "using": "forest", "variables": ["x[1:3]", "y"], "imputations": 2},
    "response": {
        "impute": "propensity_weighting",
        "response_model": {"forest": "~ x1", "floor": 0.1, "trees": 20, "node_size": 50},
    },
    "lines": {"pipeline": WRITTEN},
}


@pytest.mark.parametrize("use", USES)
def test_each_use_removes_the_bias_of_nonresponse_and_has_a_variance_or_a_caution(run, use, tmp_path):
    base = curved(USES[use], SIMPLE, response={"y": {"mechanism": "logistic", "score": "0.5 + x1"}})
    result = run(base | {"methods": {"m": USES[use], "none": {"impute": "none"}}}, replicates=100)
    assert abs(cell(result, "bias", method="m").value) < 0.5 * cell(result, "bias", method="none").value
    base["methods"]["m"] = USES[use] | {"variance": {"estimator": "auto", "replicates": 6}}
    run(base, replicates=3, out=tmp_path / "grown")
    grown = run(base, replicates=12, out=tmp_path / "grown")
    same(grown.replicates, run(base, replicates=12).replicates)
    if use == "lines":
        assert grown.cautions.caution.str.contains("a line's trees").any()
    else:
        assert 0.5 < cell(grown, "variance_mean").value / cell(result, "se", method="m").value ** 2 < 2


@pytest.mark.parametrize("x", [(0.7, 0.1 * 7), (1.0, 1 + 2**-52), (1e308, 1.7e308)])
def test_a_cut_between_adjacent_or_huge_numbers_keeps_each_on_its_side(x):
    data = pd.DataFrame({"a": np.repeat(x, 25), "y": np.repeat([0.0, 10.0], 25), "w": 3.0})
    data.loc[data.index % 5 == 0, "y"] = np.nan
    assert applied(data, {"impute": "tree", "model": "y ~ a"}, "mean(y)").estimate == pytest.approx(5)


def test_a_total_that_a_forests_probabilities_inflate_has_a_caution_until_it_is_calibrated():
    data = drawn(6, 500)
    weighting = {"step": "propensity_weighting", "response_model": {"forest": "~ a + b", "tried": 2, "floor": 0.05}}
    alone, calibrated = (
        real(data, {"pipeline": [weighting, *more]})
        for more in ([], [{"step": "calibration", "model": "~ 1", "totals": {"(Intercept)": float(data.w.sum())}}])
    )
    assert alone.remarks()["remark text"].str.contains("too much").any() and calibrated.remarks().empty


def test_a_later_step_that_reads_a_trees_values_is_resampled():
    data = drawn(5).assign(z=lambda own: own.a.where(own.b > 1))
    pipeline = [{"step": "tree", "model": MODEL}, {"step": "regression", "model": "z ~ y"}]
    with pytest.raises(InputError, match="no linearisation"):
        applied(data, {"pipeline": pipeline, "variance": "linearised"}, "mean(z)")


@pytest.mark.parametrize(
    ("method", "words"),
    [
        ({"impute": "tree", "model": "y ~ 1"}, "at least one covariate"),
        ({"impute": "tree", "model": MODEL, "trees": 5}, "only one"),
        ({"impute": "forest", "model": MODEL, "tried": 4}, "only 3 terms"),
        ({"impute": "propensity_weighting", "response_model": {"forest": "~ a", "tree": "~ a"}}, "not both"),
        ({"impute": "propensity_weighting", "response_model": {"forest": "~ a", "flor": 0.1}}, "floor"),
        ({"pipeline": ["y = fit(y ~ a, learner='bush')"]}, "forest"),
        ({"pipeline": ["y = fit(y ~ a, trees=5)"]}, "trees"),
    ],
)
def test_what_has_no_meaning_is_refused(method, words):
    with pytest.raises(InputError, match=words):
        applied(drawn(0), method)
