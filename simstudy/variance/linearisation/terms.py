"""An estimate after nonresponse as a sum over the sample, to the first order.

A unit's term ξ is its weight times the estimate's derivative by that weight, with every fit redone (Binder, 1983;
Kim and Rao, 2009). Let u be the term that it would have had without nonresponse. The design's variance of Σ ξ is
the sampling variance given who responds, and the errors ξ − u give the nonresponse variance.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.methods.base import Reweighting
from simstudy.methods.completed import Completed
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.implicit_regression import ResponseEquations
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.methods.properties import ResponseFit
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample
from simstudy.variance.estimators.naive import weighted_influence
from simstudy.variance.linearisation.cells import cells_of

ItemModel = LinearFit | DonorFit
MAX_HAT = 0.75


@dataclass
class ErrorTerm:
    """A unit's error ξ − u is a sum of these: a coefficient times a residual, which may not be `known`."""

    coefficients: np.ndarray
    residuals: np.ndarray  # 0 where they are not known
    known: np.ndarray
    variances: np.ndarray | float = 1.0  # up to a constant
    odds: np.ndarray | None = None  # of nonresponse, where the method has a model for them
    predictions: np.ndarray | None = None  # of the item


@dataclass
class ImputedArgument:
    """An item, or a function of one, with the estimate's derivative by each unit's value of it."""

    item: str
    fit: ItemModel
    slopes: np.ndarray


@dataclass
class Linearisation:
    terms: np.ndarray  # ξ
    errors: list[ErrorTerm]
    classes: list[Grouping]  # within which the method works
    arguments: list[ImputedArgument] = field(default_factory=list)


@dataclass(frozen=True)
class Form:
    refits_response: bool = True
    corrected: bool = True

    def residuals(self, residuals: np.ndarray, fit: Any) -> np.ndarray:
        """A fit passes too near its own respondents. Dividing by √(1 − hat) undoes that (MacKinnon and White, 1985)."""
        return residuals / np.sqrt(1 - np.clip(fit.hat_values, 0, MAX_HAT)) if self.corrected else residuals


def linearise(completed: Completed, estimand: Estimand, form: Form | None = None) -> Linearisation:
    """For a situation that is `linearisable`, and a smooth estimand. Random imputation enters by its expectation."""
    chosen = form or Form()

    def compute() -> Linearisation:
        if completed.items(estimand):
            return _after_imputation(completed, estimand, chosen)
        if reweighting := completed.reweighting(estimand):
            return _after_weighting(completed, estimand, reweighting, chosen)
        return Linearisation(weighted_influence(completed, estimand), [], [])

    return completed.shared(("linearisation", estimand.key, chosen), compute)


