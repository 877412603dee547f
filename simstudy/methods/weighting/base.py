"""A step that changes the weights, and the state that it leaves."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.language.options import OptionalExpression
from simstudy.methods.base import Facts, State, Step, Stepped, Task, first_failure
from simstudy.methods.derivative import Derivative, ErrorTerm
from simstudy.methods.models.equations import Equations
from simstudy.survey.sample import Sample


@dataclass
class Reweighting:
    """Factors on the weights that reach a step. This class takes them as fixed numbers."""

    responded: np.ndarray
    factors: np.ndarray  # 0 for the others
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)
    by_products: Callable[[], dict[str, np.ndarray]] = field(default=dict, kw_only=True)

    def pull_back(self, derivative: Derivative, sample: Sample, fed: tuple[str, ...]) -> None:
        """`sample` is the one that reached the step, and `fed` are the imputed variables that it read."""
        derivative.by_weight = derivative.by_weight * self.factors
        self.add_unadjusted_stage(derivative, sample)

    def add_unadjusted_stage(self, derivative: Derivative, sample: Sample) -> None:
        """Where nobody makes up for the nonrespondents, response varies about the rate p of a cell: p(1 − p)u²."""
        if self.responded.all():
            return
        nonresponse = derivative.cells().ratio(sample.weights * ~self.responded, sample.weights).clip(0, 1)
        terms = sample.weights * derivative.by_weight + derivative.by_count
        error = ErrorTerm(sample, np.sqrt(nonresponse), terms, np.ones(terms.shape, bool), rates_of=self.responded)
        derivative.add_stage(error, 1 - nonresponse)

    @cached_property
    def odds(self) -> np.ndarray:
        """c − 1, for factors c that make up for nonrespondents. It is 0 in a sample that has none."""
        return ~self.responded.all(axis=1, keepdims=True) * (self.factors - 1)

    @cached_property
    def _chance(self) -> np.ndarray:
        return 1 / (1 + np.maximum(self.odds, 0))

    def add_stage(
        self,
        derivative: Derivative,
        sample: Sample,
        residuals: np.ndarray,
        fit: Equations | None = None,
        fitted_on: tuple[str, ...] = (),
    ) -> None:
        """For factors that make up for the nonrespondents, a unit's error is w (c − 1) times its residual."""
        if self.responded.all():
            return
        residuals = derivative.form.residuals(residuals, fit)
        if isinstance(derivative.by_count, np.ndarray):
            adjusted = sample.weights * self.factors
            residuals = residuals + derivative.by_count / np.where(adjusted, adjusted, np.inf)
        error = ErrorTerm(
            sample, sample.weights * self.odds, residuals, self.responded, odds=self.odds, fitted_on=fitted_on, fit=fit
        )
        derivative.add_stage(error, self._chance)
        derivative.adjusted_later.append((self._chance, fitted_on))


class Weighter(Step):
    """It keeps the units that respond, and may adjust their weights. Write `adjust`."""

    response: OptionalExpression = Field(
        default=None,
        description="the condition for keeping a weight; by default, unless a later step imputes, having all the "
        "estimand's variables",
    )

    def adjust(self, sample: Sample, task: Task, unadjusted: Reweighting) -> Reweighting:
        return unadjusted

    @property
    def also_requires(self) -> list[str]:
        """Variables that a unit must have to be kept, whatever the estimand."""
        return []

    @property
    def needs_all_units(self) -> bool:
        """Whether it has no meaning within an estimand's scope."""
        return False

    @property
    def treats_nonresponse(self) -> bool:
        """One that does not leaves the nonrespondents to a later step that does."""
        return True

    def conditions(self, task: Task) -> list[str]:
        """What a unit must have or meet to keep its weight."""
        return [*task.items, *([self.response.text] if self.response else [])]

    def run(self, state: State, task: Task, label: str) -> State:
        after = AfterWeighting(state, task)
        sample = after.reached
        key = (self.key, task.items, sample.wanted.tobytes())
        after.reweight(sample.shared(key, lambda: self.adjust(sample, task, self._respondents(sample, task))), key)
        return after

    def _respondents(self, sample: Sample, task: Task) -> Reweighting:
        responded = sample.observed(list(task.items))
        if self.response:
            responded = responded & (sample.values(self.response) == 1) | (sample.draw.weights == 0)
        nobody = ~(responded & sample.present).any(axis=1)
        return Reweighting(responded, 1.0 * responded, nobody * Failure.NO_RESPONDENTS)


class AfterWeighting(Stepped):
    def reweight(self, reweighting: Reweighting, key: object) -> None:
        self.reweighting, self._key = reweighting, key
        self.facts = reweighting.facts
        self.own_failure = first_failure(self.spoilt, self.undefined_terms(), reweighting.failure)
        self.failure = first_failure(self.failure, self.own_failure)
        self.own_factors = reweighting.factors
        if np.count_nonzero(reweighting.failure):  # No later step should meet what a failed one has left.
            self.own_factors = np.where(reweighting.failure[:, None], reweighting.responded, self.own_factors)
        if self.task.scope is not None:
            self.own_factors = np.where(self.reached.draw.weights != 0, self.own_factors, 1.0)
        self.factors = self.own_factors if self.factors is None else self.factors * self.own_factors
        self.kept = reweighting.responded if self.kept is None else self.kept & reweighting.responded

    def by_products(self) -> dict[str, np.ndarray]:
        return self.reweighting.by_products()

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        """Methods and imputations that begin alike share it, and with it their later fits."""
        task, before = self.task, self.before.sample
        complete = tuple(item for item in task.gaps.items if item not in task.left.items)
        return before.shared(
            ("after", self._key, task.scope, complete),
            lambda: before.with_weights(self.own_factors, complete, task.left.passed),
        )

    def pull_back(self, derivative: Derivative) -> None:
        outside = derivative.by_weight
        self.reweighting.pull_back(
            derivative, self.reached, self.smoothly_fed if derivative.form.refits_imputation else ()
        )
        if self.task.scope is not None:
            derivative.by_weight = np.where(self.reached.present, derivative.by_weight, outside)
