import errno
import json
import pdb
import pickle
from pathlib import Path

import pandas as pd
import pytest
from support import cell, same, study

import simstudy
from simstudy import InputError, RunError
from simstudy.engine import job, population
from simstudy.kernels import memory

COUNTING = """
def impute(sample, rng, log):
    with open(log, "a") as file:
        file.write(".")
    if rng.random() < 0.1:
        raise ValueError("unlucky")
    return sample.fillna(rng.normal())
"""


@pytest.fixture
def counted(tmp_path, client, caplog):
    """A method, and a function that says how often it was called since the last look."""
    caplog.set_level("INFO", "simstudy")
    (tmp_path / "mine.py").write_text(COUNTING)
    (log := tmp_path / "log").touch()

    def calls():
        count = len(log.read_text())
        log.write_text("")
        return count

    return {"impute": f"{tmp_path}/mine.py:impute", "log": str(log)}, calls


def test_more_replicates_levels_and_methods_compute_only_what_is_new(run, tmp_path, counted, caplog):
    (method, calls), out = counted, tmp_path / "out"
    base = study(factors={"n": [60], "model": ["y ~ x"]}, sample={"design": "srswor", "size": "$n"})
    base["methods"] = {"own": method, "random": {"impute": "regression", "model": "$model", "residuals": "random"}}
    larger = base | {"methods": {"first": method} | base["methods"]}
    levels = {"n": [30, 60], "model": ["y ~ k", "y ~ x"]}
    for source, options, new in [
        (base, {"replicates": 50}, 50),
        (base, {"replicates": 50}, 0),
        (base, {"replicates": 290}, 240),
        (base, {"replicates": 290, "set": levels}, 290),
        (larger, {"replicates": 290, "set": levels}, 580),
    ]:
        grown = run(source, out=out, **options)
        assert calls() == new
    assert "methods.first.impute" in caplog.text and "factors.n" in caplog.text and not (out / "superseded").exists()
    direct = run(larger, replicates=290, set=levels)
    for name in ("replicates", "summary", "diagnostics"):
        same(getattr(grown, name), getattr(direct, name))
    assert len(pd.read_parquet(out / "replicates")) == len(direct.replicates)
    calls()
    same(run(base, out=out, replicates=20).replicates, run(base, replicates=20).replicates)
    run(larger, out=out, replicates=290, set=levels)
    assert calls() == 20


def test_an_edited_plug_in_or_data_file_is_never_mixed_in_and_its_old_results_come_back(run, tmp_path, counted, caplog):
    (method, calls), out, frame = counted, tmp_path / "out", tmp_path / "frame.csv"
    frame.write_text("x,y\n" + "".join(f"{i},{i % 17}\n" for i in range(200)))
    base = study(replicates=20, population={"file": frame}, methods={"own": method})
    first = run(base, out=out).replicates
    for path, edited, named in [
        (tmp_path / "mine.py", COUNTING.replace("normal()", "normal(9)"), "mine.py:impute"),
        (frame, frame.read_text().replace(",1", ",2"), "the population's data"),
    ]:
        original = path.read_text()
        path.write_text(edited)
        with pytest.raises(InputError, match="no longer the study"):
            simstudy.load(out).replay(1)
        assert not set(run(base, out=out).replicates.estimate.dropna()) & set(first.estimate) and named in caplog.text
        path.write_text(original)
        calls()
        same(run(base, out=out).replicates, first)
        assert calls() == 0


def test_opening_a_run_executes_and_unpickles_nothing(run, tmp_path, counted, monkeypatch):
    folder = run(study(replicates=20, methods={"own": counted[0], "m": {"impute": "mean"}})).folder
    (tmp_path / "mine.py").write_text("raise SystemExit('it ran')")
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, None)
    counted[1]()
    result = simstudy.load(folder)
    assert "RE is against m" in result.table(reference="m") and len(result.compare("own", "m")) and result.report()
    assert counted[1]() == 0


def test_a_full_disk_leaves_a_store_that_opens_and_resumes(run, tmp_path, monkeypatch):
    base, out, write, written = study(replicates=80_000), tmp_path / "out", Path.write_bytes, []

    def filling(path, content):
        written.append(path)
        if len(written) > 4:
            write(path, content[:10])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, content)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="No space left.*Finished work is kept"):
        patch.setattr(Path, "write_bytes", filling)
        run(base, out=out)
    partial = simstudy.load(out)
    assert not partial.complete and "PARTIAL" in partial.table() and not list(out.rglob("*.partial"))
    assert len(partial.replicates) == cell(partial, "true_value").replicates > 20_000
    same(run(base, out=out).summary, run(base).summary)


