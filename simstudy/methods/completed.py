"""A block of samples after a method, and the estimates that follow from it."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.language.expressions import Expression
from simstudy.methods.base import Facts, Imputed, Method, Reweighting, first_failure
from simstudy.methods.situation import Situation
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.coefficients import Coefficient, FitSummary
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Memo
from simstudy.survey.sample import Sample


class Estimate(NamedTuple):
    values: np.ndarray  # NaN where it failed
    failure: np.ndarray


class Completed(Memo):
    """The estimands' variables are imputed; or else `variables`, of which theirs are a part."""

    def __init__(
        self, method: Method, label: str, sample: Sample, estimands: Sequence[Estimand], variables: Sequence[str] = ()
    ) -> None:
        super().__init__()
        checkpoint()
        self.method = method
        self.label = label
        self.sample = method.view(sample)
        self.estimands = estimands
        self.warnings: Facts = {}  # of the estimates so far
        self.variables = variables or list(dict.fromkeys(name for estimand in estimands for name in estimand.variables))
        items = [name for name in self.variables if name in self.sample.response] if method.properties.imputes else []
        self.imputed = method.impute_all(self.sample, items, label) if items else {}
        self.columns: dict[Any, np.ndarray] = {n: self.sample.zero_filled(n) for n in self.variables if n not in items}
        for name, imputed in self.imputed.items():
            self.columns[name] = imputed.values if imputed.adjusted is None else imputed.adjusted
            self.columns.update(imputed.second_moments)
        self._reweightings: dict[str, Reweighting | None] = {}
        for estimand in estimands:
            self._reweightings[estimand.key] = method.reweight(self.sample, estimand.variables)
            self._derive(estimand)

    def _derive(self, estimand: Estimand) -> None:
        for name, expression in estimand.derived.items():
            values = self.evaluate(expression, self.columns)
            item = self.imputed.get(expression.variables[0]) if len(set(expression.variables)) == 1 else None
            self.columns[name] = item.fit.of(values).values if item and item.averaged else values

    def evaluate(self, expression: Expression, columns: Mapping[Any, np.ndarray]) -> np.ndarray:
        """An estimand's argument. A unit that is left out gets 0 where its value would not be a number."""
        values = expression.evaluate(columns, self.sample.weights.shape)
        not_imputed = [name for name in expression.variables if name not in self.imputed]
        left_out = ~self.sample.observed(not_imputed) | (self.sample.weights == 0)
        return np.where(left_out & ~np.isfinite(values), 0.0, values)

    def instead(self, estimand: Estimand, replaced: Estimand) -> Self:
        """The same completed samples, for another estimand of the same variables."""
        other = copy(self)
        Memo.__init__(other)
        other.estimands = [estimand]
        other.columns = dict(self.columns)
        other._reweightings = {estimand.key: self.reweighting(replaced)}
        other._derive(estimand)
        return other

    def recipe(self) -> "Recipe":
        return Recipe(self.method, self.label, self.estimands, self.variables)

    def facts(self) -> Facts:
        facts: Facts = {}
        for item, imputed in self.imputed.items():
            facts |= {f"{name} ({item})": series for name, series in imputed.facts.items()}
        for reweighting in filter(None, self._reweightings.values()):
            facts |= reweighting.facts
        return facts

    def items(self, estimand: Estimand) -> dict[str, Imputed]:
        return {name: self.imputed[name] for name in estimand.variables if name in self.imputed}

    def situation(self, estimand: Estimand) -> Situation:
        sample = self.sample
        return Situation.of(self.method.properties, estimand, sample.response, sample.draw.supplied, sample.scoped)

    def reweighting(self, estimand: Estimand) -> Reweighting | None:
        return self._reweightings[estimand.key]

    def members(self) -> list["Completed"]:
        """The completed samples, of which multiple imputation has several."""
        return [self]

    def factors(self, estimand: Estimand) -> np.ndarray | float:
        """The method's factors on the weights."""
        reweighting = self.reweighting(estimand)
        return reweighting.factors if reweighting else 1.0

    def in_domain(self, estimand: Estimand) -> np.ndarray:
        present = self.sample.draw.weights != 0
        return present & (self.sample.values(estimand.where) != 0) if estimand.where else present

    def observed(self, estimand: Estimand) -> np.ndarray:
        """The units that have all the estimand's variables, and any others that the method requires."""
        return self.sample.observed([*estimand.variables, *self.method.properties.also_requires])

    def respondents(self, estimand: Estimand) -> np.ndarray:
        return self.in_domain(estimand) & self.observed(estimand)

    def contributing(self, estimand: Estimand) -> np.ndarray:
        """The units whose values are in the estimate: those of the domain, less the nonrespondents under weighting."""
        return self.respondents(estimand) if self.reweighting(estimand) else self.in_domain(estimand)

    def base_weights(self, estimand: Estimand) -> np.ndarray:
        """Before the domain and the method's factors.

        An estimand of the sample keeps its units under resampling; only the fits vary.
        """
        weights = self.sample.draw.weights if estimand.of_sample else self.sample.weights
        return weights if estimand.weighted else 1.0 * (weights != 0)

    def weights(self, estimand: Estimand) -> np.ndarray:
        factors = self.factors(estimand)
        if estimand.where:
            factors = self.sample.values(estimand.where) * factors
        weights = self.base_weights(estimand)
        return weights * factors if isinstance(factors, np.ndarray) else weights

    def estimate(self, estimand: Estimand) -> Estimate:
        return self.shared(("estimate", estimand.key), lambda: self._estimate(estimand))

    def _estimate(self, estimand: Estimand) -> Estimate:
        causes = [imputed.failure for imputed in self.items(estimand).values()]
        if reweighting := self.reweighting(estimand):
            causes.append(reweighting.failure)
        weights = self.weights(estimand)
        estimand_failure: np.ndarray | int
        if isinstance(estimand, Coefficient):
            values, estimand_failure, _ = self._model(estimand)
        else:
            values, estimand_failure = estimand.evaluate(self.columns, weights, self.sample)
        self.warnings |= self.sample.warnings
        self.sample.warnings = {}
        values = self.method.adjust(self.sample, estimand, weights, values)
        failure = first_failure(*causes, estimand_failure, ~np.isfinite(values) * Failure.UNDEFINED.value)
        if np.count_nonzero(failure):
            values = np.where(failure, np.nan, values)
        return Estimate(values, failure)

    def _model(self, estimand: Coefficient) -> FitSummary:
        return self.shared(("model", estimand.key), lambda: estimand.summary(self.columns, self.weights(estimand)))

    def model_variance(self, estimand: Estimand) -> np.ndarray:
        if isinstance(estimand, Coefficient):
            return self._model(estimand).model_variance
        return estimand.model_variance(self.columns, self.weights(estimand))

    def estimates(self) -> np.ndarray:
        """(estimands, replicates), for resampling. The cause of a failure is left with the sample's reasons."""
        estimates = [self.estimate(estimand) for estimand in self.estimands]
        failures = np.array([estimate.failure for estimate in estimates])
        if failures.any():
            self.sample.reasons.last_refit = int(failures[failures != 0][0])
        return np.array([estimate.values for estimate in estimates])


