import numpy as np
import pytest
from support import cell, study

from simstudy import InputError
from simstudy.engine.population import PreparedPopulation
from simstudy.runner.plan import make_plan

INTERVIEW = {"items": ["y", "z"], "mechanism": "logistic", "score": "0.3 * x", "rate": 0.7}
PHASE = {"items": ["y"], "mechanism": "subsample", "size": 25}


def staged(response, **changes):
    given = study(response=response, methods={"m": {"impute": "mean"}}) | changes
    given["population"]["variables"] |= {"z": "x + normal()", "household": "row() // 3"}
    return given


def samples(response, blocks=8, **changes):
    plan = make_plan(staged(response, **changes))
    prepared = PreparedPopulation(plan.groups[0].setting, {}, 1)
    return prepared.population, [prepared.sample(block, prepared.setting.block_size) for block in range(blocks)]


def test_a_stage_loses_all_its_items_and_item_nonresponse_comes_on_top():
    _, (sample,) = samples({"interview": INTERVIEW, "y": {"mechanism": "uniform", "rate": 0.8}}, 1)
    passed = sample.drawn["interview"] == 1
    assert (sample.response["z"] == passed).all() and not sample.response["y"][~passed].any()
    assert passed.mean() == pytest.approx(0.7, abs=0.015)
    assert sample.response["y"][passed].mean() == pytest.approx(0.8, abs=0.015)


def test_a_household_responds_as_one_with_its_members_mean_probability():
    own, _ = samples({"interview": INTERVIEW}, 0)
    _, blocks = samples({"interview": INTERVIEW | {"by": "household"}}, 20, sample={"design": "census"})
    passed = np.vstack([sample.drawn["interview"] for sample in blocks]).reshape(-1, 200, 3)
    expected = own.response_probabilities["interview"].reshape(200, 3).mean(axis=1)
    distances = (passed[:, :, 0].mean(axis=0) - expected) / np.sqrt(expected * (1 - expected) / len(passed))
    assert not np.ptp(passed, axis=2).any() and 0.8 < distances.std() < 1.2


def test_a_panels_dropout_fails_wherever_the_stage_before_did_in_any_order_of_the_tables():
    later = {"items": ["z"], "mechanism": "uniform", "rate": 0.6, "given": "first"}
    _, (sample,) = samples({"second": later, "first": INTERVIEW | {"items": ["y"]}}, 1)
    first, second = sample.drawn["first"] == 1, sample.drawn["second"] == 1
    assert not second[~first].any() and second[first].mean() == pytest.approx(0.6, abs=0.02)


@pytest.mark.parametrize("more", [{}, {"proportional_to": "x"}, {"given": "interview"}, {"by": "household"}])
def test_a_second_phase_has_its_size_and_its_stated_probabilities(more):
    response = {"interview": INTERVIEW | {"items": ["z"]}, "phase": PHASE | more}
    population, blocks = samples(response, sample={"design": "poisson", "size": 60})
    drawn = np.concatenate([sample.drawn["phase"].ravel() for sample in blocks])
    stated = np.concatenate([sample.subsamples["phase"].probabilities.ravel() for sample in blocks])
    for sample in blocks:
        counted = sample.subsamples["phase"].shares
        assert np.allclose((sample.drawn["phase"] * counted).sum(axis=1), np.minimum(counted.sum(axis=1), 25))
    for band in (stated < 0.3, (stated >= 0.3) & (stated < 0.6), stated >= 0.6):
        assert abs((drawn - stated)[band].sum()) <= 4 * np.sqrt((stated * (1 - stated))[band].sum())


@pytest.mark.parametrize(
    "estimator", ["auto", {"estimator": "bootstrap", "replicates": 30, "nonresponse_variance": True}]
)
def test_double_expansion_has_the_variance_of_a_second_phase_of_fixed_size(run, estimator):
    """Two simple random phases are one. Taken as Poisson sampling, the second would have ten times the variance."""
    method = {"impute": "propensity_weighting", "response_model": "known", "variance": estimator}
    given = staged({"phase": PHASE}, methods={"m": method}, replicates=1000)
    population, _ = samples({"phase": PHASE}, 0)
    exact = 600**2 * (1 / 25 - 1 / 600) * population.columns["y"].var(ddof=1)
    assert run(given).replicates.variance.mean() == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    "sample",
    [
        {"design": "census"},
        {"design": "srswor", "size": 400},
        {"design": "cluster", "clusters": "household", "size": 120},
    ],
    ids=lambda sample: sample["design"],
)
def test_the_variance_holds_the_products_of_a_households_errors(run, sample):
    response = {"interview": {"items": ["y"], "mechanism": "uniform", "rate": 0.6, "by": "household"}}
    weighting = {"step": "propensity_weighting", "response": "interview", "response_model": "uniform"}
    methods = {
        "weighted": {"pipeline": [weighting], "variance": "auto"},
        "imputed": {"impute": "mean", "variance": "auto"},
    }
    given = staged(response, methods=methods, sample=sample, replicates=4000)
    given["population"]["variables"] |= {"y": "10 * sin(7 * (row() // 3)**2) + normal()"}
    result = run(given)
    for method in methods:
        assert abs(cell(result, "variance_rb", method=method).value) < 8


