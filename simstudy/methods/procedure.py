"""A labelled method with its variance estimators and estimands: what one `[methods.x]` table computes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.compile import Failure
from simstudy.language.options import at
from simstudy.methods.base import Completed, Facts, Method, first_failure
from simstudy.methods.variance.base import VarianceEstimator
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Output(NamedTuple):
    """The labels of one result a replicate. A component of a variance has no interval."""

    estimand: str
    variance_estimator: str
    component: bool = False


class Values(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    failure: np.ndarray


@dataclass
class Procedure:
    label: str
    method: Method
    variances: dict[str, VarianceEstimator]
    estimands: dict[str, Estimand]
    level: float

    @cached_property
    def key(self) -> str:
        return repr(self)

    @property
    def slow(self) -> bool:
        return self.method.slow or any(estimator.slow for estimator in self.variances.values())

    def check(self, population: Population, sample_size: int) -> None:
        for name, estimand in self.estimands.items():
            with at(f"estimands.{name}"):
                estimand.check(population)
        with at(f"methods.{self.label}"):
            self.method.check_sample_size(sample_size)
            for name, estimand in self.estimands.items():
                items = [item for item in estimand.arguments if item in population.items]
                self.method.check_estimand(estimand)
                for item in items:
                    self.method.check(population, item)
                for label, estimator in self.variances.items():
                    if reason := estimator.objection(self.method, estimand, items if self.method.imputes else []):
                        problem = f'"{label}" does not suit this method with the estimand "{name}"'
                        raise InputError(problem, f"{reason[0].upper()}{reason[1:]}.", "variance")

    def outputs(self) -> Iterator[Output]:
        for name in self.estimands:
            if not self.variances:
                yield Output(name, "")
            for label, estimator in self.variances.items():
                yield Output(name, label)
                yield from (Output(name, f"{label}:{part}", True) for part in estimator.component_names())

    def complete(self, sample: Sample) -> Completed:
        with np.errstate(all="ignore"):
            return Completed(self.method, self.label, sample, list(self.estimands.values()))

    def run(self, sample: Sample, *, points_only: bool = False) -> tuple[list[Values], Facts]:
        """Results in the order of `outputs`, and the method's diagnostics."""
        completed, estimands = self.complete(sample), list(self.estimands.values())
        results, nothing = [], np.full(len(sample.weights), np.nan)
        with np.errstate(all="ignore"):
            wanted = [] if points_only else self.variances.values()
            estimated = [(v, v.estimate_all(completed, estimands, self.level)) for v in wanted]
            for k, estimand in enumerate(estimands):
                estimate, failure = completed.estimate(estimand)
                if not estimated:
                    rows = len(list(self.outputs())) // len(estimands)
                    results += [Values(estimate, nothing, nothing, nothing, failure)] * rows
                for estimator, variances in estimated:
                    variance = variances[k]
                    undefined = ~np.isfinite(variance.value) * Failure.NO_VARIANCE
                    lost = first_failure(failure, sample.draw.lone() * Failure.LONE_UNIT, variance.failure, undefined)
                    lower, upper = np.where(lost, np.nan, estimator.limits(completed, estimate, variance, self.level))
                    flagged = first_failure(lost, (variance.value < 0) * Failure.NEGATIVE_VARIANCE)
                    results.append(Values(estimate, np.where(lost, np.nan, variance.value), lower, upper, flagged))
                    for part in estimator.component_names():
                        value = np.where(lost, np.nan, variance.components[part])
                        results.append(Values(estimate, value, nothing, nothing, lost))
        facts = {f"{fact} ({item})": v for item, done in completed.imputed.items() for fact, v in done.facts.items()}
        return results, facts
