import subprocess
import sys

import numpy as np
import pytest
from support import applied, cell, same, study, unequal_sample

import simstudy
from simstudy import InputError

BOOTSTRAP = {"estimator": "bootstrap", "replicates": 30}


def weighted_mean(sample, rng, shift=0):
    seen = sample.dropna()
    return sample.fillna({"y": shift + np.average(seen.y, weights=seen.weight)})


def plain_mean(sample, rng):
    return sample.fillna({"y": sample.y.mean()})


def batched_mean(samples, rngs):
    y, w = samples["y"], samples["weight"] * ~np.isnan(samples["y"])
    return {"y": np.where(np.isnan(y), (np.nansum(w * y, axis=1) / w.sum(axis=1))[:, None], y)}


def hot_deck(sample, rng):
    y, w = sample.y.to_numpy(copy=True), sample.weight.to_numpy()
    gaps = np.isnan(y)
    y[gaps] = rng.choice(y[~gaps], gaps.sum(), p=w[~gaps] / w[~gaps].sum())
    return sample.assign(y=y)


@pytest.mark.parametrize("design", ["srswor", "poisson"])
def test_a_plug_in_equals_the_compiled_method_under_resampling_too(run, design):
    variance = {"variance": [BOOTSTRAP, {"estimator": "jackknife", "groups": 5}]}
    methods = {"compiled": {"impute": "mean"}, "own": {"impute": weighted_mean}}
    methods["batched"] = {"impute": batched_mean, "batched": True}
    sample = {"design": design, "size": 60}
    rows = run(study(replicates=6, sample=sample, methods={k: v | variance for k, v in methods.items()})).replicates
    compiled, *others = (rows.query("method == @name")[["estimate", "variance"]].to_numpy() for name in list(methods))
    for other in others:
        np.testing.assert_allclose(other, compiled, rtol=1e-9)


def test_a_plug_in_that_ignores_the_weights_is_still_refitted():
    data = unequal_sample(n=80).assign(w=10.0)
    for estimator in ("jackknife", BOOTSTRAP):
        own, compiled = (applied(data, {"impute": how, "variance": estimator}) for how in (plain_mean, "mean"))
        assert own.variance == pytest.approx(compiled.variance, rel=0.02)


def test_the_bootstrap_of_a_random_plug_in_counts_its_noise_once():
    data, bootstrap = unequal_sample(n=80), {"variance": BOOTSTRAP | {"replicates": 2500}}
    own, compiled = (applied(data, {"impute": how} | bootstrap, "mean(y)") for how in (hot_deck, "hot_deck"))
    assert own.variance == pytest.approx(compiled.variance, rel=0.08)
    refused = applied(data, {"impute": hot_deck, "variance": "jackknife"})
    assert "needs the bootstrap" in refused.error and np.isfinite(refused.estimate)


def test_a_plug_in_has_its_own_copy_and_generator_and_cannot_see_the_truth(run):
    def vandal(sample, rng):
        assert sample.y.isna().any() and list(sample) == ["x", "g", "k", "y", "weight"]
        rng.random(1000)
        sample.loc[:, "x"] = 0.0
        sample.loc[sample.y.isna(), "y"] = 0.0
        return sample

    others = {"deck": {"impute": hot_deck}, "ratio": {"impute": "ratio", "model": "y ~ x"}}
    together = run(study(replicates=20, methods={"vandal": {"impute": vandal}} | others)).replicates
    assert (together.error == "").all()
    same(together.query("method != 'vandal'"), run(study(replicates=20, methods=others)).replicates)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda sample: sample, "left gaps"),
        (lambda sample: sample.dropna(), "wrong number of rows"),
        (lambda sample: sample.y.fillna(0), "returned Series"),
        (lambda sample: sample.assign(y=1.0), "changed observed values"),
        (lambda sample: sample.fillna(0).assign(weight=1), "changed the weights"),
        (lambda sample: sample.drop(columns="y"), "no column y"),
        (lambda sample: sample["nope"], "raised KeyError at line"),
        (lambda sample: sys.exit(3), "raised SystemExit"),
    ],
)
def test_a_fault_is_a_named_failure_of_that_replicate_alone(run, fault, reason):
    def sometimes(sample, rng):
        return fault(sample) if rng.random() < 0.2 else sample.fillna(0).iloc[::-1]

    result = run(study(replicates=40, methods={"own": {"impute": sometimes}, "none": {"impute": "none"}}))
    own, none = (result.replicates.query("method == @name").reset_index() for name in ("own", "none"))
    failed = own.error != ""
    assert 0 < failed.sum() < 20 and own.error[failed].str.contains(reason).all() and own.estimate[failed].isna().all()
    np.testing.assert_allclose(own.estimate[~failed], none.estimate[~failed])
    assert reason in " ".join(result.table().split())


def test_in_a_batch_only_the_samples_at_fault_are_lost_and_few_survivors_get_a_warning(run):
    def fragile(samples, rngs):
        if any(rng.random() < 0.99 for rng in rngs):
            raise ValueError("no")
        return batched_mean(samples, rngs)

    result = run(study(replicates=1000, methods={"own": {"impute": fragile, "batched": True}}))
    left = cell(result, "rb").replicates
    assert 2 < left < 25 and f"As few as {left} remain" in " ".join(result.table().split())


