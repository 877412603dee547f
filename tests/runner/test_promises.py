import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from distributed import LocalCluster
from support import same, study

import simstudy
from simstudy import InputError
from simstudy.store.folder import Store

RANDOM = {"impute": "regression", "model": "y ~ x", "residuals": "random", "variance": ["linearised"]}


def test_one_worker_two_workers_and_an_outside_scheduler_give_identical_rows(tmp_path):
    pd.DataFrame({"x": np.arange(1.0, 300)}).to_csv(tmp_path / "frame.csv", index=False)
    population = {"file": tmp_path / "frame.csv", "variables": {"y": "with_noise(x, r2=0.5)"}}
    base = study(replicates=17_000, populations=2, population=population, response={"y": {"probability": "0.7"}})
    base["methods"]["random"] = RANDOM
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster:
        ways = [{"workers": 1}, {"workers": 2}, {"scheduler": cluster.scheduler_address}]
        first, *others = [simstudy.run(base, out=tmp_path / str(i), **way) for i, way in enumerate(ways)]
    for other in others:
        same(first.replicates, other.replicates)
        same(first.summary, other.summary)


def test_the_embedded_cluster_listens_on_loopback_only(client):
    listening = {c.laddr.ip for c in psutil.Process().net_connections() if c.status == "LISTEN"}
    assert listening <= {"127.0.0.1"}


@pytest.mark.parametrize("design", ["srswor", "poisson"])
def test_the_first_replicates_of_a_long_run_equal_a_short_run(run, design):
    bootstrap = RANDOM | {"variance": [{"estimator": "bootstrap", "replicates": 5}]}
    base = study(sample={"design": design, "size": 60}, methods={"a": RANDOM, "b": bootstrap})
    same(run(base, replicates=600).replicates.query("replicate <= 100"), run(base, replicates=100).replicates)


def test_adding_a_method_or_a_level_leaves_other_rows_unchanged(run):
    base = study(factors={"n": [60]}, sample={"design": "srswor", "size": "$n"}, methods={"b": RANDOM})
    failing = {"impute": "mean", "classes": "k"}
    larger = run(base | {"methods": {"a": RANDOM, "failing": failing, "b": RANDOM}}, set={"n": [30, 60]})
    same(larger.replicates.query("method == 'b' and n == 60"), run(base).replicates)
    failed = larger.replicates.query("method == 'failing' and error != ''")
    assert len(failed) > 500 and failed.estimate.isna().all()
    assert larger.summary.query("method == 'failing' and measure == 'rb'").failures.sum() == len(failed)
    text = " ".join(larger.table().split())
    assert "failed]" in text and "no respondents" in text and "Warning: most replicates of failing" in text


def test_seeds_share_no_replicate_and_the_global_generator_is_untouched(run):
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (set(run(study(), seed=seed).replicates.estimate) for seed in (1, 2))
    assert len(first | second) == 600
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002


def test_separation_is_a_counted_failure(run):
    result = run(study(response={"y": {"mechanism": "probit", "score": "3 * x", "rate": 0.7}}))
    assert 0 < result.replicates.error.str.contains("separation").sum() == result.summary.failures.max() < 300
    assert result.diagnostics.diagnostic_mean[0] == pytest.approx(0.7, abs=0.012)


def test_everyone_or_no_one_responding_has_a_stated_outcome(run):
    methods = {"full": {"impute": "full"}, "none": {"impute": "none"}} | study()["methods"]
    rows = run(study(methods=methods, factors={"p": [0, 1]}, response={"y": {"probability": "$p"}})).replicates
    assert rows.query("p == 1").groupby("replicate").estimate.nunique().eq(1).all()
    assert rows.query("p == 0 and method != 'full'").error.str.startswith("no respondents").all()


def test_a_true_value_of_zero_leaves_only_absolute_measures(run):
    base = study()
    base["population"]["variables"] |= {"y": "x - mean(x)"}
    result = run(base)
    values = result.summary.set_index("measure").value
    assert values[["rb", "rrmse"]].isna().all() and values["rmse"] > 0 and "true value is 0" in result.table()


def test_a_rerun_reuses_sound_files_and_never_mixes_in_stale_ones(run, tmp_path):
    out, base = tmp_path / "out", study(replicates=17_000)
    out.mkdir()
    (out / "mine.txt").write_text("kept")
    first = run(base, out=out).replicates
    sound, damaged = sorted((out / "replicates").iterdir())
    written = sound.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[:500])
    assert not set(run(base, out=out, seed=9).replicates.estimate) & set(first.estimate)
    same(run(base, out=out).replicates, first)
    same(pd.read_parquet(out / "replicates"), first)
    assert sound.stat().st_mtime_ns == written and (out / "mine.txt").read_text() == "kept"


def test_a_folder_that_is_in_use_or_not_ours_is_refused(run, tmp_path):
    with Store(tmp_path).claim(), pytest.raises(InputError, match="another run"):
        run(study(), out=tmp_path)
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(InputError, match="would write over its summary.csv"):
        run(study(), out=tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_a_stored_run_of_format_1_opens_whole_and_a_later_format_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "fixtures/format-1", tmp_path / "run")
    result = simstudy.load(folder)
    rows = result.replicates.query("fraction == '0.10' and variance_estimator == 'naive'")
    stored = result.summary.query("fraction == '0.10' and measure == 'bias'").value.item()
    assert len(result.replicates) == 30 and stored == pytest.approx((rows.estimate - rows.truth).mean())
    assert "Table 5" in result.table() and len(result.diagnostics) == 3
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="upgrade"):
        simstudy.load(folder)