@pytest.mark.parametrize("sample", [{"design": "census"}, {"design": "srswor", "size": 400}], ids=["census", "srswor"])
@pytest.mark.parametrize("items", [{}, {"y": {"mechanism": "uniform", "rate": 0.7}}], ids=["alone", "with items"])
def test_a_simulated_nonresponse_variance_holds_those_products_too(run, sample, items):
    """Bounds that never bind take the linearisation away, and nothing else."""
    response = {"interview": {"items": ["y"], "mechanism": "uniform", "rate": 0.75, "by": "household"}} | items
    plain = {"impute": "regression", "model": "y ~ x", "variance": {"estimator": "auto", "replicates": 30}}
    given = staged(response, methods={"plain": plain, "bounded": plain | {"bounds": [-99, 99]}}, sample=sample)
    given["population"]["variables"] |= {"y": "10 * sin(7 * (row() // 3)**2) + normal()"}
    variances = run(given | {"replicates": 60}).replicates.groupby("method", observed=True).variance.mean()
    assert variances["bounded"] == pytest.approx(variances["plain"], rel=0.12)


def test_known_probabilities_are_those_of_the_stages_that_no_earlier_step_has_passed(run):
    response = {"first": {"items": ["y"], "probability": "0.8"}, "y": {"probability": "0.5", "given": "first"}}
    known = {"step": "propensity_weighting", "response_model": "known"}
    methods = {"at once": {"pipeline": [known]}, "in turn": {"pipeline": [known | {"response": "first"}, known]}}
    estimands = {"count": "total(1 + 0*y)", "among": "total(1 + 0*y, weighted=false)"}
    rows = run(
        staged(response, methods=methods | {"none": {"impute": "none"}}, estimands=estimands, replicates=5)
    ).replicates
    by_method = {method: own.estimate.to_numpy() for method, own in rows.groupby("method", observed=True)}
    np.testing.assert_allclose([by_method["at once"], by_method["in turn"]], [by_method["none"] / 0.4] * 2)


def test_a_plug_in_mechanism_keeps_an_option_with_the_name_of_a_stages_key():
    def by_level(population, by):
        return np.where(population[by] == "a", 1.0, 0.5)

    population, _ = samples({"y": {"mechanism": by_level, "by": "g"}}, 0)
    assert population.responding_together == [] and set(population.response_probabilities["y"][0]) == {0.5, 1}


KNOWN = {"step": "propensity_weighting", "response_model": "known"}


@pytest.mark.parametrize(
    ("response", "pipeline", "message"),
    [
        ({"x": INTERVIEW}, None, 'already a variable "x"'),
        ({"a": INTERVIEW | {"items": ["yy"]}}, None, 'a.items: unknown variable "yy"'),
        ({"a": INTERVIEW | {"given": "b"}}, None, 'unknown stage "b"'),
        ({"a": INTERVIEW | {"given": "b"}, "b": INTERVIEW | {"given": "a"}}, None, "after itself"),
        ({"a": INTERVIEW | {"by": "home"}}, None, 'a.by: unknown variable "home"'),
        ({"a": PHASE | {"proportional_to": "z"}}, None, "zero or negative"),
        ({"a": INTERVIEW, "b": PHASE}, [KNOWN], "cannot be joined"),
        ({"a": INTERVIEW, "b": PHASE}, [KNOWN | {"response": "a"}, KNOWN], "drops units that the subsample"),
        ({"a": INTERVIEW}, [KNOWN | {"response": "a == 1 and x > 2"}], "only a stage's probabilities"),
        ({"a": INTERVIEW}, [KNOWN | {"response": "a == 0", "response_model": "uniform"}], "still missing"),
    ],
)
def test_stages_that_have_no_meaning_are_refused(response, pipeline, message):
    with pytest.raises(InputError, match=message):
        make_plan(staged(response, methods={"m": {"pipeline": pipeline or [{"step": "mean"}]}}))