def test_until_mcse_stops_at_its_target_or_its_cap_with_the_same_rows_for_any_workers(run, tmp_path):
    base = study(replicates=100)
    one, two = (simstudy.run(base, out=tmp_path / str(n), workers=n, until_mcse={"rb": 0.05}) for n in (1, 2))
    same(one.replicates, two.replicates)
    assert 0.04 < cell(one, "rb").mcse <= 0.05
    same(one.summary, run(base, replicates=len(one.replicates)).summary)
    capped = run(base, until_mcse={"rb": 0.001}, max_replicates=500)
    assert len(capped.replicates) == 500 and "Warning: at the cap" in capped.table()
    with pytest.raises(InputError, match="no cell"):
        run(base, until_mcse={"coverage": 1})


def test_replay_gives_the_stored_row_and_its_sample_from_one_block(run, counted, command, monkeypatch):
    base = study(replicates=300, populations=2, factors={"n": [30, 60]}, sample={"design": "poisson", "size": "$n"})
    result = run(base | {"methods": {"own": counted[0], "deck": {"impute": "hot_deck"}, "none": {"impute": "none"}}})
    counted[1]()
    rows, _ = result.replay(277, population=2)
    stored = result.replicates.query("replicate == 277 and population == 2")
    assert rows.estimate.equals(stored.estimate.reset_index(drop=True)) and counted[1]() == 2
    blocks, sample = [], population.PreparedPopulation.sample
    monkeypatch.setattr(
        population.PreparedPopulation, "sample", lambda self, *args: blocks.append(args) or sample(self, *args)
    )
    line = f"replay {result.folder} --replicate 10000000 --where n=30 --where method=none --dump s.csv --format json"
    code, out, _ = command(line)
    dumped = pd.read_csv("s.csv")
    assert (code, len(blocks)) == (0, 1) and dumped.y.isna().any()
    assert json.loads(out)[0]["estimate"] == pytest.approx((dumped.y * dumped.weight).sum())


def test_the_debugger_opens_where_the_plug_in_raised(run, counted, monkeypatch):
    result, opened = run(study(replicates=200, methods={"own": counted[0]})), []
    monkeypatch.setattr(pdb, "post_mortem", opened.append)
    result.replay(result.replicates.query("error != ''").replicate.iloc[0], debug=True)
    (trace,) = opened
    while trace.tb_next:
        trace = trace.tb_next
    assert trace.tb_lineno == 6 and "sample" in trace.tb_frame.f_locals


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"factors": {"a": list(range(101)), "b": list(range(100))}}, "limit of 10000"),
        ({"population": {"size": 10**8}}, "population.size"),
        ({"population": {"size": 5 * 10**7, "variables": {f"x{i}": "normal()" for i in range(30)}}}, "limit is 8 GiB"),
        ({"population": {"size": 5 * 10**7}, "sample": {"design": "census"}}, "sample: it would take"),
    ],
)
def test_a_study_past_a_limit_is_refused_before_anything_is_generated(run, monkeypatch, changes, cause):
    monkeypatch.setattr(population, "generate", None)
    with pytest.raises(InputError, match=cause):
        run(study(**changes))


def test_a_long_run_keeps_few_tasks_and_populations_alive(run, client, monkeypatch):
    seen, compute = [], job.Job.compute

    def watched(self, *arguments):
        seen.append((len(client.cluster.scheduler.tasks), len(self._populations)))
        return compute(self, *arguments)

    monkeypatch.setattr(job.Job, "compute", watched)
    run(study(replicates=10, populations=150))
    assert len(seen) == 150 and max(seen)[0] < 20 and max(kept for _, kept in seen) <= 2


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ({"model": "y ~ C(a):C(b)"}, "with up to 149,701 terms on 6,000 units"),
        ({"model": "y ~ C(a)", "classes": "k", "variance": "linearised"}, "fitting 499 terms in 60 classes"),
    ],
)
def test_a_model_that_this_machine_cannot_hold_is_refused_at_load(run, monkeypatch, method, cause):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2**32)
    base = study(methods={"m": {"impute": "regression"} | method})
    base["population"] |= {"size": 6000}
    base["population"]["variables"] |= {"a": "row() % 499", "b": "row() // 20"}
    with pytest.raises(InputError, match=cause):
        run(base)
