"""A block of samples after a method, and the estimates that follow from it."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.language.expressions import Expression
from simstudy.methods.base import Facts, Imputed, State, Step, Stepped, first_failure, has_failure
from simstudy.methods.imputation.base import AfterImputation, Imputer
from simstudy.methods.imputation.chained import Chained
from simstudy.methods.open_step import AfterOpenStep, OpenStep
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.situation import Situation
from simstudy.methods.weighting.base import AfterWeighting
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.estimands import Columns, Estimand, Evaluated
from simstudy.survey.population import Memo, T
from simstudy.survey.sample import Sample


class Estimate(NamedTuple):
    values: np.ndarray  # NaN where it failed
    failure: np.ndarray


class Completed(Memo):
    """The estimands' variables are imputed; or else `variables`, of which theirs are a part.

    `sample` has the design's weights. Any values that are `given` take the place of the imputing steps' own.
    """

    def __init__(
        self,
        method: Pipeline,
        label: str,
        sample: Sample,
        estimands: Sequence[Estimand],
        variables: Sequence[str] = (),
        given: Columns | None = None,
    ) -> None:
        super().__init__()
        checkpoint()
        self.method = method
        self.label = label
        self.sample = sample if method.properties.meets_nonresponse else sample.before_nonresponse()
        self.estimands = estimands
        self.warnings: Facts = {}  # of the estimates so far
        self.variables = variables or list(dict.fromkeys(name for estimand in estimands for name in estimand.variables))
        self.start = State(self.sample.whole or self.sample)
        self._given = given
        self._states: dict[tuple[tuple[str, ...], ...], State] = {}  # by the items of each step so far
        self._last_states: dict[tuple[str, ...], State] = {}
        self._others: list[Completed] = []
        self._in_hand: tuple[str, Memo] = "", Memo()
        # The estimands differ at most in the steps after the last imputation.
        self._any_last, *_ = [self._run(own.variables) for own in estimands] or [self._run([])]
        self.imputed = self._any_last.imputed
        self.columns: dict[Any, np.ndarray] = {
            name: self.sample.zero_filled(name) for name in self.variables if name not in self.imputed
        }
        for name, imputed in self.imputed.items():
            self.columns[name] = imputed.values if imputed.adjusted is None else imputed.adjusted
            self.columns.update(imputed.second_moments)
        for estimand in estimands:
            self._derive(estimand)

    def _run(self, own: Sequence[str]) -> State:
        """The last state, for an estimand of these variables."""
        if (key := tuple(own)) in self._last_states:
            return self._last_states[key]
        state = self.start
        path: tuple[tuple[str, ...], ...] = ()
        for task in self.method.tasks(state.sample.reference, self.variables, own):
            path += (task.items,)
            if path in self._states:
                state = self._states[path]
            elif self._given is not None and isinstance(task.step, Imputer) and not isinstance(task.step, OpenStep):
                state = AfterImputation(state, task)
                state.fill({item: Imputed(self._given[item], np.zeros(1, int)) for item in task.filled})
            else:
                state = task.step.run(
                    state, task, f"{self.label}:step {task.number}" if _may_have_drawn(state) else self.label
                )
                if self._given is not None and isinstance(state, AfterOpenStep):
                    state.fill({item: self._given[item] for item in task.items})
            self._states[path] = state
        self._last_states[key] = state
        return state

    def _derive(self, estimand: Estimand) -> None:
        for name, expression in estimand.derived.items():
            values = self.evaluate(expression, self.columns)
            item = self.imputed.get(expression.variables[0]) if len(set(expression.variables)) == 1 else None
            self.columns[name] = item.fit.of(values).values if item and item.averaged else values
        for domain in estimand.domains:
            self.columns[domain.key] = self.domain(domain, estimand)

    def domain(self, domain: Expression, estimand: Estimand) -> np.ndarray:
        if set(domain.variables).isdisjoint(estimand.domain_items):
            return self.sample.values(domain)
        others = {name: self.sample.column(name) for name in domain.variables if name not in estimand.domain_items}
        inside = self.evaluate(domain, self.columns | others) != 0
        return 1.0 * (inside & self.sample.observed([name for name in domain.variables if name not in self.imputed]))

    def evaluate(self, expression: Expression, columns: Mapping[Any, np.ndarray]) -> np.ndarray:
        """An estimand's argument. A unit that is left out gets 0 where its value would not be a number."""
        values = expression.evaluate(columns, self.sample.weights.shape)
        not_imputed = [name for name in expression.variables if name not in self.imputed]
        left_out = ~self.sample.observed(not_imputed) | (self.sample.weights == 0)
        if kept := [state.kept for state in self._last_states.values() if state.kept is not None]:
            left_out |= ~np.any(kept, axis=0)
        return np.where(left_out & ~np.isfinite(values), 0.0, values)

    def _copy(self) -> Self:
        other = copy(self)
        Memo.__init__(other)
        other._in_hand = "", Memo()
        return other

    def instead(self, estimand: Estimand) -> Self:
        """The same completed samples, for another estimand of the same variables."""
        other = self._copy()
        other.estimands = [estimand]
        other.columns = dict(self.columns)
        other._derive(estimand)
        other._others = [member.instead(estimand) for member in self._others]
        return other

    def pooled(self, members: list["Completed"], label: str) -> Self:
        """Multiple imputation (Rubin, 1987): its estimates are the means over the members. Its columns are its own."""
        pooled = self._copy()
        pooled.label, pooled._others = label, members
        return pooled

    def for_now(self, estimand: Estimand, key: Hashable, compute: Callable[[], T]) -> T:
        """Like `shared`, until another estimand asks. Large arrays for each of many domains would fill the memory."""
        if self._in_hand[0] != estimand.key:
            self._in_hand = estimand.key, Memo()
        return self._in_hand[1].shared(key, compute)

    def members(self) -> list["Completed"]:
        """The completed samples, of which multiple imputation has several."""
        return self._others or [self]

    def recipe(self) -> "Recipe":
        return Recipe(self.method, self.label, self.estimands, self.variables)

    def facts(self) -> Facts:
        """The most of each in any one completion."""
        facts: Facts = {}
        for member in self._others:
            facts |= {name: np.maximum(facts.get(name, 0), series) for name, series in member.facts().items()}
        for state in [] if self._others else self._states.values():
            if isinstance(state, Stepped):
                numbered = isinstance(state, AfterWeighting) and len(self.method.steps) > 1
                suffix = f" (step {self.method.entry(state.task.number)})" if numbered else ""
                facts |= {name + suffix: series for name, series in state.facts.items()}
        return facts

    def state(self, estimand: Estimand) -> State:
        """After the last step."""
        return self._run(estimand.variables)

    def weightings(self, estimand: Estimand) -> list[AfterWeighting]:
        return [state for state in self.state(estimand).history() if isinstance(state, AfterWeighting)]

    def imputations(self) -> list[Stepped]:
        return [state for state in self._any_last.history() if state.filled]

    def imputation(self, item: str) -> Stepped:
        return next(state for state in self.imputations() if item in state.filled)

    def imputer(self, item: str) -> Step:
        """Within a chain, the item's own step."""
        state = self.imputation(item)
        step = state.task.step
        return step.for_item(state.reached.reference, item) if isinstance(step, Chained) else step

    def items(self, estimand: Estimand) -> dict[str, Imputed]:
        """The imputed variables that its estimate depends on."""
        names = estimand.variables if len(self.method.steps) == 1 else self.situation(estimand).imputed
        return {name: self.imputed[name] for name in names if name in self.imputed}

    def situation(self, estimand: Estimand) -> Situation:
        def make() -> Situation:
            return Situation.of(self.method, estimand, self.start.sample.reference, self.sample.draw.supplied)

        return self.shared(("situation", estimand.key), make)

    def factors(self, estimand: Estimand) -> np.ndarray | float:
        """The method's factors on the weights."""
        factors = self.state(estimand).factors
        return 1.0 if factors is None else factors

    def in_domain(self, estimand: Estimand) -> np.ndarray:
        """A unit whose domain is not known is outside it."""
        present = self.sample.sampled
        return present & (self.columns[estimand.where.key] != 0) if estimand.where else present

    def may_be_in_domain(self, estimand: Estimand) -> np.ndarray:
        """Every sampled unit, where the domain is known only for those that kept their weight."""
        known = not estimand.domain_items or self.state(estimand).kept is None
        return self.in_domain(estimand) if known else self.sample.sampled

    def kept(self, estimand: Estimand) -> np.ndarray:
        """The units that no step has dropped."""
        kept = self.state(estimand).kept
        return np.ones(self.sample.weights.shape, bool) if kept is None else kept

    def observed(self, estimand: Estimand) -> np.ndarray:
        """The units that are kept, and for which nothing that the estimate depends on is imputed."""
        return self.sample.observed(list(self.items(estimand))) & self.kept(estimand)

    def respondents(self, estimand: Estimand) -> np.ndarray:
        return self.in_domain(estimand) & self.observed(estimand)

    def contributing(self, estimand: Estimand) -> np.ndarray:
        """The units whose values are in the estimate."""
        return self.for_now(estimand, "contributing", lambda: self.in_domain(estimand) & self.kept(estimand))

    def contributing_to_parts(self, estimand: Estimand) -> list[tuple[Estimand, np.ndarray]]:
        return [(part, self.in_domain(part) & self.kept(estimand)) for part in estimand.parts]

    def base_weights(self, estimand: Estimand) -> np.ndarray:
        """Before the domain and the method's factors.

        An estimand of the sample keeps its units under resampling; only the fits vary.
        """
        weights = self.sample.draw.weights if estimand.of_sample else self.sample.weights
        return weights if estimand.weighted else 1.0 * (weights != 0)

    def weights(self, estimand: Estimand, columns: Columns | None = None) -> np.ndarray:
        """The domain is that of `columns`, where they are given."""
        weights, factors = self.base_weights(estimand), self.state(estimand).factors
        if factors is not None:
            key = ("weights", tuple(estimand.variables), estimand.of_sample, estimand.weighted)
            weights = self.shared(key, partial(np.multiply, weights, factors))
        return weights * (columns or self.columns)[estimand.where.key] if estimand.where else weights

    def estimate(self, estimand: Estimand) -> Estimate:
        return self.shared(("estimate", estimand.key), lambda: self._estimate(estimand))

    def _evaluated(self, estimand: Estimand) -> Evaluated:
        return self.shared(("evaluated", estimand.key), lambda: self._evaluate(estimand, self.columns, self.sample))

    def _evaluate(self, estimand: Estimand, columns: Columns, sample: Sample) -> Evaluated:
        weights = self.weights(estimand, columns)
        evaluated = estimand.evaluate(columns, weights, sample)
        for step in self.method.corrections:
            evaluated = evaluated._replace(values=step.correct(sample, estimand, weights, evaluated.values))
        return evaluated

    def _estimate(self, estimand: Estimand) -> Estimate:
        if self._others:
            estimates = [member.estimate(estimand) for member in self._others]
            failure = first_failure(*(estimate.failure for estimate in estimates))
            return Estimate(np.mean([estimate.values for estimate in estimates], axis=0), failure)
        causes = [self.imputed[name].failure for name in estimand.variables if name in self.imputed]
        values, own_failure, _ = self._evaluated(estimand)
        self.warnings |= self.sample.warnings
        self.sample.warnings = {}
        finite = math.isfinite(np.add.reduce(values))
        undefined = np.zeros(len(values), int) if finite else ~np.isfinite(values) * Failure.UNDEFINED.value
        failure = first_failure(self.state(estimand).failure, *causes, own_failure, undefined)
        if has_failure(failure):
            values = np.where(failure, np.nan, values)
        return Estimate(values, failure)

    def model_variance(self, estimand: Estimand) -> np.ndarray:
        variance = self._evaluated(estimand).model_variance
        return estimand.model_variance(self.columns, self.weights(estimand)) if variance is None else variance

    def estimates(self) -> np.ndarray:
        """(estimands, replicates), for resampling. The cause of a failure is left with the sample's reasons."""
        estimates = [self.estimate(estimand) for estimand in self.estimands]
        failures = np.array([estimate.failure for estimate in estimates])
        if failures.any():
            self.sample.reasons.last_refit = int(failures[failures != 0][0])
        return np.array([estimate.values for estimate in estimates])

    def estimates_from(self, columns: Columns, sample: Sample) -> np.ndarray:
        """With other values in place of the completed ones. Weights that follow an imputed variable follow these."""
        weighted = self
        if any(state.task.fed for estimand in self.estimands for state in self.weightings(estimand)):
            weighted = Completed(self.method, self.label, self.sample, self.estimands, self.variables, columns)
        return np.array([weighted._evaluate(estimand, columns, sample).values for estimand in self.estimands])


def _may_have_drawn(state: State) -> bool:
    """Whether a step so far may have used the method's random streams."""
    return bool(state.imputed or state.written) or any(isinstance(own, AfterOpenStep) for own in state.history())


@dataclass(frozen=True)
class Recipe:
    """How a sample is completed, which resampling repeats on other weights and other units."""

    method: Pipeline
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
        members = [self.relabelled(str(number)).once(sample) for number in range(count)]
        return members[0].pooled(members, self.label)

    def of_replicate(self, replicate: int) -> "Recipe":
        return replace(self, estimands=[estimand.of_replicate(replicate) for estimand in self.estimands])

    def relabelled(self, suffix: str) -> "Recipe":
        """The same, with random numbers of its own."""
        return replace(self, label=f"{self.label}:{suffix}")
