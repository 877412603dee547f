"""A labelled method with its variance estimators and estimands: what one `[methods.x]` table computes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import at
from simstudy.methods.base import Completed, Facts, Method, first_failure
from simstudy.methods.multiple import Pooled
from simstudy.methods.variance.base import Naive, VarianceEstimator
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
    variance: np.ndarray | None
    lower: np.ndarray | None
    upper: np.ndarray | None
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

    @property
    def python(self) -> bool:
        """Whether it runs a user's code, or scikit-learn, for each sample."""
        parts: list[Any] = [self.method, *self.variances.values(), *self.estimands.values()]
        return any(part.python for part in parts)

    @property
    def effort(self) -> int:
        """Very roughly, its time beside that of one regression."""
        return (1 + 4 * len(self.variances)) * self.method.completions * (40 if self.slow else 1)

    def _objection(self, estimator: VarianceEstimator, estimand: Estimand, items: list[str]) -> str | None:
        if estimand.of_sample and not estimator.judges_samples:
            return "an estimand of the sample has no sampling variance; resampling gives that of the fits"
        if self.method.completions > 1 and not estimator.pools:
            return 'multiple imputation takes "rubin" or "naive"'
        if self.method.adjusts_weights and not (estimator.slow or estimator.python or isinstance(estimator, Naive)):
            return 'adjusted weights take "bootstrap", "jackknife" or "naive"'
        return estimator.objection(self.method, estimand, items if self.method.imputes else [])

    def check(self, population: Population, sample_size: int) -> None:
        for name, estimand in self.estimands.items():
            with at(f"estimands.{name}"):
                estimand.check(population)
        with at(f"methods.{self.label}"):
            self.method.check_setting(population)
            self.method.check_sample_size(sample_size)
            for name, estimand in self.estimands.items():
                items = [item for item in estimand.variables if item in population.items]
                self.method.check_estimand(estimand, items)
                for item in items:
                    if not self.method.categorical:
                        population.numeric(item)
                    self.method.check(population, item)
                for label, estimator in self.variances.items():
                    if reason := self._objection(estimator, estimand, items):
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
            kind = Pooled if self.method.completions > 1 else Completed
            return kind(self.method, self.label, sample, list(self.estimands.values()))

    def run(self, sample: Sample, *, points_only: bool = False) -> tuple[list[Values], Facts]:
        """Results in the order of `outputs`, and the method's diagnostics."""
        completed, estimands = self.complete(sample), list(self.estimands.values())
        results = []
        with np.errstate(all="ignore"):
            wanted = [] if points_only else self.variances.values()
            estimated = [(v, v.estimate_all(completed, estimands, self.level)) for v in wanted]
            for k, estimand in enumerate(estimands):
                estimate, failure = completed.estimate(estimand)
                if not estimated:
                    rows = len(list(self.outputs())) // len(estimands)
                    results += [Values(estimate, None, None, None, failure)] * rows
                for estimator, variances in estimated:
                    variance = variances[k]
                    undefined = ~np.isfinite(variance.value) * Failure.NO_VARIANCE
                    lost = first_failure(failure, sample.draw.lone() * Failure.LONE_UNIT, variance.failure, undefined)
                    lower, upper = np.where(lost, np.nan, estimator.limits(completed, estimate, variance, self.level))
                    flagged = first_failure(lost, (variance.value < 0) * Failure.NEGATIVE_VARIANCE)
                    results.append(Values(estimate, np.where(lost, np.nan, variance.value), lower, upper, flagged))
                    for part in estimator.component_names():
                        value = np.where(lost, np.nan, variance.components[part])
                        results.append(Values(estimate, value, None, None, lost))
        return results, completed.facts()
