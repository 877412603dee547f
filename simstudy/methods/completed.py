"""A block of samples after a method, and the estimates that follow from it."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.language.expressions import Expression
from simstudy.methods.base import Facts, Imputed, Method, Reweighting, first_failure
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample


class Estimate(NamedTuple):
    values: np.ndarray  # NaN where it failed
    failure: np.ndarray


class Influence(NamedTuple):
    values: np.ndarray  # an estimate's derivative by each unit's weight
    slopes: dict[str, np.ndarray]  # for each argument, the derivative by a unit's value, over its weight


class Completed:
    def __init__(self, method: Method, label: str, sample: Sample, estimands: Sequence[Estimand]) -> None:
        self.method = method
        self.label = label
        self.sample = method.view(sample)
        self.estimands = estimands
        names = list(dict.fromkeys(name for estimand in estimands for name in estimand.variables))
        items = [name for name in names if name in self.sample.response] if method.properties.imputes else []
        self.imputed = method.impute_all(self.sample, items, label) if items else {}
        self.columns: dict[Any, np.ndarray] = {n: self.sample.zero_filled(n) for n in names if n not in items}
        for name, imputed in self.imputed.items():
            self.columns[name] = imputed.values if imputed.adjusted is None else imputed.adjusted
            self.columns.update(imputed.second_moments)
        self._reweightings = {estimand.key: method.reweight(self.sample, estimand.variables) for estimand in estimands}
        for estimand in estimands:
            for name, expression in estimand.derived.items():
                self.columns[name] = self._derive(expression)

    def _derive(self, expression: Expression) -> np.ndarray:
        """An estimand's argument. A unit that is left out gets 0 where its value would not be a number."""
        values = expression.evaluate(self.columns, self.sample.weights.shape)
        not_imputed = [name for name in expression.variables if name not in self.imputed]
        left_out = ~self.sample.observed(not_imputed) | (self.sample.weights == 0)
        return np.where(left_out & ~np.isfinite(values), 0.0, values)

    def facts(self) -> Facts:
        facts: Facts = {}
        for item, imputed in self.imputed.items():
            facts |= {f"{name} ({item})": series for name, series in imputed.facts.items()}
        for reweighting in filter(None, self._reweightings.values()):
            facts |= reweighting.facts
        return facts

    def items(self, estimand: Estimand) -> dict[str, Imputed]:
        return {name: self.imputed[name] for name in estimand.variables if name in self.imputed}

    def reweighting(self, estimand: Estimand) -> Reweighting | None:
        return self._reweightings[estimand.key]

    def members(self) -> list["Completed"]:
        """The completed samples, of which multiple imputation has several."""
        return [self]

    def factors(self, estimand: Estimand) -> np.ndarray | float:
        """The method's factors on the weights."""
        reweighting = self.reweighting(estimand)
        return reweighting.factors if reweighting else 1.0

    def domain(self, estimand: Estimand) -> np.ndarray | float:
        """`factors`, with 0 outside the domain."""
        factors = self.factors(estimand)
        return self.sample.values(estimand.where) * factors if estimand.where else factors

    def base_weights(self, estimand: Estimand) -> np.ndarray:
        """Before `domain`. An estimand of the sample keeps its units under resampling; only the fits vary."""
        weights = self.sample.draw.weights if estimand.of_sample else self.sample.weights
        return weights if estimand.weighted else 1.0 * (weights != 0)

    def weights(self, estimand: Estimand) -> np.ndarray:
        inside = self.domain(estimand)
        weights = self.base_weights(estimand)
        return weights * inside if isinstance(inside, np.ndarray) else weights

    def estimate(self, estimand: Estimand) -> Estimate:
        causes = [imputed.failure for imputed in self.items(estimand).values()]
        if reweighting := self.reweighting(estimand):
            causes.append(reweighting.failure)
        weights = self.weights(estimand)
        values, estimand_failure = estimand.evaluate(self.columns, weights, self.sample)
        values = self.method.adjust(self.sample, estimand, weights, values)
        failure = first_failure(*causes, estimand_failure, ~np.isfinite(values) * Failure.UNDEFINED.value)
        if np.count_nonzero(failure):
            values = np.where(failure, np.nan, values)
        return Estimate(values, failure)

    def estimates(self) -> np.ndarray:
        """(estimands, replicates), for resampling. The cause of a failure is left with the sample's reasons."""
        estimates = [self.estimate(estimand) for estimand in self.estimands]
        failures = np.array([estimate.failure for estimate in estimates])
        if failures.any():
            self.sample.reasons.last_refit = int(failures[failures != 0][0])
        return np.array([estimate.values for estimate in estimates])

    def linearise(self, estimand: Estimand) -> Influence:
        """With the completed data taken as given; zero outside the domain."""
        values, slopes = estimand.linearise(self.columns, self.weights(estimand))
        inside = self.domain(estimand)
        return Influence(inside * values, {name: inside * slope for name, slope in slopes.items()})

    def imputation_variance(self, estimand: Estimand) -> np.ndarray | float:
        """The variance that random residuals add: Haziza and Rao (2006), (37)."""
        noises = {name: v for name, item in self.items(estimand).items() if (v := item.noise_variance) is not None}
        slopes = self.linearise(estimand).slopes if noises else {}
        return sum(((self.sample.weights * slopes[name]) ** 2 * v).sum(axis=1) for name, v in noises.items())


class Pooled(Completed):
    """Multiple imputation (Rubin, 1987): the mean estimate over several completions. Its columns are the first's."""

    def __init__(self, method: Method, label: str, sample: Sample, estimands: Sequence[Estimand]) -> None:
        count = method.properties.completions
        self._members = [Completed(method, f"{label}:{number}", sample, estimands) for number in range(count)]
        self.__dict__.update(self._members[0].__dict__)

    def members(self) -> list[Completed]:
        return self._members

    def estimate(self, estimand: Estimand) -> Estimate:
        estimates = [member.estimate(estimand) for member in self._members]
        failure = first_failure(*(estimate.failure for estimate in estimates))
        return Estimate(np.mean([estimate.values for estimate in estimates], axis=0), failure)


def complete(method: Method, label: str, sample: Sample, estimands: Sequence[Estimand]) -> Completed:
    kind = Pooled if method.properties.completions > 1 else Completed
    return kind(method, label, sample, estimands)


def resampled(
    method: Method,
    sample: Sample,
    replicate: int,
    batches: Iterable[np.ndarray],
    label: str,
    estimands: Sequence[Estimand],
) -> np.ndarray:
    """One sample's estimates under each row of factors on its weights, (estimands, rows)."""
    estimates = method.resample(sample, replicate, batches, label, estimands)
    if estimates is not None:
        return estimates
    samples = (sample.reweighted(replicate, factors, f"{label}:{k}") for k, factors in enumerate(batches))
    return np.hstack([complete(method, label, reweighted, estimands).estimates() for reweighted in samples])
