"""A labelled method with its variance estimators and estimands: what one `[methods.x]` table computes."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.kernels.sampling import spread_of_nonzero
from simstudy.language.identity import identity
from simstudy.language.options import at
from simstudy.methods.base import Facts, first_failure
from simstudy.methods.completed import Completed, Estimate, Recipe
from simstudy.methods.imputed_domains import estimate_within_levels, refuse_values_between_levels
from simstudy.methods.open_step import OpenStep
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.situation import Situation
from simstudy.methods.written.lines import Lines
from simstudy.survey.estimands import Estimand, Total
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample
from simstudy.survey.scope import (
    population_within,
    refuse_values_outside,
    sample_within,
    scope_key,
    whole_sample_within,
)
from simstudy.survey.supplied_weights import SuppliedWeights
from simstudy.variance.cautions.doubt import WEIGHED_REPLICATES, Case, Doubt
from simstudy.variance.cautions.of_data import OF_DATA
from simstudy.variance.cautions.of_estimates import OF_ESTIMATES
from simstudy.variance.cautions.remarks import CAUTION, CHOICE, Remark
from simstudy.variance.estimators.auto import describe_choice
from simstudy.variance.estimators.base import Variance, VarianceEstimator, degrees_of
from simstudy.variance.suitability import judge


class Output(NamedTuple):
    """The labels of one result a replicate. A component of a variance has no interval."""

    estimand: str
    variance_estimator: str
    component: bool = False
    measures: tuple[str, ...] = ()  # the optional ones that it has


class OutputValues(NamedTuple):
    estimate: np.ndarray
    variance: np.ndarray | None
    lower: np.ndarray | None
    upper: np.ndarray | None
    failure: np.ndarray
    measures: Facts | None = None  # each replicate's value of the optional ones


@dataclass
class Outcome:
    rows: list[OutputValues]  # in the order of `Procedure.outputs`
    facts: Facts


@dataclass
class Procedure:
    label: str
    method: Pipeline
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

    def chosen_estimators(self) -> list[VarianceEstimator]:
        """Those that may do the work. Any of the estimands' variables may turn out to be missing."""
        situations = [Situation.supposed(self.method, estimand) for estimand in self.estimands.values()]
        chosen = (estimator.chosen_for(situation) for estimator in self.variances.values() for situation in situations)
        return list({estimator.key: estimator for estimator in chosen}.values())

    @cached_property
    def slow(self) -> bool:
        """Whether it works one sample at a time."""
        return self.method.properties.slow or any(estimator.slow for estimator in self.chosen_estimators())

    @property
    def python(self) -> bool:
        """Whether it runs a user's code, or scikit-learn, for each sample."""
        parts: list[Any] = [self.method.properties, *self.variances.values(), *self.estimands.values()]
        return any(part.python for part in parts)

    def by_scope(self, population: Population) -> dict[frozenset[str], "Procedure"]:
        """One for each set of estimands that apply to the same units."""
        if not population.scopes:
            return {frozenset(): self}
        estimands: dict[frozenset[str], dict[str, Estimand]] = defaultdict(dict)
        for name, estimand in self.estimands.items():
            estimands[scope_key(population, estimand.needs)][name] = estimand
        return {
            key: replace(self, estimands=own, method=self.method.within(population, key, own.values()))
            for key, own in estimands.items()
        }

    def _in_population(self, population: Population) -> "Procedure":
        """With estimands that have taken their levels and scaling from it."""
        estimands = {name: estimand.in_population(population) for name, estimand in self.estimands.items()}
        unchanged = all(estimands[name] is estimand for name, estimand in self.estimands.items())
        return self if unchanged else replace(self, estimands=estimands)

    def check(self, population: Population, sample_size: int, supplied: SuppliedWeights | None = None) -> None:
        for key, procedure in self.by_scope(population).items():
            procedure._check(population, key, sample_size, supplied)
        for name, estimand in self.estimands.items():
            for expression in estimand.derived.values():
                with at(f"estimands.{name}"):
                    refuse_values_outside(population, expression)

    def _check(
        self, population: Population, scope: frozenset[str], sample_size: int, supplied: SuppliedWeights | None
    ) -> None:
        for name, estimand in self.estimands.items():
            with at(f"estimands.{name}"):
                _check_one_scope(estimand, population)
                estimand.check(population_within(population, scope))
        start = population_within(population, scope if self.method.scope is None else frozenset())
        with at(f"methods.{self.label}"):
            self.method.check(start, sample_size, self.estimands.values())
            for name, estimand in self.estimands.items():
                if estimand.domain_items:
                    tasks = self.method.tasks(start, estimand.variables, estimand.variables)
                    refuse_values_between_levels(estimand, tasks, population_within(population, scope))
                situation = Situation.of(self.method, estimand, start, supplied)
                for label, estimator in self.variances_of(name).items():
                    with at("variance"):
                        estimator.check(self.method, estimand, start)
                    if reason := judge(estimator.chosen_for(situation), situation).refusal:
                        problem = f'"{label}" does not suit this method with the estimand "{name}"'
                        raise InputError(problem, f"{reason[0].upper()}{reason[1:]}.", "variance")

    def variances_of(self, name: str) -> dict[str, VarianceEstimator]:
        """The estimators that are for this estimand."""
        return {label: own for label, own in self.variances.items() if own.estimands is None or name in own.estimands}

    def outputs(self) -> Iterator[Output]:
        of_estimate = ("weight_cv",) if self._has_weights_of_its_own else ()
        for name, estimand in self.estimands.items():
            if not self.variances_of(name):
                yield Output(name, "", measures=of_estimate)
            for label, estimator in self.variances_of(name).items():
                yield Output(name, label, measures=(*of_estimate, *estimator.optional_measures(estimand)))
                for part in estimator.component_names():
                    yield Output(name, f"{label}:{part}", component=True)

    @cached_property
    def _has_weights_of_its_own(self) -> bool:
        properties = self.method.properties
        return properties.adjusts_weights or not (properties.imputes or properties.opaque)

    def sample_within(self, sample: Sample, key: frozenset[str]) -> Sample:
        """For one of `by_scope`."""
        return sample_within(sample, key) if self.method.scope is None else whole_sample_within(sample, key)

    def complete(self, sample: Sample) -> Completed:
        """For one of `by_scope`, on the sample within its scope."""
        with np.errstate(all="ignore"):
            return self._in_population(sample.reference)._recipe.complete(sample)

    @cached_property
    def _recipe(self) -> Recipe:
        return Recipe(self.method, self.label, list(self.estimands.values()))

    def written(self, sample: Sample) -> dict[str, np.ndarray]:
        """The variables that its steps write, and its last weights. They are of its first imputation and estimand."""
        if not any(isinstance(step, Lines | OpenStep) for step in self.method.steps):
            return {}
        key, part = next(iter(self.by_scope(sample.reference).items()))
        completed = part.complete(part.sample_within(sample, key))
        state = completed.state(completed.estimands[0])
        return state.written | ({} if state.factors is None else {"weight": state.unit_weights})

    def shared_completion(self, sample: Sample) -> Completed:
        """It is kept, for procedures with the same `completion_key`."""
        return sample.shared((self.completion_key, sample.wanted.tobytes()), lambda: self.complete(sample))

    def run(self, sample: Sample, *, points_only: bool = False, share_completion: bool = False) -> Outcome:
        if not sample.reference.scopes:
            return self._run(sample, points_only, share_completion)
        rows: dict[Output, OutputValues] = {}
        facts: Facts = {}
        for key, procedure in self.by_scope(sample.reference).items():
            outcome = procedure._run(procedure.sample_within(sample, key), points_only, share_completion)
            rows |= zip(procedure.outputs(), outcome.rows, strict=True)
            facts |= {name: np.fmax(facts.get(name, series), series) for name, series in outcome.facts.items()}
        return Outcome([rows[output] for output in self.outputs()], facts)

    def _run(self, sample: Sample, points_only: bool, share_completion: bool) -> Outcome:
        own = self._in_population(sample.reference)
        with np.errstate(all="ignore"):
            completed = self.shared_completion(sample) if share_completion else own._recipe.complete(sample)
            return own._outcome(completed, points_only)

    def _outcome(self, completed: Completed, points_only: bool) -> Outcome:
        sample = completed.sample
        outcome = Outcome([], completed.facts())
        if points_only or not self.variances:
            outcome.rows = self._points(completed)
        else:
            self._add_variances(completed, outcome)
        outcome.facts |= completed.warnings
        if not points_only and self._has_weights_of_its_own:
            self._add_weight_cv(completed, outcome)
        if not points_only and sample.place_in_run < WEIGHED_REPLICATES:
            for name, estimand in self.estimands.items():
                outcome.facts |= _weigh(OF_ESTIMATES, Case(completed, estimand), name, "")
        return outcome

    def _add_weight_cv(self, completed: Completed, outcome: Outcome) -> None:
        by_estimand = {name: weight_cv(completed.weights(estimand)) for name, estimand in self.estimands.items()}
        for position, output in enumerate(self.outputs()):
            row = outcome.rows[position]
            cv = np.where(np.isnan(row.estimate), np.nan, by_estimand[output.estimand])
            outcome.rows[position] = row._replace(measures=(row.measures or {}) | {"weight_cv": cv})

    def _points(self, completed: Completed) -> list[OutputValues]:
        rows = []
        for name, count in self._rows_of_each.items():
            values, failure = estimate_within_levels(completed, self.estimands[name])
            rows += [OutputValues(values, None, None, None, failure)] * count
        return rows

    @cached_property
    def _rows_of_each(self) -> Counter[str]:
        return Counter(output.estimand for output in self.outputs())

    def _add_variances(self, completed: Completed, outcome: Outcome) -> None:
        cases = {label: self._cases(completed, estimator) for label, estimator in self.variances.items()}
        for name, estimand in self.estimands.items():
            estimate = estimate_within_levels(completed, estimand)
            if not self.variances_of(name):
                outcome.rows.append(OutputValues(estimate.values, None, None, None, estimate.failure))
            for label, estimator in self.variances_of(name).items():
                case = next(cases[label])
                outcome.rows += _variance_rows(case, estimate, self.level)
                for fact, series in case.variance.facts.items():
                    outcome.facts[f"{fact} ({label})"] = np.maximum(outcome.facts.get(f"{fact} ({label})", 0), series)
                if completed.sample.place_in_run < WEIGHED_REPLICATES:
                    of_data = [] if case.estimator.python or case.estimator.kind == "formula" else OF_DATA
                    outcome.facts |= _weigh(judge(case.estimator, case.situation).doubts + of_data, case, name, label)
                    if case.estimator is not estimator:
                        choice = Remark(CHOICE, name, label, describe_choice(case.estimator))
                        outcome.facts[choice.name] = np.where(case.among_first(WEIGHED_REPLICATES), 1.0, np.nan)

    def _cases(self, completed: Completed, estimator: VarianceEstimator) -> Iterator[Case]:
        """Each estimand's variance, in turn. Those for which the same slow estimator is chosen are done together."""
        estimands = [own for name, own in self.estimands.items() if name in (estimator.estimands or [name])]
        chosen = [estimator.chosen_for(completed.situation(estimand)) for estimand in estimands]
        done: dict[int, Variance] = {}
        for position, (estimand, own) in enumerate(zip(estimands, chosen, strict=True)):
            if position not in done:
                together = [k for k, other in enumerate(chosen) if other.key == own.key] if own.slow else [position]
                variances = own.estimate_all(completed, [estimands[k] for k in together], self.level)
                done |= zip(together, variances, strict=True)
            yield Case(completed, estimand, own, done.pop(position))


