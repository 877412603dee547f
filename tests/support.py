"""Small studies and samples that tests build on."""

import numpy as np
import pandas as pd
from pandas.testing import assert_frame_equal

from simstudy.api.applied import Applied
from simstudy.api.applying import read_sample
from simstudy.files.reading import Reading, Roles
from simstudy.files.tables import read_table
from simstudy.real.declared_design import DesignColumns
from simstudy.study.load import load_study
from simstudy.study.schema import Application


def study(**changes):
    return {
        "seed": 3,
        "replicates": 300,
        "population": {
            "size": 600,
            "variables": {
                "x": "gamma(shape=3, scale=2)",
                "g": "categorical(levels=['a', 'b', 'c'], probabilities=[0.5, 0.3, 0.2])",
                "k": "floor(uniform(low=0, high=60))",
                "y": "with_noise(10 + 2*x, r2=0.6)",
            },
        },
        "sample": {"design": "srswor", "size": 60},
        "response": {"y": {"mechanism": "logistic", "score": "0.2 * x", "rate": 0.7}},
        "estimands": {"total": "total(y)"},
        "methods": {"m": {"impute": "regression", "model": "y ~ x", "response_model": "~ x"}},
    } | changes


class Real:
    def __init__(self, loaded, data, design):
        self.study, self._data = loaded, data
        self._real = read_sample(loaded, data, Reading(), design)
        self.sample = self._real.scenarios[0].sample
        self.estimates, self.remarks = self._real.estimates, self._real.remarks

    def completed(self):
        return Applied(self._real, self._data).completed


def real(data, method, estimand="total(y)", weights="w", strata=None, clusters=(), fpc=(), seed=1, **more):
    loaded = load_study({"seed": seed, "estimands": {"e": estimand}, "methods": {"m": method}} | more, Application)
    return Real(loaded, pd.DataFrame(data), DesignColumns(weights, strata, clusters, fpc))


def applied(*arguments, **options):
    return real(*arguments, **options).estimates().iloc[0]


def unequal_sample(seed=0, n=60, scale=1.0, offset=0.0):
    rng = np.random.default_rng(seed)
    x, z = rng.gamma(3, 1, n), rng.gamma(2, 1, n)
    y = np.where(rng.random(n) < 1 / (1 + np.exp(1 - 0.5 * x)), 5 + 2 * x + z**2 + rng.normal(size=n), np.nan)
    columns = {"x": offset + scale * x, "z": scale * z, "y": y, "w": rng.uniform(2, 30, n)}
    return pd.DataFrame(columns | {"d": 1.0 * (rng.random(n) < 0.5), "N": 1000})


def same(first, second):
    assert_frame_equal(first.reset_index(drop=True), second.reset_index(drop=True), check_exact=True)


def cell(result, measure, **labels):
    rows = result.summary[result.summary.measure == measure]
    for name, level in labels.items():
        rows = rows[rows[name] == level]
    (row,) = rows.itertuples()
    return row


def read_whole(path, **options):
    """As for a study that names every column."""
    header = read_table(path, Reading(**options), Roles()).header
    return read_table(path, Reading(**options), Roles(set(header))).frame
