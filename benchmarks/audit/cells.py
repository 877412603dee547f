"""Running an audit study with every variance estimator that has a meaning in it, and judging the cells."""

import itertools
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from simstudy.cluster.options import Cluster
from simstudy.engine.population import PreparedPopulation
from simstudy.language.options import choose
from simstudy.methods.situation import Situation
from simstudy.runner.plan import Plan
from simstudy.runner.run import run_plan
from simstudy.store.folder import Store
from simstudy.study.load import load_study
from simstudy.study.registry import VARIANCE_ESTIMATORS
from simstudy.study.schema import Simulation
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.variance.cautions.remarks import cautions_of
from simstudy.variance.procedure import Procedure
from simstudy.variance.suitability import judge

MAX_BIAS = 10  # percent, plus three Monte Carlo SEs
MIN_COVERAGE = 91
# Few sets of weights leave a variance estimator unbiased, and its noise is in the Monte Carlo SE.
AUTO = {"auto": {"estimator": "auto", "replicates": 60}}
NAMED: dict[str, dict[str, Any]] = {
    "naive": {"estimator": "naive"},
    "model_based": {"estimator": "model_based"},
    "linearised": {"estimator": "linearised"},
    "fixed response": {"estimator": "linearised_fixed_response"},
    "deville_sarndal": {"estimator": "deville_sarndal"},
    "two_phase": {"estimator": "two_phase"},
    "rubin": {"estimator": "rubin"},
    "bootstrap": {"estimator": "bootstrap", "replicates": 16},
    "bootstrap+": {"estimator": "bootstrap", "replicates": 16, "nonresponse_variance": True},
    "jackknife": {"estimator": "jackknife", "groups": 16},
    "rao_shao+": {"estimator": "rao_shao", "groups": 16, "nonresponse_variance": True},
    "shao_sitter": {"estimator": "shao_sitter", "replicates": 16},
    "pseudo_population": {"estimator": "pseudo_population", "replicates": 16},
}
LABELS = ["design", "method", "estimand", "variance_estimator"]


@dataclass(frozen=True)
class Effort:
    """Replicates on each population. The true MSE comes from a longer run of the point estimates alone."""

    populations: int
    closed_form: int
    resampled: int
    reference: int

    def times(self, factor: int) -> "Effort":
        return replace(self, populations=self.populations * factor)


@dataclass(frozen=True)
class Part:
    """One design of one study, with some of its methods."""

    study: str
    design: str
    methods: tuple[str, ...]
    estimands: tuple[str, ...] = ()  # all of them if empty


def audit(part: Part, estimators: dict[str, dict[str, Any]], effort: Effort, cluster: Cluster) -> pd.DataFrame:
    """A row for each cell. Those of combinations that are refused have no numbers."""
    frames = []
    for slow in (False, True):
        replicates = effort.resampled if slow else effort.closed_form
        changes = {"design": part.design}
        counts = {"populations": effort.populations, "replicates": replicates, "reference_replicates": effort.reference}
        study = load_study(part.study, Simulation, changes, None, **counts)
        (scenario,) = study.scenarios
        population = PreparedPopulation(Plan(study).groups[0].setting, {}, 1).population
        estimands = {name: scenario.spec.estimands[name] for name in part.estimands or scenario.spec.estimands}
        chosen = [
            replace(own, estimands={name: own.estimands[name] for name in estimands})
            for own in scenario.procedures
            if own.label in part.methods
        ]
        scenario.procedures = [one for procedure in chosen for one in _crossed(procedure, estimators, population, slow)]
        if scenario.procedures:
            frames.append(_run(Plan(study), cluster))
    every = itertools.product([part.design], part.methods, estimands, estimators)
    cells = pd.DataFrame(every, columns=LABELS).assign(study=part.study)
    return _judged(cells.merge(pd.concat(frames), "left", LABELS))


def _crossed(
    procedure: Procedure, estimators: dict[str, dict[str, Any]], population: Population, slow: bool
) -> Iterator[Procedure]:
    """The method's estimands, grouped by the estimators that have a meaning for them and are `slow` or not."""
    parsed = {label: choose(VARIANCE_ESTIMATORS, "estimator", options, {}) for label, options in estimators.items()}
    grouped: dict[tuple[str, ...], dict[str, Estimand]] = defaultdict(dict)
    for name, estimand in procedure.estimands.items():
        situation = Situation.of(procedure.method, estimand, population)
        chosen = {label: estimator.chosen_for(situation) for label, estimator in parsed.items()}
        suitable = [label for label, one in chosen.items() if one.slow == slow and not judge(one, situation).refusal]
        if suitable:
            grouped[tuple(suitable)][name] = estimand
    for labels, estimands in grouped.items():
        yield replace(procedure, variances={label: parsed[label] for label in labels}, estimands=estimands)


def _run(plan: Plan, cluster: Cluster) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as folder:
        tables = run_plan(plan, Store(Path(folder)), cluster).tables(rules_alone=True)
    summary = tables.summary
    bias = summary[summary["measure"] == "variance_rb"].rename(columns={"value": "variance_rb"})
    coverage = summary[summary["measure"] == "coverage"].rename(columns={"value": "coverage", "mcse": "coverage_mcse"})
    cells = bias[[*LABELS, "variance_rb", "mcse", "replicates", "failures"]]
    cells = cells.merge(coverage[[*LABELS, "coverage", "coverage_mcse"]], on=LABELS)
    exact = summary.query("measure == 'rrmse' and value < 1e-9")[LABELS[:3]].assign(exact=True)
    cautions = cautions_of(tables.remarks)
    on_cell = cautions.groupby(LABELS)["caution"].agg(" ".join).reset_index()
    on_estimate = on_cell[on_cell["variance_estimator"] == ""].drop(columns="variance_estimator")
    cells = cells.merge(on_cell, "left", LABELS).merge(exact.drop_duplicates(), "left", LABELS[:3])
    return cells.merge(on_estimate.rename(columns={"caution": "estimate_caution"}), "left", LABELS[:3])


def _judged(cells: pd.DataFrame) -> pd.DataFrame:
    """A named estimator may be biased if it says so. `auto` may not, unless the estimate itself is."""
    auto = cells["variance_estimator"] == "auto"
    # In a census, deville_sarndal has nothing to estimate its σ² from, and says so in every replicate.
    refused = cells["replicates"].isna() | (~auto & (cells["replicates"] == 0))
    # With no error at all, as for the full sample of a census, there is no variance to compare.
    biased = ~(cells["variance_rb"].abs() <= MAX_BIAS + 3 * cells["mcse"]) & cells["exact"].isna()
    wrong = biased | (auto & (cells["coverage"] < MIN_COVERAGE) & cells["exact"].isna())
    conditions = {
        "refused": refused,
        "on a biased estimate": cells["estimate_caution"].notna(),
        "cautioned": cells["caution"].notna() & ~(auto & wrong),
        "FAILS": wrong,
    }
    return cells.assign(verdict=np.select(list(conditions.values()), list(conditions), "valid"))
