import gc
import tracemalloc

import numpy as np
from support import study

from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.methods.imputation.regression import Regression
from simstudy.runner.plan import make_plan

RANDOM = {"impute": "regression", "model": "y ~ x", "residuals": "random", "variance": "linearised"}


def computed(plan, start, stop):
    (group,) = plan.groups
    job = Job(plan.groups, plan.layouts(), plan.frames)
    return job.compute(Task(0, 1, start, stop), np.ones((len(group.procedures), stop - start), bool)).values


def test_a_range_that_cuts_blocks_gives_the_values_of_the_whole():
    plan = make_plan(study(methods={"m": RANDOM}))
    np.testing.assert_array_equal(computed(plan, 200, 300), computed(plan, 0, 512)[:, :, 200:300])


def test_scenarios_that_differ_in_their_level_alone_impute_once(monkeypatch):
    calls, impute = [], Regression.impute
    monkeypatch.setattr(Regression, "impute", lambda *arguments: calls.append(1) or impute(*arguments))
    base = study(factors={"level": [0.8, 0.9]}, level="$level", methods={"m": RANDOM | {"variance": "naive"}})
    both = computed(make_plan(base), 0, 50)
    assert len(calls) == 1
    np.testing.assert_array_equal(both[:, 1:], computed(make_plan(base, {"level": 0.9}), 0, 50))


def test_no_sample_outlives_its_block_while_cycles_go_uncollected():
    population = study()["population"]
    estimands = {"domain": "mean(y * x, where=g == 'a')", "share": "mean(y > 20)"}
    methods = {
        "m": RANDOM | {"model": "y ~ log(x)", "variance": ["auto", {"estimator": "bootstrap", "replicates": 5}]},
        "chained": {"impute": "chained", "variables": ["y", "x"], "variance": "rubin"},
    }
    levels = {"factors": {"level": [0.8, 0.9]}, "level": "$level"}
    plan = make_plan(study(population=population | {"redraw": True}, estimands=estimands, methods=methods, **levels))
    computed(plan, 0, 30)  # so that nothing is compiled while memory is traced
    gc.collect()
    gc.disable()
    tracemalloc.start()
    try:
        computed(plan, 0, 30)
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert held < peak / 20
