"""What every imputation method takes and returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.options import Options
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

Facts = dict[str, np.ndarray]


def first_failure(*codes: Any) -> np.ndarray:
    """For each replicate, the first of these failure codes that is not 0."""
    result = codes[-1]
    for code in codes[-2::-1]:
        if np.count_nonzero(code):
            result = np.where(code, code, result)
    return result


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


@dataclass
class Reweighting:
    """Factors on the design weights, 0 for nonrespondents."""

    factors: np.ndarray
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)


class Method(Options):
    """A method imputes each item that an estimand needs. Its fields are its keys in the study file."""

    imputes: ClassVar[bool] = True
    slow: ClassVar[bool] = False  # works one sample at a time, so a task holds one block
    adjusts_weights: ClassVar[bool] = False
    categorical: ClassVar[bool] = False  # takes items that hold text

    @property
    def python(self) -> bool:
        """Whether it runs Python code for each sample, which may or may not be random."""
        return False

    @property
    def completions(self) -> int:
        """How many times each sample is imputed."""
        return 1

    def check_setting(self, population: Population) -> None:
        """Refuse, before any work, settings that have no meaning in this population."""

    def check(self, population: Population, item: str) -> None:
        """Refuse, before any work, settings that have no meaning for this item."""

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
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

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting | None:
        """Methods that do not impute may weight the units that have all of an estimand's variables."""
        return None

    def resample(
        self, sample: Sample, replicate: int, batches: Iterable[np.ndarray], label: str, estimands: Sequence[Estimand]
    ) -> np.ndarray:
        """One sample's estimates under each row of factors on its weights, (estimands, rows)."""
        samples = (sample.reweighted(replicate, factors, f"{label}:{k}") for k, factors in enumerate(batches))
        return np.hstack([Completed(self, label, own, estimands).estimates() for own in samples])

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
    categorical = True

    def check(self, population: Population, item: str) -> None:
        if item not in population.response_probabilities:
            raise InputError(f'"{item}" has gaps, so there is no full sample', 'Use "none", or impute.', "impute")

    def view(self, sample: Sample) -> Sample:
        return sample.before_nonresponse()


class Completed:
    """A block of samples after a method, and the estimates that follow from it."""

    def __init__(self, method: Method, label: str, sample: Sample, estimands: Sequence[Estimand]) -> None:
        self.method, self.label, self.sample, self.estimands = method, label, method.view(sample), estimands
        names = list(dict.fromkeys(name for estimand in estimands for name in estimand.variables))
        items = [name for name in names if method.imputes and name in self.sample.response]
        self.imputed = method.impute_all(self.sample, items, label) if items else {}
        self.columns: dict[Any, np.ndarray] = {n: self.sample.zero_filled(n) for n in names if n not in items}
        for name, done in self.imputed.items():
            self.columns[name] = done.values if done.adjusted is None else done.adjusted
            self.columns.update(done.second_moments)
        self._reweightings: dict[str, Reweighting | None] = {}
        for estimand in estimands:
            self._reweightings[estimand.key] = method.reweight(self.sample, estimand.variables)
            for name, expression in estimand.derived.items():
                values = expression.evaluate(self.columns, sample.weights.shape)
                left_out = ~self.sample.observed([v for v in expression.variables if v not in items])
                self.columns[name] = np.where(~np.isfinite(values) & (left_out | (sample.weights == 0)), 0.0, values)

    def facts(self) -> Facts:
        facts = {f"{fact} ({item})": v for item, done in self.imputed.items() for fact, v in done.facts.items()}
        for reweighting in filter(None, self._reweightings.values()):
            facts |= reweighting.facts
        return facts

    def items(self, estimand: Estimand) -> dict[str, Imputed]:
        return {name: self.imputed[name] for name in estimand.variables if name in self.imputed}

    def members(self) -> list["Completed"]:
        """The completed samples, of which multiple imputation has several."""
        return [self]

    def factors(self, estimand: Estimand) -> np.ndarray | float:
        """The method's factors on the weights."""
        return own.factors if (own := self._reweightings[estimand.key]) else 1.0

    def domain(self, estimand: Estimand) -> np.ndarray | float:
        """`factors`, with 0 outside the domain."""
        factors = self.factors(estimand)
        return self.sample.values(estimand.where) * factors if estimand.where else factors

    def weights(self, estimand: Estimand) -> np.ndarray:
        """An estimand of the sample keeps its units under resampling; only the fits vary."""
        weights = self.sample.draw.weights if estimand.of_sample else self.sample.weights
        weights, inside = weights if estimand.weighted else 1.0 * (weights != 0), self.domain(estimand)
        return weights * inside if isinstance(inside, np.ndarray) else weights

    def estimate(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """The estimates, NaN where they failed, and the failure codes."""
        causes = [item.failure for item in self.items(estimand).values()]
        if reweighting := self._reweightings[estimand.key]:
            causes.append(reweighting.failure)
        values, own = estimand.evaluate(self.columns, self.weights(estimand), self.sample)
        values = self.method.adjust(self, estimand, values)
        failure = first_failure(*causes, own, ~np.isfinite(values) * Failure.UNDEFINED.value)
        return np.where(failure, np.nan, values) if np.count_nonzero(failure) else values, failure

    def estimates(self) -> np.ndarray:
        """(estimands, replicates), for resampling. The cause of a failure is left with the sample's reasons."""
        values, failures = map(np.array, zip(*map(self.estimate, self.estimands), strict=True))
        if failures.any():
            self.sample.reasons.last_refit = int(failures[failures != 0][0])
        return values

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