def _check_one_scope(estimand: Estimand, population: Population) -> None:
    if len({scope_key(population, part.needs) for part in estimand.parts}) > 1:
        hint = "Estimate each on its own, or make a variable that all units have in [population.variables]."
        raise InputError("its parts apply to different units, by their scopes", hint)


def _variance_rows(case: Case, estimate: Estimate, level: float) -> Iterator[OutputValues]:
    """A row that has no variance or no interval always has a reason."""
    variance = case.variance
    lone_unit = case.completed.sample.draw.lone() * ~variance.no_variance * Failure.LONE_UNIT
    one_cluster = 0 if case.estimator.python else _in_one_cluster(case.completed, case.estimand) * Failure.ONE_CLUSTER
    undefined = ~np.isfinite(variance.value) * ~variance.no_variance * Failure.NO_VARIANCE
    no_variance = first_failure(estimate.failure, lone_unit, one_cluster, variance.failure, undefined)
    limits = case.estimator.limits(case.completed, case.estimand, estimate.values, variance, level)
    negative = (variance.value < 0) * Failure.NEGATIVE_VARIANCE
    no_limits = ~np.isfinite(limits).all(axis=0) * ~variance.no_interval * Failure.NO_INTERVAL
    no_interval = first_failure(no_variance, negative, no_limits)
    lower, upper = np.where(no_interval, np.nan, limits)
    measures = dict(variance.measures)
    if "df" in case.estimator.optional_measures(case.estimand):
        measures["df"] = degrees_of(case.completed, case.estimand, variance)
    measures = {name: np.where(no_interval, np.nan, series) for name, series in measures.items()}
    value = np.where(no_variance, np.nan, variance.value)
    yield OutputValues(estimate.values, value, lower, upper, no_interval, measures)
    for part in case.estimator.component_names():
        value = np.where(no_variance, np.nan, variance.components[part])
        yield OutputValues(estimate.values, value, None, None, no_variance)


