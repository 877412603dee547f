"""Variables that follow their items."""

import numpy as np
import pandas as pd
import pytest
from support import cell, same

import simstudy
from simstudy import InputError
from simstudy.engine.population import PreparedPopulation
from simstudy.runner.plan import make_plan
from simstudy.study.describe import describe

BMI = "mass / height**2"
DERIVED = {"bmi": BMI, "band": "where(bmi > 24, 'high', 'low')"}
VARIABLES = {
    "age": "uniform(low=20, high=70)",
    "height": "normal(mean=1.72, sd=0.09)",
    "mass": "24*height**2 + 0.35*(age - 45) + normal(sd=8)",
    "sbp": "90 + 1.4*bmi + normal(sd=7)",
}
FILL_MASS = {"step": "regression", "model": "mass ~ age + height"}
CHAIN = {"impute": "chained", "using": "regression", "imputations": 2, "iterations": 2}


def study(**changes):
    return {
        "replicates": 8,
        "population": {"size": 1000, "variables": VARIABLES},
        "derived": DERIVED,
        "sample": {"design": "srswor", "size": 100},
        "response": {
            "mass": {"mechanism": "logistic", "score": "-0.08*age", "rate": 0.6},
            "sbp": {"mechanism": "uniform", "rate": 0.8},
        },
        "estimands": {"e": "mean(bmi)"},
        "methods": {"m": {"impute": "mean"}},
    } | changes


def data(n=80):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"age": rng.uniform(20, 70, n), "height": rng.normal(1.72, 0.09, n)})
    frame["mass"] = 24 * frame.height**2 + rng.normal(0, 8, n)
    frame["sbp"] = 90 + 1.4 * frame.eval(BMI) + rng.normal(0, 7, n)
    return frame.assign(mass=frame.mass.mask(rng.random(n) < 0.3), sbp=frame.sbp.mask(rng.random(n) < 0.2))


def applied(method, estimand="mean(sbp)", frame=None, **more):
    given = {"derived": DERIVED, "estimands": {"e": estimand}, "methods": {"m": method}} | more
    return simstudy.apply(given, data() if frame is None else frame)


def by_column_means(sample, rng):
    return sample.fillna({"mass": sample.bmi.mean() * sample.height**2, "sbp": sample.sbp.mean()})


def mean_bmi(sample):
    return np.average(sample.bmi, weights=sample.weight)


def test_it_gives_the_numbers_of_its_expression_written_out(run):
    def written(bmi):
        return study(
            population={"size": 1000, "variables": VARIABLES | {"sbp": f"90 + 1.4*({bmi}) + normal(sd=7)"}},
            response={"mass": {"mechanism": "logistic", "score": f"0.1 * ({bmi})", "rate": 0.6}},
            estimands={
                "mean": f"mean({bmi}, where={bmi} > 20)",
                "by": f"mean(age, by={bmi} > 24)",
                "slope": {"model": f"sbp ~ I({bmi})", "term": f"I({bmi})"},
                "left": {"model": f"{bmi} ~ age", "term": "age"},
            },
            methods={"m": {"impute": "mean"}, "cc": {"impute": "complete_cases", "variance": "naive"}},
        )

    named = written("bmi")
    named["estimands"]["slope"] = {"model": "sbp ~ bmi", "term": "bmi"}
    same(run(named).replicates, run(written(BMI) | {"derived": {}}).replicates)


def test_mean_imputation_is_biased_for_it_and_not_for_a_population_variable(run):
    population = {"size": 1000, "variables": VARIABLES | {"before": BMI}}
    result = run(study(population=population, estimands={"e": "mean(bmi)", "before": "mean(before)"}, replicates=200))
    assert -3 < cell(result, "rb", estimand="e").value < -1.6
    assert abs(cell(result, "rb", estimand="before").value) < 0.3


@pytest.mark.parametrize(
    "method",
    [
        {"impute": "full"},
        {"impute": "mean"},
        {"impute": "complete_cases", "variables": ["bmi", "sbp"]},
        CHAIN | {"variables": ["age", "bmi", "band", "sbp"]},
        CHAIN | {"variables": ["bmi", "sbp"], "steps": {"sbp": {"impute": "hot_deck", "classes": "band"}}},
        {"pipeline": [FILL_MASS, {"step": "regression", "model": "sbp ~ bmi"}]},
        {"pipeline": [FILL_MASS, {"step": "mean", "classes": {"classes_of": "bmi", "cuts": [24]}}]},
        {"pipeline": [FILL_MASS, {"step": "propensity_weighting", "response_model": ["band"]}]},
        {"impute": by_column_means, "variance": lambda sample, rng: sample.bmi.var()},
    ],
)
def test_no_method_but_full_reads_a_hidden_value_through_it(method):
    estimands = {
        "mean": "mean(sbp, by=band)",
        "slope": {"model": "sbp ~ bmi", "term": "bmi"},
        "own": {"function": mean_bmi, "variables": ["bmi"]},
    }
    (group,) = make_plan(study(estimands=estimands, methods={"m": method})).groups

    def numbers(shift):
        prepared = PreparedPopulation(group.setting, {}, 1)
        sample = prepared.sample(0, 1)
        prepared.population.columns["mass"].flat[sample.draw.units[~sample.response["mass"]]] += shift
        rows = group.procedures[0].run(sample).rows
        return [series[0] for row in rows for series in row[:2] if series is not None]

    assert np.isfinite(numbers(0)).all()
    assert np.allclose(numbers(40), numbers(0), rtol=1e-9) == (method != {"impute": "full"})