class Pooled(Completed):
    """Multiple imputation (Rubin, 1987): the mean estimate over several completions. Its columns are the first's."""

    def __init__(self, members: list[Completed], label: str) -> None:
        self.__dict__.update(members[0].__dict__)
        Memo.__init__(self)
        self.label = label
        self._members = members

    def members(self) -> list[Completed]:
        return self._members

    def instead(self, estimand: Estimand, replaced: Estimand) -> Self:
        return type(self)([member.instead(estimand, replaced) for member in self._members], self.label)

    def facts(self) -> Facts:
        """The most of each in any one completion."""
        facts: Facts = {}
        for member in self._members:
            facts |= {name: np.maximum(facts.get(name, 0), series) for name, series in member.facts().items()}
        return facts

    def _estimate(self, estimand: Estimand) -> Estimate:
        estimates = [member.estimate(estimand) for member in self._members]
        failure = first_failure(*(estimate.failure for estimate in estimates))
        return Estimate(np.mean([estimate.values for estimate in estimates], axis=0), failure)


@dataclass(frozen=True)
class Recipe:
    """How a sample is completed, which resampling repeats on other weights and other units."""

    method: Method
    label: str  # keys its random streams
    estimands: Sequence[Estimand]
    variables: Sequence[str] = ()

    def once(self, sample: Sample) -> Completed:
        """One completion, even where the method makes several."""
        return Completed(self.method, self.label, sample, self.estimands, self.variables)

    def complete(self, sample: Sample) -> Completed:
        count = self.method.properties.completions
        if count == 1:
            return self.once(sample)
        return Pooled([self.relabelled(str(number)).once(sample) for number in range(count)], self.label)

    def of_replicate(self, replicate: int) -> "Recipe":
        return replace(self, estimands=[estimand.of_replicate(replicate) for estimand in self.estimands])

    def relabelled(self, suffix: str) -> "Recipe":
        """The same, with random numbers of its own."""
        return replace(self, label=f"{self.label}:{suffix}")
