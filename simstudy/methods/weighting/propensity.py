"""Weighting by the inverse of the response probability."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Annotated

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.language.formulas import Formula
from simstudy.language.options import at, parsed_by
from simstudy.methods.abilities import MayIgnoreWeights
from simstudy.methods.base import Task, first_failure
from simstudy.methods.derivative import Derivative
from simstudy.methods.models.classes import Classes, CrossedClasses, FixedClasses, ScoreClasses, check_class_count
from simstudy.methods.models.equations import Equations, ResponseEquations
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.options import Fitted
from simstudy.methods.models.response import (
    EMPTY_CLASSES,
    LOST_WEIGHT_FACT,
    RESPONSE_MODELS,
    LearnedResponse,
    ResponseModel,
    check_known,
    check_response_model,
    fit_propensity,
    fits_with_weights,
    is_robust,
    parse_response_model,
    with_response_model,
)
from simstudy.methods.properties import Properties
from simstudy.methods.reading import moves_in_jumps
from simstudy.methods.weighting.base import Reweighting, Weighter
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class PropensityWeighting(Fitted, Weighter, MayIgnoreWeights):
    """Each respondent's weight is divided by its estimated response probability."""

    kind = "propensity_weighting"

    response_model: Annotated[ResponseModel, parsed_by(parse_response_model)] = Field(description=RESPONSE_MODELS)

    @cached_property
    def properties(self) -> Properties:
        by_rates = self.response_model == "uniform" or isinstance(self.response_model, FixedClasses | CrossedClasses)
        by_sums = by_rates and self.fit_weights == "design"
        properties = Properties(imputes=False, adjusts_weights=True, needs_numbers=False, refits_by_sums=by_sums)
        return with_response_model(properties, self.response_model)

    def follows_smoothly(self, variable: str) -> bool:
        return isinstance(self.response_model, Formula) and not moves_in_jumps(self, variable)

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        return fits_with_weights(self.response_model)

    def _modelled(self, task: Task) -> str:
        """The name of what is modelled: one item's response, or any other condition."""
        if len(task.items) == 1 and not self.response:
            return task.items[0]
        return f"({' and '.join(self.conditions(task))})"

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        model, name = self.response_model, self._modelled(task)
        with at("response_model"):
            if isinstance(model, Classes):
                check_class_count(model, sample_size)
            if not self.conditions(task):
                return
            if any(is_robust(model, item) for item in task.items):
                raise InputError(
                    "a response model of the missing item needs an imputation model",
                    'Use impute = "calibrated_regression", with a model such as "y ~ x".',
                )
            if isinstance(model, ScoreClasses) and model.score == "prediction" and name not in task.items:
                raise InputError("classes of a prediction are for the response to one item", 'Use score = "response".')
            if model == "known" and not population.real:
                _check_known(task, population)
            else:
                check_response_model(model, population, name)

    def adjust(self, sample: Sample, task: Task, unadjusted: Reweighting) -> Reweighting:
        if not self.conditions(task):
            return unadjusted
        name, responded, fitting = self._modelled(task), unadjusted.responded, sample
        if name not in task.items:
            fitting = sample.with_indicator(name, responded, task.gates)
        propensity = fit_propensity(self.response_model, self.fitting(fitting), name)
        # Nobody would stand for the units of such a class.
        unrepresented = (propensity.facts.get(EMPTY_CLASSES, 0) > 0) * Failure.NO_RESPONDENTS
        factors = unadjusted.factors + propensity.odds
        failure = first_failure(propensity.failure, unrepresented, unadjusted.failure)
        facts = {"weights raised over tenfold": (factors > 10).sum(axis=1)}
        facts |= {name: series for name, series in propensity.facts.items() if name != EMPTY_CLASSES}
        without_chance = propensity.without_chance
        if isinstance(self.response_model, Formula) and propensity.equations:
            without_chance = np.isinf(propensity.equations.odds)
        if without_chance is not None:
            facts[LOST_WEIGHT_FACT] = 100 * np.vecdot(sample.weights, without_chance) / sample.weights.sum(axis=1)
        named = self.conditions(task) if not self.response or self.response.is_variable else []
        by_products = partial(propensity.by_products, f"{named[0]}_" if len(named) == 1 else "")
        if equations := propensity.equations:
            model = self.response_model
            return ByFittedProbabilities(
                responded, factors, failure, facts, by_products=by_products, equations=equations, model=model
            )
        learned = self.response_model.model if isinstance(self.response_model, LearnedResponse) else None
        terms = sample.matrix(learned) if learned else None
        regression = None if terms is None else Equations(terms, one_class(sample), sample.weights * responded)
        return _ByGivenProbabilities(responded, factors, failure, facts, regression, by_products=by_products)


def _check_known(task: Task, population: Population) -> None:
    if len(task.items) > 1 and not task.gates <= population.drawn.keys():
        raise InputError(f"it knows the response to stages or to one item, but {' and '.join(task.items)} are missing")
    if not task.gates <= population.response_probabilities.keys() | population.subsamples:
        raise InputError("only a stage's probabilities are known", 'Name the stage, as in response = "interview".')
    check_known(population, task.gates)


@dataclass(kw_only=True)
class ByFittedProbabilities(Reweighting):
    """ξ = w (m + c (u − m)), where c is the factor, and m the part of a unit's value u that the fit balances."""

    equations: ResponseEquations
    model: ResponseModel

    @cached_property
    def _regression(self) -> Equations:
        return self.equations.among(self.responded)

    def pull_back(self, derivative: Derivative, sample: Sample, fed: tuple[str, ...]) -> None:
        equations, values = self.equations, derivative.by_weight * self.responded
        by_log_odds = sample.weights * self.odds * values
        balanced = equations.balanced(by_log_odds) * sample.inverse_weights
        if score := equations.grouping.score:
            # Classes of a fitted probability balance its terms much as the probability itself would.
            balanced += (
                score.balanced(sample.weights * self.odds * self.responded * (values - balanced))
                * sample.inverse_weights
            )
        as_fitted = self.responded * (values - balanced)
        self.add_stage(derivative, sample, as_fitted, self._regression)
        derivative.classes.append(equations.grouping)
        derivative.by_weight = self.factors * values
        if derivative.form.refits_response:
            raised = derivative.form.raised(self.odds * self.responded, self._regression, sample.weights)
            through_fit = raised * as_fitted - self.odds * (as_fitted + balanced)
            if equations.by_counts:
                derivative.by_count = derivative.by_count + sample.weights * through_fit
            else:
                derivative.by_weight += through_fit
            if derivative.form.corrected and (prediction := equations.grouping.prediction):
                derivative.add_through_score(prediction, sample, -sample.weights * self.odds, values)
        for name in fed if derivative.form.refits_response else ():
            assert isinstance(self.model, Formula)
            slope = sample.matrix_slope(self.model, name)
            derivative.add_by_covariate(name, equations.by_covariate(by_log_odds, self.responded, slope))


@dataclass
class _ByGivenProbabilities(Reweighting):
    """Known ones balance nothing. A learner has no derivative, and is taken to balance its terms by `regression`."""

    regression: Equations | None = None

    def pull_back(self, derivative: Derivative, sample: Sample, fed: tuple[str, ...]) -> None:
        residuals = values = derivative.by_weight * self.responded
        if self.regression:
            predicted = self.regression.by_score(self.regression.curvature * values)
            residuals = self.responded * (values - predicted)
        self.add_stage(derivative, sample, residuals, self.regression)
        derivative.by_weight = self.factors * values
