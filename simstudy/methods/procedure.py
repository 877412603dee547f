"""A labelled method with its variance estimators and estimands: what one `[methods.x]` table computes."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.identity import identity
from simstudy.language.options import at
from simstudy.methods.base import Facts, Method, first_failure
from simstudy.methods.completed import Completed, Estimate, complete
from simstudy.methods.variance.base import Variance, VarianceEstimator
from simstudy.methods.variance.suitability import objection
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Output(NamedTuple):
    """The labels of one result a replicate. A component of a variance has no interval."""

    estimand: str
    variance_estimator: str
    component: bool = False


class OutputValues(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    failure: np.ndarray


@dataclass
class Outcome:
    rows: list[OutputValues]  # in the order of `Procedure.outputs`
    facts: Facts


@dataclass
class Procedure:
    label: str
    method: Method
    variances: dict[str, VarianceEstimator]
    estimands: dict[str, Estimand]
    level: float

    def settings(self) -> dict[str, Any]:
        return {
            "label": self.label,
            "method": self.method,
            "variance": self.variances,
            "estimands": self.estimands,
            "level": self.level,
        }

    @cached_property
    def completion_key(self) -> str:
        """Equal for procedures that complete a sample in the same way."""
        return identity([self.label, self.method, list(self.estimands.values())])

    @property
    def slow(self) -> bool:
        return self.method.properties.slow or any(estimator.slow for estimator in self.variances.values())

    @property
    def python(self) -> bool:
        """Whether it runs a user's code, or scikit-learn, for each sample."""
        parts: list[Any] = [self.method.properties, *self.variances.values(), *self.estimands.values()]
        return any(part.python for part in parts)

    @property
    def effort(self) -> int:
        """Very roughly, its time beside that of one regression."""
        return (1 + 4 * len(self.variances)) * self.method.properties.completions * (40 if self.slow else 1)

    def check(self, population: Population, sample_size: int) -> None:
        for name, estimand in self.estimands.items():
            with at(f"estimands.{name}"):
                estimand.check(population)
        with at(f"methods.{self.label}"):
            self.method.check_setting(population, sample_size)
            for name, estimand in self.estimands.items():
                items = [item for item in estimand.variables if item in population.items]
                self.method.check_estimand(estimand, items)
                for item in items:
                    if self.method.properties.needs_numbers:
                        population.numeric(item)
                    self.method.check(population, item)
                for label, estimator in self.variances.items():
                    if reason := objection(estimator, self.method.properties, estimand, items):
                        problem = f'"{label}" does not suit this method with the estimand "{name}"'
                        raise InputError(problem, f"{reason[0].upper()}{reason[1:]}.", "variance")

    def outputs(self) -> Iterator[Output]:
        for name in self.estimands:
            if not self.variances:
                yield Output(name, "")
            for label, estimator in self.variances.items():
                yield Output(name, label)
                for part in estimator.component_names():
                    yield Output(name, f"{label}:{part}", component=True)

    def complete(self, sample: Sample) -> Completed:
        with np.errstate(all="ignore"):
            return complete(self.method, self.label, sample, list(self.estimands.values()))

    def run(self, sample: Sample, *, points_only: bool = False, share_completion: bool = False) -> Outcome:
        """With `share_completion` the completed sample is kept, for procedures with the same `completion_key`."""
        if share_completion:
            completed = sample.shared((self.completion_key, sample.wanted.tobytes()), lambda: self.complete(sample))
        else:
            completed = self.complete(sample)
        with np.errstate(all="ignore"):
            rows = self._points(completed) if points_only or not self.variances else self._with_variances(completed)
        return Outcome(rows, completed.facts())

    def _points(self, completed: Completed) -> list[OutputValues]:
        estimates = {name: completed.estimate(estimand) for name, estimand in self.estimands.items()}
        by_output = (estimates[output.estimand] for output in self.outputs())
        return [OutputValues(estimate.values, None, None, None, estimate.failure) for estimate in by_output]

    def _with_variances(self, completed: Completed) -> list[OutputValues]:
        estimands = list(self.estimands.values())
        estimators = list(self.variances.values())
        by_estimator = [estimator.estimate_all(completed, estimands, self.level) for estimator in estimators]
        rows: list[OutputValues] = []
        for position, estimand in enumerate(estimands):
            estimate = completed.estimate(estimand)
            for estimator, variances in zip(estimators, by_estimator, strict=True):
                rows += self._variance_rows(completed, estimate, estimator, variances[position])
        return rows

    def _variance_rows(
        self, completed: Completed, estimate: Estimate, estimator: VarianceEstimator, variance: Variance
    ) -> Iterator[OutputValues]:
        lone_unit = completed.sample.draw.lone() * Failure.LONE_UNIT
        undefined = ~np.isfinite(variance.value) * Failure.NO_VARIANCE
        no_variance = first_failure(estimate.failure, lone_unit, variance.failure, undefined)
        no_interval = first_failure(no_variance, (variance.value < 0) * Failure.NEGATIVE_VARIANCE)
        lower, upper = np.where(no_variance, np.nan, estimator.limits(completed, estimate.values, variance, self.level))
        yield OutputValues(estimate.values, np.where(no_variance, np.nan, variance.value), lower, upper, no_interval)
        for part in estimator.component_names():
            value = np.where(no_variance, np.nan, variance.components[part])
            yield OutputValues(estimate.values, value, None, None, no_variance)