def item_slopes(completed: Completed, estimand: Estimand, slopes: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """From the slopes of the arguments to those of the imputed items, and of the arguments not linear in them."""
    items = list(completed.items(estimand))
    zeros = np.zeros(completed.sample.weights.shape)
    found: dict[str, Any] = defaultdict(float)
    for name, slope in slopes.items():
        expression = estimand.derived.get(name)
        if expression is None or not expression.linear_in(items):
            if name in items or expression is not None:
                found[name] += slope
            continue
        at_zero = completed.columns | dict.fromkeys(items, zeros)
        intercept = completed.evaluate(expression, at_zero)
        for item in set(items).intersection(expression.variables):
            per_unit = completed.evaluate(expression, at_zero | {item: zeros + 1}) - intercept
            found[item] += slope * per_unit
    return {name: found[name] for name in [*items, *estimand.arguments] if name in found}


def model_of(completed: Completed, estimand: Estimand, name: str) -> tuple[str, ItemModel]:
    """The item behind an imputed item or argument, and how its values follow from the respondents'."""
    item = name if name in completed.imputed else estimand.derived[name].variables[0]
    fit, *others = (member.imputed[item].fit for member in completed.members())
    if isinstance(fit, LinearFit):
        return item, fit
    return item, completed.shared(("donor fit", name), lambda: fit.of(completed.columns[name], others))


def _after_imputation(completed: Completed, estimand: Estimand, form: Form) -> Linearisation:
    weights = completed.weights(estimand)
    names = item_slopes(completed, estimand, dict.fromkeys(estimand.arguments, weights))
    models = {name: model_of(completed, estimand, name) for name in names}
    columns = completed.columns | {name: fit.values for name, (_, fit) in models.items()}
    for name, expression in estimand.derived.items():
        if name not in models:
            columns[name] = completed.evaluate(expression, columns)
    influence, slopes = estimand.linearise(columns, weights)
    result = Linearisation(weights * influence, [], [fit.grouping for _, fit in models.values()])
    for name, slope in item_slopes(completed, estimand, slopes).items():
        argument = ImputedArgument(*models[name], weights * slope)
        result.arguments.append(argument)
        _add_fit(result, completed.sample, argument, form)
    return result


def _add_fit(result: Linearisation, sample: Sample, argument: ImputedArgument, form: Form) -> None:
    """For a total after regression, ξ = x'γ + (1 + h) e − (a − p) u'b: Haziza and Rao (2006), (38)."""
    fit, slopes = argument.fit, argument.slopes
    with_odds = fit if isinstance(fit, LinearFit) and fit.propensity else None
    own_weight = with_odds.own_weight if with_odds else fit.responded
    through_fit = fit.leverage(slopes * (1 - own_weight))
    residuals = form.residuals(fit.residuals, fit)
    result.terms = result.terms + through_fit * residuals
    error = ErrorTerm(
        through_fit + slopes * (own_weight - 1), residuals, fit.responded, fit.variances, predictions=fit.fitted
    )
    result.errors.append(error)
    if with_odds and with_odds.propensity:
        error.odds = with_odds.propensity.odds
        if form.refits_response and with_odds.propensity.equations:
            by_log_odds = through_fit * with_odds.odds_elasticity + slopes * np.maximum(own_weight - 1, 0)
            _add_response_fit(result, sample, fit, with_odds.propensity.equations, by_log_odds)
    elif form.corrected and fit.grouping.score:
        # Classes of a fitted probability weight their respondents much as the probability itself would.
        _add_response_fit(result, sample, fit, fit.grouping.score, through_fit)


def _add_response_fit(
    result: Linearisation, sample: Sample, fit: ItemModel, equations: ResponseEquations, by_log_odds: np.ndarray
) -> None:
    """Fitted probabilities balance the part of the residuals that their own terms predict."""
    balanced = equations.regression(sample.weights, by_log_odds).prediction(fit.residuals)
    coefficients = sample.weights * np.where(fit.responded, -equations.odds, 1.0)
    result.terms = result.terms + coefficients * balanced
    result.errors.append(ErrorTerm(coefficients, balanced, np.ones(balanced.shape, bool)))


def _after_weighting(completed: Completed, estimand: Estimand, reweighting: Reweighting, form: Form) -> Linearisation:
    """ξ = w (m + c (u − m)), where c is the method's factor and m what it implicitly predicts for u."""
    sample = completed.sample
    responded = completed.observed(estimand)
    influence, _ = estimand.linearise(completed.columns, completed.weights(estimand))
    counted = completed.base_weights(estimand) * completed.in_domain(estimand) * responded
    if reweighting.regression is None:
        return _of_respondents(completed, estimand, counted * influence, responded)
    values = counted * influence / np.where(sample.present, sample.weights, 1)
    predicted = reweighting.regression.prediction(values)
    as_fitted = responded * (values - predicted)
    residuals = form.residuals(as_fitted, reweighting.regression)
    factors = reweighting.factors
    if not form.refits_response or completed.method.properties.response_fit is ResponseFit.LEARNED:
        terms = factors * values
    elif completed.method.properties.population_totals:
        terms = factors * residuals
    else:
        terms = predicted + as_fitted + (factors - 1) * residuals
    # With full response there is no nonresponse variance, though calibration still moves the weights.
    incomplete = ~responded.all(axis=1, keepdims=True)
    error = ErrorTerm(incomplete * sample.weights * (factors - 1), residuals, responded, odds=factors - 1)
    return Linearisation(sample.weights * terms, [error], [reweighting.regression.grouping])


def _of_respondents(
    completed: Completed, estimand: Estimand, terms: np.ndarray, responded: np.ndarray
) -> Linearisation:
    """Unadjusted weights. Response varies about the rate p of a unit's cell, which adds p(1 − p)u²."""
    finest = cells_of(completed, estimand, [])[0]
    nonresponse = finest.ratio(completed.sample.weights * ~responded, completed.sample.weights)
    return Linearisation(terms, [ErrorTerm(np.sqrt(nonresponse), terms, np.ones(terms.shape, bool))], [])
