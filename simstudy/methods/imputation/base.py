"""A step that fills items, and the state that it leaves."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import numpy as np

from simstudy.methods.base import Imputed, State, Step, Stepped, Task, first_failure, has_failure
from simstudy.methods.derivative import Derivative, ErrorTerm, ImputedArgument
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.models.equations import ResponseEquations
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Imputer(Step):
    """It fills its items for the units that have a weight. Write `impute`, or `impute_all`."""

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        raise NotImplementedError

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        return {item: self.impute(sample, item, label) for item in items}

    @property
    def own_items(self) -> Collection[str] | None:
        """Those that its options name. With None it takes whatever is needed."""
        return None

    @property
    def keeps_levels(self) -> bool:
        """Whether it imputes a category with its levels, also where those are numbers."""
        return not self.properties.needs_numbers

    def check_setting(self, population: Population, sample_size: int) -> None:
        """Refuse settings that have no meaning in this population or at this size."""

    def check(self, population: Population, item: str) -> None:
        """Refuse settings that have no meaning for this item."""

    def check_estimand(self, estimand: Estimand) -> None:
        """Refuse an estimand that the step cannot serve."""

    def in_chain(self) -> "Imputer":
        """As one item's step of chained equations, where it draws as it does for several imputations."""
        return self

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        self.check_setting(population, sample_size)
        for item in task.items:
            if self.properties.needs_numbers:
                population.numeric(item)
            self.check(population, item)

    def run(self, state: State, task: Task, label: str) -> State:
        after = AfterImputation(state, task)
        if task.items:
            after.fill(self.impute_all(after.reached, list(task.items), label))
        return after


class AfterImputation(Stepped):
    def fill(self, filled: dict[str, Imputed]) -> None:
        if has_failure(spoilt := first_failure(self.spoilt, self.undefined_terms())):
            filled = {item: replace(own, failure=first_failure(spoilt, own.failure)) for item, own in filled.items()}
        self.filled = filled
        self.imputed = self.imputed | filled
        self.written = {name: values for name, values in self.written.items() if name not in filled}
        self.facts = {f"{name} ({item})": series for item, own in filled.items() for name, series in own.facts.items()}

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        """A failed replicate may have values that are not numbers, which no later step should meet."""
        columns = {item: own.values for item, own in self.filled.items()}
        numbers = {item: np.nan_to_num(values) for item, values in columns.items() if values.dtype.kind == "f"}
        return self.before.sample.with_values(columns | numbers)

    def column(self, name: str) -> np.ndarray:
        earlier = self.before.column(name)
        return np.where(self.reached.sampled, self.filled[name].values, earlier) if name in self.filled else earlier

    def pull_back(self, derivative: Derivative) -> None:
        if not derivative.form.refits_imputation:
            return
        arguments = [argument for argument in derivative.arguments if argument.item in self.filled]
        for item in self.filled:
            if (
                item in derivative.by_covariate
                and isinstance(self.filled[item].fit, LinearFit)
                and all(argument.item != item for argument in arguments)
            ):
                arguments.append(ImputedArgument(item, self.filled[item].fit, np.zeros(self.reached.weights.shape)))
        for argument in arguments:
            derivative.classes.append(argument.fit.grouping)
            self._through_fit(derivative, argument)

    def _through_fit(self, derivative: Derivative, argument: ImputedArgument) -> None:
        """For a total after regression, ξ = x'γ + (1 + h) e − (a − p) u'b: Haziza and Rao (2006), (38)."""
        (item, fit, slopes), sample, form, step = argument, self.reached, derivative.form, self.task.step
        if form.corrected and isinstance(fit, DonorFit) and fit.held_out:
            fit = fit.held_out()
        against_truth = slopes + derivative.by_true_value[item] if item in derivative.by_true_value else slopes
        if item in derivative.by_covariate:
            slopes = slopes + derivative.by_covariate.pop(item)
        propensity = fit.propensity if isinstance(fit, LinearFit) else None
        own_weight = fit.own_weight if propensity else fit.responded
        by_fitted = slopes * (1 - own_weight)
        through_fit = fit.leverage(by_fitted)
        residuals = form.residuals(fit.residuals, fit.equations)
        by_counts = step.properties.matches or getattr(step, "fit_weights", None) == "equal"
        derivative.add_terms(form.raised(through_fit, fit.equations) * fit.residuals, sample, by_counts)
        odds = propensity.odds if propensity else None
        error = ErrorTerm(sample, through_fit, residuals, fit.responded, fit.variances, odds, fit.fitted, self.task.fed)
        error.fit = fit.equations
        coefficients = derivative.add_item_error(item, error, against_truth * (own_weight - 1))

        by_log_odds = None
        if propensity and propensity.equations and form.refits_response:
            by_log_odds = (through_fit * fit.odds_elasticity + slopes * np.maximum(own_weight - 1, 0)) * fit.residuals
            self._through_response_fit(derivative, fit.responded, propensity.equations, by_log_odds)
        elif not propensity and form.corrected and fit.grouping.score:
            # Classes of a fitted probability weight their respondents much as the probability itself would.
            self._through_response_fit(derivative, fit.responded, fit.grouping.score, through_fit * fit.residuals)
        if form.corrected and fit.prediction:
            derivative.add_through_score(fit.prediction, sample, by_fitted - through_fit, fit.y)
        if item in self.before.written:
            derivative.add_by_covariate(item, fit.responded * (slopes * own_weight + through_fit))
        for name in (name for name in self.smoothly_fed if name != item):
            derivative.add_by_covariate(name, step.by_covariate(sample, item, name, fit, by_fitted, by_log_odds))  # type: ignore[attr-defined]
            slope = sample.matrix_slope(step.formula(item), name)  # type: ignore[attr-defined]
            derivative.add_by_true_value(name, -coefficients * fit.equations.slope_of(fit.fitted, slope))

    def _through_response_fit(
        self, derivative: Derivative, responded: np.ndarray, equations: ResponseEquations, by_log_odds: np.ndarray
    ) -> None:
        """Fitted probabilities balance the part of the residuals that their own terms predict."""
        sample = self.reached
        balanced = equations.balanced(by_log_odds) * sample.inverse_weights
        coefficients = sample.weights * np.where(responded, -equations.odds, 1.0)
        derivative.add_terms(coefficients * balanced, sample, equations.by_counts)
        derivative.add_error(ErrorTerm(sample, coefficients, balanced, np.ones(balanced.shape, bool)))
