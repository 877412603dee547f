"""What every imputation method takes and returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.compile import Failure
from simstudy.language.options import Options
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

Facts = dict[str, np.ndarray]


def first_failure(*codes: Any) -> np.ndarray:
    """For each replicate, the first of these failure codes that is not 0."""
    result = codes[0]
    for code in codes[1:]:
        result = np.where(result != 0, result, code)
    return np.asarray(result, np.int8)


@dataclass
class Imputed:
    """One item after imputation, (replicates, units)."""

    values: np.ndarray
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)  # diagnostics, one value a replicate
    fit: Any = None  # the method's own record, for the variance estimators that it accepts
    adjusted: np.ndarray | None = None  # pseudo-values that stand in for `values` in estimates
    noise_variance: np.ndarray | None = None  # the variance of each value over random imputation
    second_moments: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # of noise that is left out


class Method(Options):
    """A method imputes each item that an estimand needs. Its fields are its keys in the study file."""

    respondents_only: ClassVar[bool] = False
    imputes: ClassVar[bool] = True
    slow: ClassVar[bool] = False  # works one sample at a time, so a task holds one block

    def check(self, population: Population, item: str) -> None:
        """Refuse, before any work, settings that have no meaning for this item."""

    def check_estimand(self, estimand: Estimand) -> None:
        """Refuse an estimand that the method cannot serve."""

    def check_sample_size(self, size: int) -> None:
        """Refuse settings that a sample of this size cannot support."""

    def view(self, sample: Sample) -> Sample:
        return sample

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        raise NotImplementedError

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        """Methods that impute items together override this instead of `impute`."""
        return {item: self.impute(sample, item, label) for item in items}

    def adjust(self, completed: "Completed", estimand: Estimand, estimates: np.ndarray) -> np.ndarray:
        """A correction made at the estimation stage."""
        return estimates

    def variance_objection(self, estimand: Estimand) -> str | None:
        """Why the variance that random imputation adds to this estimand cannot be estimated."""
        return None

    def expected(self) -> "Method":
        """The method without its random residuals; the method itself if it has none."""
        return self


class Full(Method):
    """The sample before nonresponse."""

    imputes = False

    def check(self, population: Population, item: str) -> None:
        if item not in population.response_probabilities:
            raise InputError(f'"{item}" has gaps, so there is no full sample', 'Use "none", or impute.', "impute")

    def view(self, sample: Sample) -> Sample:
        return sample.before_nonresponse()


class RespondentsOnly(Method):
    """The respondents with their design weights, unadjusted, as `na.rm = TRUE` does in R survey."""

    imputes = False
    respondents_only = True


class Completed:
    """A block of samples after a method, and the estimates that follow from it."""

    def __init__(self, method: Method, label: str, sample: Sample, estimands: Sequence[Estimand]) -> None:
        self.method, self.label, self.sample = method, label, method.view(sample)
        names = list(dict.fromkeys(name for estimand in estimands for name in estimand.arguments))
        items = [name for name in names if method.imputes and name in self.sample.response]
        self.imputed = method.impute_all(self.sample, items, label) if items else {}
        self.columns: dict[Any, np.ndarray] = {n: self.sample.zero_filled(n) for n in names if n not in items}
        for name, done in self.imputed.items():
            self.columns[name] = done.values if done.adjusted is None else done.adjusted
            self.columns.update(done.second_moments)

    def items(self, estimand: Estimand) -> dict[str, Imputed]:
        return {name: self.imputed[name] for name in estimand.arguments if name in self.imputed}

    def domain(self, estimand: Estimand) -> np.ndarray | float:
        inside = self.sample.values(estimand.where) if estimand.where else 1.0
        return inside * self.sample.observed(estimand.arguments) if self.method.respondents_only else inside

    def weights(self, estimand: Estimand) -> np.ndarray:
        inside = self.domain(estimand)
        return self.sample.weights * inside if isinstance(inside, np.ndarray) else self.sample.weights

    def estimate(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """The estimates, NaN where they failed, and the failure codes."""
        values = self.method.adjust(self, estimand, estimand.estimate(self.columns, self.weights(estimand)))
        causes = [item.failure for item in self.items(estimand).values()]
        if self.method.respondents_only:
            nobody = ~(self.sample.weights * self.sample.observed(estimand.arguments)).any(axis=1)
            causes.append(nobody * Failure.NO_RESPONDENTS)
        failure = first_failure(*causes, ~np.isfinite(values) * Failure.UNDEFINED)
        return np.where(failure, np.nan, values), failure

    def linearise(self, estimand: Estimand) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """`Estimand.linearise` on the completed data, zero outside the domain."""
        influence, slopes = estimand.linearise(self.columns, self.weights(estimand))
        inside = self.domain(estimand)
        return inside * influence, {name: inside * slope for name, slope in slopes.items()}

    def imputation_variance(self, estimand: Estimand) -> np.ndarray | float:
        """The variance that random residuals add: Haziza and Rao (2006), (37)."""
        noises = {name: v for name, item in self.items(estimand).items() if (v := item.noise_variance) is not None}
        slopes = self.linearise(estimand)[1] if noises else {}
        return sum(((self.sample.weights * slopes[name]) ** 2 * v).sum(axis=1) for name, v in noises.items())