def test_the_other_kinds_of_plug_in_equal_their_built_in_twins(run):
    def population(size, rng, slope):
        x = rng.gamma(3, 2, size)
        return {"x": x, "y": slope * x + rng.normal(size=size)}

    def respond(population, floor):
        return floor + (1 - floor) / (1 + population.x)

    def mean(sample):
        return np.average(sample.y, weights=sample.weight)

    def variance(sample, rng, estimand):
        assert estimand(sample) == pytest.approx(sample.y.mean()) and sample.y_imputed.any()
        return np.nan if rng.random() < 0.2 else 0.9 * sample.y.var() / len(sample)

    base = study(replicates=30, population={"size": 600, "generator": {"function": population, "slope": 2}})
    own = {"response": {"y": {"mechanism": respond, "floor": 0.5}}}
    own |= {"estimands": {"e": {"function": mean, "variables": ["y"]}}}
    twin = {"response": {"y": {"probability": "0.5 + 0.5 / (1 + x)"}}, "estimands": {"e": "mean(y)"}}
    result = run(base | own | {"methods": {"m": {"impute": "mean", "variance": variance}}})
    found, expected = result.replicates, run(base | twin | {"methods": {"m": {"impute": "mean", "variance": "naive"}}})
    known, columns = found.variance.notna(), ["estimate", "truth"]
    np.testing.assert_allclose(found[columns], expected.replicates[columns])
    np.testing.assert_allclose(found.variance[known], expected.replicates.variance[known])
    assert cell(result, "bias").replicates == 30 > cell(result, "coverage").replicates == known.sum()


@pytest.mark.parametrize(
    ("code", "method", "cause"),
    [
        ("def impute(sample, rng, shift=0): ...", {"shfit": 1}, 'Did you mean "shift"'),
        ("def impute(sample): ...", {}, "cannot call"),
        ("def imput(sample, rng): ...", {}, 'Did you mean "imput"'),
        ("def impute(:", {}, "line 1 is not valid Python"),
        ("import nothing_of_the_kind", {}, "ModuleNotFoundError"),
    ],
)
def test_a_mistake_in_a_plug_in_is_found_at_load(run, tmp_path, code, method, cause):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(InputError, match=cause):
        run(study(methods={"m": {"impute": f"{tmp_path}/mine.py:impute"} | method}))


def test_conformance_passes_sound_plug_ins_and_names_what_a_run_cannot_see():
    simstudy.conform(study(methods={"a": {"impute": hot_deck}, "b": {"impute": batched_mean, "batched": True}}))
    unseeded = {"impute": lambda sample, rng: sample.fillna(np.random.default_rng().normal())}
    pooled = {"impute": lambda samples, rngs: {"y": np.nan_to_num(samples["y"], nan=np.nanmean(samples["y"]))}}
    for method, cause in [
        (unseeded, "from rng alone"),
        (pooled | {"batched": True}, "others in its batch"),
        ({"impute": lambda sample, rng: sample}, "left gaps"),
    ]:
        with pytest.raises(InputError, match=cause):
            simstudy.conform(study(methods={"m": method}))


def test_an_unguarded_script_runs_its_function_in_processes_and_survives_one_that_it_ends(tmp_path):
    script = f"""
import os, simstudy
print("started", os.getpid())
def impute(sample, rng, parent):
    assert os.getpid() != parent
    print("noise")
    if rng.bit_generator.seed_seq.spawn_key == key:
        os._exit(1)
    if rng.bit_generator.seed_seq.spawn_key == later and not os.path.exists(killed):
        open(killed, "w").close()  # Reached only when replicates run alone: a kill from outside, which is no failure.
        os._exit(1)
    return sample.fillna(0)
from simstudy.engine.streams import stream
key, later = (stream(3, 1, 0, "method:own:" + r).bit_generator.seed_seq.spawn_key for r in "67")
killed = os.path.abspath("killed")
study = {study(replicates=40)!r}
study["methods"]["own"] = {{"impute": impute, "parent": os.getpid()}}
simstudy.run(study, out="out", workers=2)
"""
    (tmp_path / "script.py").write_text(script)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0 and len(done.stdout.splitlines()) == 1, done.stderr
    result = simstudy.load(tmp_path / "out")
    failed = result.replicates[result.replicates.estimate.isna()]
    assert failed[["method", "replicate"]].to_numpy().tolist() == [["own", 7]] and len(result.replicates) == 80
    assert "ended its process at replicate 7" in " ".join(result.table().split())
    assert (tmp_path / "killed").exists()


@pytest.mark.parametrize("estimator", ["jackknife", BOOTSTRAP])
def test_an_estimand_that_ignores_the_weights_still_has_its_variance(estimator):
    data, method = (
        unequal_sample(n=80).assign(w=10.0),
        {"impute": "regression", "model": "y ~ x", "variance": estimator},
    )
    own = applied(data, method, {"function": lambda sample: sample.y.mean(), "variables": ["y"]})
    assert own.variance == pytest.approx(applied(data, method, "mean(y)").variance, rel=1e-9)


def test_a_mechanisms_probabilities_go_to_the_units_of_their_index(run):
    sorting = {"y": {"mechanism": lambda population: 1 / (1 + population.sort_values("x").x / 10)}}
    same(
        run(study(response=sorting)).replicates,
        run(study(response={"y": {"probability": "1 / (1 + x / 10)"}})).replicates,
    )


def test_notes_give_the_cause_of_a_failed_refit_once_and_spare_the_estimates(run):
    def brittle(sample, rng):
        if sample.weight.nunique() > 1:
            raise ValueError(f"weights up to {sample.weight.max()}, on {sample.x.iloc[0]}")
        return weighted_mean(sample, rng)

    result = run(
        study(replicates=6, methods={"own": {"impute": brittle, "variance": BOOTSTRAP}, "m": {"impute": "mean"}})
    )
    text = " ".join(result.table().split())
    assert text.count("brittle raised ValueError") == 1 and "6 of 6 replicates" in text
    assert "most bootstrap variances of own failed" in text and "most replicates" not in text
    assert "brittle" not in result.table(where={"method": "m"})
    assert (result.compare("own", "m")[["difference", "mcse"]] == 0).all(axis=None)