def weight_cv(weights: np.ndarray) -> np.ndarray:
    """In percent, over the units that have a weight."""
    means, squares, counts = spread_of_nonzero(weights)
    return 100 * np.sqrt(squares / np.maximum(counts - 1, 1)) / means


def _in_one_cluster(completed: Completed, estimand: Estimand) -> np.ndarray | bool:
    """Whether a domain's mean or the like rests on one random first-stage unit, and so cannot show its variance."""
    lone = [
        completed.sample.draw.in_one_unit(units)
        for part, units in completed.contributing_to_parts(estimand)
        if (part.where or completed.sample.scoped) and not isinstance(part, Total)
    ]
    return np.any(lone, axis=0) if lone and not estimand.of_sample else False


def _weigh(doubts: list[Doubt], case: Case, estimand: str, variance_estimator: str) -> Facts:
    """The evidence for each caution, as diagnostics."""
    facts = {}
    weighed = case.among_first(WEIGHED_REPLICATES)
    for rank, doubt in enumerate(doubts):
        for number, (effect, evidence) in enumerate(doubt.weigh(case)):
            remark = Remark(CAUTION, estimand, variance_estimator, doubt.text, (rank, number), effect)
            facts[remark.name] = np.where(weighed & np.isfinite(evidence), np.clip(evidence, -1e38, 1e38), np.nan)
    return facts
