"""How a run is cut into requests changes its speed, and no number."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
from support import same, study

import simstudy
from simstudy.cluster.pool import TaskPool
from simstudy.engine.layout import Task
from simstudy.runner import cost, pacing, tasks
from simstudy.runner.pacing import Pace
from simstudy.runner.plan import make_plan

FEW = {"replicates": 4}
METHODS = {
    "bootstrap": {
        "impute": "regression",
        "model": "y ~ x",
        "residuals": "random",
        "variance": {"estimator": "bootstrap"} | FEW,
    },
    "matching": {"impute": "pmm", "model": "y ~ x", "variance": ["auto", {"estimator": "pseudo_population"} | FEW]},
    "weighting": {
        "impute": "propensity_weighting",
        "response_model": "~ x",
        "variance": {"estimator": "jackknife", "groups": 3},
    },
    "chain": {"impute": "chained", "variables": ["x", "y"], "variance": "rubin"},
    "failing": {"impute": "mean", "classes": {"classes_of": "k"}, "variance": "naive"},
}


def noisy(sample, rng):
    return sample.fillna(rng.normal())


@pytest.fixture
def requests(monkeypatch):
    sent, submit = [], TaskPool.submit
    monkeypatch.setattr(TaskPool, "submit", lambda self, request: sent.append(request.pieces) or submit(self, request))
    return sent


@pytest.mark.parametrize("more", [{}, {"own": {"impute": noisy}}])
@pytest.mark.parametrize("design", ["srswor", "poisson"])
def test_tasks_cut_anywhere_give_the_files_of_whole_ones(run, monkeypatch, requests, design, more):
    base = study(replicates=40, reference_replicates=20, methods=METHODS | more, sample={"design": design, "size": 60})
    monkeypatch.setattr(Pace, "piece_end", lambda self, start, task, seconds: task.stop)
    whole = run(base)
    sizes = itertools.cycle([1, 7, 2])
    monkeypatch.setattr(Pace, "piece_end", lambda self, start, task, seconds: min(start + next(sizes), task.stop))
    cut = run(base)
    assert any(not piece.whole for pieces in requests for piece in pieces) and not any(cut.folder.glob("superseded/*"))
    for name in ("replicates", "summary", "diagnostics", "cautions"):
        same(getattr(cut, name), getattr(whole, name))


def test_cheap_tasks_are_bundled(run, requests, monkeypatch):
    monkeypatch.setattr(pacing, "SHORTEST_SECONDS", 100)
    result = run(study(replicates=5, populations=300))
    assert len(list(result.folder.glob("replicates/*"))) == 300 and len(requests) < 20


def test_a_partial_summary_holds_the_tasks_that_finished_out_of_turn(run, monkeypatch, tmp_path):
    receive, arrivals = tasks.TaskRunner._receive, itertools.count()

    def all_but_the_first(self, piece, answer):
        if piece.task.population > 1:
            receive(self, piece, answer)
            if next(arrivals) == 3:
                raise KeyboardInterrupt

    monkeypatch.setattr(tasks.TaskRunner, "_receive", all_but_the_first)
    monkeypatch.setattr("simstudy.runner.run.CATCHING_UP_SECONDS", 100)
    with pytest.raises(KeyboardInterrupt):
        run(study(replicates=5, populations=20), out=tmp_path / "out")
    result = simstudy.load(tmp_path / "out")
    errors, bias = result.replicates.eval("estimate - truth"), result.summary.query("measure == 'bias'").iloc[0]
    assert bias.replicates == len(errors) == 20 and bias.value == pytest.approx(errors.mean())


def test_the_pieces_of_an_unfinished_task_are_kept(run, monkeypatch, tmp_path, caplog):
    base = study(replicates=40, methods={"m": METHODS["bootstrap"]})
    expected, receive, arrivals = run(base), tasks.TaskRunner._receive, itertools.count()

    def interrupted(self, *arguments):
        if next(arrivals) == 3:
            raise KeyboardInterrupt
        receive(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Pace, "piece_end", lambda self, start, task, seconds: start + 5)
        patch.setattr(tasks.TaskRunner, "_receive", interrupted)
        run(base, out=tmp_path / "out")
    assert "PARTIAL" in simstudy.load(tmp_path / "out").table()
    caplog.set_level("INFO", "simstudy")
    same(run(base, out=tmp_path / "out").replicates, expected.replicates)
    assert "Reused 15 stored results, and computed 25" in caplog.text and not (tmp_path / "out/superseded").exists()


@pytest.mark.parametrize(("shared", "each", "sizes"), [(0, 40, (1, 2)), (0, 0.01, (256, 300)), (10, 0.01, (256, 256))])
def test_pieces_last_seconds_unless_most_of_their_time_is_their_blocks(shared, each, sizes):
    pace, task, start = Pace(guess=1.0, block=256, least=1, python=True), Task(0, 1, 0, 10**6), 0
    for _ in range(14):
        size = pace.piece_end(start, task, 3.0) - start
        pace.record(size, shared * np.ceil(size / 256) + each * size, 0.0)
        start += size
    assert sizes[0] <= size <= sizes[1]


def test_cost_follows_the_replicates_and_foretells_the_disk(command, run):
    def foretold(replicates):
        return json.loads(command(f"cost haziza-rao-2006/table2 --replicates {replicates} --format json")[1])

    small, large = foretold(3000), foretold(3 * 10**8)
    stored = sum(path.stat().st_size for path in run("haziza-rao-2006/table2", replicates=3000).folder.rglob("*"))
    assert small["disk_bytes"] == pytest.approx(stored, rel=0.2) and large["disk_bytes"] > 10**4 * stored
    assert large["cpu_seconds"] > 1000 + small["cpu_seconds"] and small["peak_bytes"] > 10**8
    assert "CPU time" in command("cost haziza-rao-2006/table2")[1]


def test_cost_leaves_out_the_memory_of_the_program_that_launched_it():
    ballast = np.ones(10**8)
    command = [sys.executable, "-m", "simstudy", "cost", "haziza-rao-2006/table2", "--format", "json"]
    assert json.loads(subprocess.run(command, capture_output=True, check=True).stdout)["peak_bytes"] < ballast.nbytes


def test_cost_counts_a_plug_ins_first_call_once_however_many_groups_it_tries(monkeypatch):
    hour = np.full(2, 3600.0)
    monkeypatch.setattr(cost, "_clocks", lambda: np.zeros(2))
    monkeypatch.setattr(cost, "_try", lambda *_: cost._Trial(np.ones(2), 0, loading_seconds=hour))
    three_groups = study(factors={"n": [20, 30, 40]}, sample={"design": "srswor", "size": "$n"})
    assert cost.cost_of(lambda: make_plan(three_groups)).cpu_seconds == pytest.approx(3603)


def careless(size, rng):
    return {"x": rng.random(size), "y": np.random.default_rng().random(size)}


def test_a_generator_that_gives_each_worker_another_population_is_named(run, caplog):
    run(study(replicates=4, population={"size": 100, "generator": careless}))
    assert "a population of its own, because y differ" in caplog.text


def test_the_time_left_is_called_a_guess_while_only_a_cheap_part_has_been_timed():
    pacer = pacing.Pacer(make_plan(study(methods={"m": METHODS["bootstrap"] | {"variance": "bootstrap"}})).groups)
    reference, main = (pacer.of(Task(0, 1, 0, 256, reference)) for reference in (True, False))
    reference.left = main.left = 1000
    for pace, measured in [(reference, False), (main, True)]:
        for _ in range(3):
            pace.record(256, 256 * pace.guess, 0.0)
        assert pacer.measured == measured
