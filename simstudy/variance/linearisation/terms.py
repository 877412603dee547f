"""An estimate after nonresponse as a sum over the sample, to the first order.

A unit's term ξ is its weight times the estimate's derivative by that weight, with every fit redone (Binder, 1983;
Kim and Rao, 2009). Let u be the term that it would have had without nonresponse. The design's variance of Σ ξ is
the sampling variance given who responds, and the errors ξ − u give the nonresponse variance.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import Derivative, Form, ImputedArgument, ResponseStage
from simstudy.methods.models.donor_fit import DonorFit
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.estimands import Estimand, Mean, Total
from simstudy.survey.own_estimates import OwnEstimate
from simstudy.variance.linearisation.cells import cells_of

ItemModel = LinearFit | DonorFit
AS_GIVEN = Form(refits_imputation=False)


@dataclass
class Linearisation:
    terms: np.ndarray  # ξ
    stages: list[ResponseStage]  # with the errors ξ − u
    classes: list[Grouping]  # within which the steps work
    arguments: list[ImputedArgument]


def linearise(completed: Completed, estimand: Estimand, form: Form | None = None) -> Linearisation:
    """One pass from the estimand back through the steps. Random imputation enters by its expectation.

    The situation must be `linearisable`; or only `linear_in_weights`, if the form takes imputed values as given.
    """
    chosen = form or Form()

    def compute() -> Linearisation:
        derivative = _by_last_state(completed, estimand, chosen)
        for state in reversed(completed.state(estimand).history()):
            state.pull_back(derivative)
        terms = completed.start.sample.weights * derivative.by_weight + derivative.by_count
        stages = [stage for stage in derivative.stages if stage.errors]
        return Linearisation(terms, stages, derivative.classes, derivative.arguments)

    return completed.for_now(estimand, ("linearisation", chosen), compute)


def _by_last_state(completed: Completed, estimand: Estimand, form: Form) -> Derivative:
    weights, columns = completed.weights(estimand), completed.columns
    models = {}
    follows_values = form.refits_imputation and bool(completed.situation(estimand).own_imputed)
    if follows_values:
        names = item_slopes(completed, estimand, dict.fromkeys(estimand.arguments, weights))
        written = completed.state(estimand).written.keys() | completed.method.own_estimates
        models = {name: model_of(completed, estimand, name) for name in names if name not in written}
        columns = columns | {name: fit.values for name, (_, fit) in models.items()}
        for name, expression in estimand.derived.items():
            if name not in models:
                columns[name] = completed.evaluate(expression, columns)
    influence, slopes = estimand.linearise(columns, weights)
    slopes = item_slopes(completed, estimand, slopes) if follows_values else {}
    by_value = {name: weights * slope for name, slope in slopes.items()}
    if isinstance(estimand, OwnEstimate):
        by_value[estimand.arguments[0]] = np.ones((len(weights), 1))
    arguments = [ImputedArgument(*models[name], by_value.pop(name)) for name in list(by_value) if name in models]
    by_weight = completed.contributing(estimand) * influence
    if not estimand.weighted:
        by_weight *= completed.sample.inverse_weights
    if form.corrected and (draw := completed.sample.draw).clustered and not draw.known_by:
        form = replace(form, clusters=draw.in_one_stage().stages[0])
    derivative = Derivative(form, by_weight, arguments, lambda: cells_of(completed, estimand, [])[0])
    derivative.by_covariate = by_value
    if isinstance(estimand, OwnEstimate) and isinstance(target := estimand.target, Total | Mean):
        (name,) = target.arguments
        derivative.by_target[name] = weights * target.linearise({name: weights}, weights)[1][name]
    return derivative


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
