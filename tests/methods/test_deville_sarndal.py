import itertools

import numpy as np
import pytest
from support import applied, unequal_sample

from simstudy.engine.streams import stream
from simstudy.language.options import choose
from simstudy.methods.pipeline import Pipeline
from simstudy.study.registry import METHODS
from simstudy.survey.estimands import Total
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw, Stage
from simstudy.variance.estimators.deville_sarndal import DevilleSarndal
from simstudy.variance.procedure import Procedure

X, Y = np.array([1.0, 2, 3, 4, 6, 8]), np.array([2, 3, 7, np.nan, 11, np.nan])
RATIO, LINE = {"impute": "ratio", "model": "y ~ x"}, {"impute": "regression", "model": "y ~ x"}


def results(x, ys, method, fraction, strata=0, independent=False, sigma="unbiased"):
    """The total, V_tot, V_sam and V_imp for each row of ys, and the design."""
    ys = np.atleast_2d(ys)
    population = Population({"x": x * np.ones(ys.shape), "y": ys}, ys.shape, ["y"])
    stage = Stage(np.zeros(ys.shape, int) + strata, np.zeros(ys.shape) + fraction, independent=independent)
    draw = Draw(np.arange(ys.size).reshape(ys.shape), 1 / stage.fraction, [stage])
    variances = {"v": DevilleSarndal(components=True, sigma=sigma)}
    procedure = Procedure("m", Pipeline((choose(METHODS, "impute", method, {}),)), variances, {"t": Total(["y"])}, 0.95)
    rows = procedure.run(Sample(population, draw, {"y": ~np.isnan(ys)}, stream)).rows
    return rows[0].estimate, *(row.variance for row in rows), draw


def spikes(mean, sd):
    """Rows whose mean of any quadratic is its expectation under uncorrelated errors."""
    return mean + np.sqrt(len(sd)) * np.vstack([np.diag(sd), -np.diag(sd)])


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ((0.3,), [153.3333, 1272.9425, 152.1429, 1200.3231]),
        ((np.repeat([3 / 14, 0.5], 3), np.repeat([0, 1], 3)), [124, 549.6958, 123.2857, 478.1608]),
        ((np.array([0.1, 0.2, 0.25, 0.4, 0.5, 0.8]), 0, True), [123.3333, 1698.6736, 122.8125, 1667.9679]),
    ],
)
def test_the_worked_example(design, expected):
    found = [v[0] for model in (RATIO, LINE) for v in results(X, Y, model | {"fit_weights": "equal"}, *design)[:2]]
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("sigma", ["unbiased", "simple"])
def test_mean_imputation_has_its_closed_form(sigma):
    _, whole, sampling, _, _ = results(X, Y, {"impute": "mean"}, 0.3, sigma=sigma)
    assert [whole[0], sampling[0]] == pytest.approx(400 * np.nanvar(Y, ddof=1) * (1 / np.array([4, 6]) - 1 / 20))


@pytest.mark.parametrize("independent", [False, True])
@pytest.mark.parametrize("weights", ["equal", "design"])
def test_both_components_are_model_unbiased_for_any_weights(weights, independent):
    data = unequal_sample(n=14)
    x, w, missing = np.array(data.x), np.array(data.w), np.array(data.y.isna())
    ys = spikes(2 + 1.5 * x, np.sqrt(1 + x / 2))
    method = LINE | {"fit_weights": weights, "model_variance": "1 + x / 2"}
    total, _, sampling, imputation, draw = results(
        x, np.where(missing, np.nan, ys), method, 1 / w, np.arange(14) % 2, independent
    )
    error = total - ys @ w
    assert sampling.mean() == pytest.approx(draw.variance(ys).mean(), rel=1e-8)
    assert imputation.mean() == pytest.approx(np.mean(error**2 + 2 * error * (ys @ (w - 1))), rel=1e-8)


@pytest.mark.parametrize(
    ("strata", "sizes", "expected"), [([0] * 7, [5], 474.626232), ([0] * 3 + [1] * 4, [2, 3], 264.767235)]
)
def test_enumeration_gives_the_anticipated_variance(strata, sizes, expected):
    x, strata = np.array([1.0, 2, 3, 5, 8, 13, 21]), np.array(strata)
    ys = spikes(2 + 1.5 * x, np.sqrt(1 + x / 2))
    method, expectations = LINE | {"model_variance": "1 + x / 2", "fit_weights": "equal"}, []
    for sample in map(list, itertools.combinations(range(7), 5)):
        if np.bincount(strata[sample]).tolist() != sizes:
            continue
        patterns = np.array([a for a in itertools.product([True, False], repeat=5) if sum(a) >= 3])
        p = np.where(patterns, np.exp(-x[sample] / 20), 1 - np.exp(-x[sample] / 20)).prod(axis=1)
        blanked = np.where(patterns[:, None], ys[:, sample], np.nan).reshape(-1, 5)
        fraction = (sizes / np.bincount(strata))[strata[sample]]
        total, variance, *_ = results(x[sample], blanked, method, fraction, strata[sample])
        squares = (total.reshape(16, 14) - ys.sum(axis=1)) ** 2
        expectations.append([np.average(v.reshape(16, 14).mean(axis=1), weights=p) for v in (variance, squares)])
    assert np.mean(expectations, axis=0) == pytest.approx([expected] * 2, rel=1e-8)


def test_full_response_adds_nothing_and_too_few_respondents_is_a_failure():
    _, whole, _, imputation, draw = results(X, X**2, LINE, 0.3)
    assert imputation[0] == 0 and whole == pytest.approx(draw.variance(X[None] ** 2))
    row = applied({"x": X, "y": [2, 3, *[np.nan] * 4], "w": 3.0}, LINE | {"variance": "deville_sarndal"})
    assert np.isfinite(row.estimate) and "too few respondents" in row.error
