"""Resampling from sums against redoing the method on a copy of the sample for each set of weights."""

import numpy as np
import pytest
from support import study

from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.runner.plan import make_plan
from simstudy.variance.resampling.by_sums import BySums

METHODS = [
    {"impute": "regression", "model": ["y ~ x + g", "z ~ x"], "model_variance": "1 + x"},
    {
        "impute": "regression",
        "model": ["y ~ x", "z ~ x"],
        "classes": "g",
        "fit_weights": "equal",
        "residuals": "random",
    },
    {"impute": "ratio", "model": ["y ~ x", "z ~ x"], "classes": {"classes_of": "x", "cuts": [1.5, 6]}},
    {"impute": "mean", "classes": "k"},
    {"impute": "calibration", "model": "~ x + g"},
    {"impute": "calibration", "model": "~ x", "totals": "population"},
    {"impute": "complete_cases"},
    {"impute": "none"},
    {"impute": "full"},
]
ESTIMANDS = {"total": "total(y)", "domain": "mean(y, where=g == 'c')", "other": "ratio(y, log(x + 1))"}
DESIGNS = [
    {"design": "srswor", "size": 60, "strata": "g", "allocation": "equal"},
    {"design": "poisson", "size": 30, "proportional_to": "x"},
    {"design": "cluster", "size": 12, "clusters": "k"},
]


def both_ways(monkeypatch, methods, estimands, design):
    base = study(sample=design, estimands=estimands, methods={str(n): method for n, method in enumerate(methods)})
    base["population"]["variables"]["z"] = "1000 + y + normal()"
    base["response"]["z"] = {"mechanism": "uniform", "rate": 0.8}
    plan, answered, estimates = make_plan(base), [], BySums.estimates

    def compute():
        job = Job(plan.groups, plan.layouts(), plan.frames)
        return job.compute(Task(0, 1, 300, 310), np.ones((len(methods), 10), bool))

    monkeypatch.setattr(BySums, "estimates", lambda *given: answered.append(found := estimates(*given)) or found)
    quick = compute()
    monkeypatch.setattr(BySums, "of", lambda *_: None)
    slow = compute()
    np.testing.assert_allclose(quick.values, slow.values, rtol=1e-7)
    assert [quick.reasons[code] for code in quick.failures.flat] == [slow.reasons[code] for code in slow.failures.flat]
    return sum(found is not None for found in answered)


@pytest.mark.parametrize("design", DESIGNS)
def test_sums_give_the_variances_and_failures_of_the_method_redone(monkeypatch, design):
    variance = [{"estimator": "bootstrap", "replicates": 20}, "jackknife"]
    methods = [method | {"variance": variance} for method in METHODS]
    assert both_ways(monkeypatch, methods, ESTIMANDS | {"two": "ratio(y, z)"}, design) > 70


def test_so_they_do_for_class_rates_kept_noise_and_estimands_of_the_sample(monkeypatch):
    rates = {"impute": "propensity_weighting", "response_model": {"classes_of": "g"}, "variance": "jackknife"}
    noisy = {"impute": "regression", "model": "y ~ x", "residuals": "random", "variance": "rao_shao"}
    assert both_ways(monkeypatch, [rates, noisy], ESTIMANDS, DESIGNS[0]) >= 18
    monkeypatch.undo()
    of_sample = {"own": "total(y, where=g == 'a', weighted=false)", "mean": "mean(y, of='sample')"}
    assert both_ways(monkeypatch, [METHODS[0] | {"variance": "jackknife"}], ESTIMANDS | of_sample, DESIGNS[0]) == 10


def test_a_class_that_fails_outside_the_domain_still_fails_its_set(monkeypatch):
    method = {"impute": "regression", "model": "y ~ x", "classes": "g", "variance": "jackknife"}
    design = {"design": "srswor", "strata": "g", "size": {"a": 30, "b": 10, "c": 3}}
    assert 0 < both_ways(monkeypatch, [method], {"a": "mean(y, where=g == 'a')"}, design) < 10