def test_in_a_chain_it_predicts_the_items_that_it_is_not_made_from():
    listed = applied(CHAIN | {"variables": ["age", "bmi", "sbp"]}).completed
    steps = {"sbp": {"model": f"sbp ~ age + mass + height + I({BMI})"}}
    by_hand = applied(CHAIN | {"variables": ["age", "mass", "height", "sbp"], "steps": steps}).completed
    same(listed, by_hand)
    assert listed.bmi.tolist() == pytest.approx(listed.eval(BMI).tolist())
    assert listed.groupby("imputation").bmi.mean().nunique() == 2


def test_classes_follow_the_imputed_values():
    frame = data()
    frame["mass"] = frame.mass.fillna(frame.mass.mean())
    expected = frame.sbp.fillna(frame.sbp.groupby(frame.eval(BMI) > 24).transform("mean"))
    for classes in ["band", {"classes_of": "bmi", "cuts": [24]}]:
        completed = applied(
            {"pipeline": [{"step": "mean", "items": ["mass"]}, {"step": "mean", "classes": classes}]}
        ).completed
        assert completed.sbp.tolist() == pytest.approx(expected.tolist())


def test_complete_cases_and_plug_ins_have_the_gaps_of_its_inputs():
    frame = data()
    complete = applied({"impute": "complete_cases", "variables": ["bmi"]})
    assert complete.estimates.estimate[0] == pytest.approx(frame.dropna().sbp.mean())
    only_sbp_filled = applied({"impute": "mean"}).completed
    assert only_sbp_filled.band.isna().tolist() == frame.mass.isna().tolist()
    method = {"impute": by_column_means, "variance": lambda sample, rng: sample.bmi.var(skipna=False)}
    own = applied(method, {"function": mean_bmi, "variables": ["bmi"]}).estimates
    bmi = frame.eval(BMI)
    assert [own.estimate[0], own.variance[0]] == pytest.approx([bmi.mean(), bmi.fillna(bmi.mean()).var()])


def test_a_file_gives_the_inputs_of_one_that_nothing_uses_and_may_lack_them(tmp_path, caplog):
    data().to_csv(tmp_path / "sample.csv", index=False)
    derived = DERIVED | {"log": "log(age)", "twice": "2 * log", "other": "2 * absent"}
    completed = applied({"impute": "mean"}, frame=tmp_path / "sample.csv", derived=derived).completed
    assert completed.twice.tolist() == pytest.approx((2 * np.log(completed.age)).tolist())
    assert "other" not in completed and '"other" is left out' in caplog.text


def test_it_has_the_scope_of_its_inputs():
    frame = data()
    result = applied(CHAIN | {"variables": ["bmi", "sbp"]}, "mean(bmi)", scope={"mass": "age > 30"})
    assert result.completed.query("imputation == 1").bmi.notna().tolist() == (frame.age > 30).tolist()
    assert result.estimates.estimate[0] == pytest.approx(result.completed.bmi.mean())


def test_results_are_not_reused_after_its_expression_changes():
    methods = {"chain": CHAIN | {"variables": ["bmi", "sbp"]}, "own": {"impute": by_column_means}}
    plans = [
        make_plan(study(derived={"bmi": text}, methods=methods, estimands={"e": "mean(sbp)"}))
        for text in (BMI, "mass / height")
    ]
    assert set(plans[0].layouts()[0].procedures).isdisjoint(plans[1].layouts()[0].procedures)
    assert BMI in describe(plans[0].study, [1000])["Derived variables"][0]


def method(**table):
    return {"methods": {"m": table}}


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (method(impute="regression", model="bmi ~ age"), "m.model.*never lost or imputed"),
        (method(impute="regression", model="mass ~ bmi"), '"mass" is missing'),
        (method(pipeline=[{"step": "mean", "items": ["bmi"]}]), "items.*never lost or imputed"),
        (method(impute="chained", steps={"bmi": "hot_deck"}), "steps.*never lost or imputed"),
        (method(impute="mean", classes="band"), '"band" is made from it'),
        (method(impute="regression", model="mass ~ age", response_model=["band"]), "made from the missing item"),
        ({"response": {"bmi": {"mechanism": "uniform", "rate": 0.5}}}, "response.bmi.*cannot be an item"),
        ({"response": {"s": {"mechanism": "uniform", "rate": 0.5, "items": ["bmi"]}}}, "s.items.*never lost"),
        ({"scope": {"bmi": "age > 30"}}, "scope.bmi.*cannot be an item"),
        ({"sample": {"design": "srswor", "size": 50, "strata": "band"}}, "strata.*is derived"),
        ({"derived": DERIVED | {"age": "2 * height"}}, "derived.age.*already a variable"),
        ({"population": {"data": data().dropna().assign(band=1)}}, "derived.band.*already a column"),
        ({"derived": DERIVED | {"a": "b", "b": "age"}}, "derived.a.*not defined before"),
        ({"derived": DERIVED | {"a": "age + normal()"}}, "random numbers"),
        ({"derived": DERIVED | {"a": "age - mean(age)"}}, "over the population"),
        ({"derived": DERIVED | {"a": "2 * agee"}}, "derived.a.*unknown variable"),
        ({"derived": DERIVED | {"a": "2 * band"}}, "derived.a.*cannot compute"),
        ({"derived": DERIVED | {"weight": "mass"}}, "stands for the weights"),
        ({"derived": {"a0": "age"} | {f"a{k + 1}": f"sum([{f'a{k},' * 30}])" for k in range(4)}}, "10,000 parts"),
    ],
)
def test_what_has_no_meaning_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        make_plan(study(**changes))


def test_apply_refuses_one_with_the_name_of_a_column():
    with pytest.raises(InputError, match="derived.bmi.*already a column"):
        applied({"impute": "mean"}, frame=data().assign(bmi=1))
