"""Doubts of an estimate itself."""

import numpy as np

from simstudy.methods.imputation.hot_deck import HotDeck
from simstudy.methods.imputed_codes import units_off_their_codes
from simstudy.methods.leaks import units_that_leak
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.options import FormulaModel
from simstudy.methods.models.quick_posterior import EXACT_FITS
from simstudy.methods.models.response import LOST_WEIGHT_FACT
from simstudy.methods.properties import ResponseFit
from simstudy.methods.weighting.calibration import Calibration
from simstudy.survey.coefficients import Coefficient
from simstudy.survey.estimands import Total
from simstudy.variance.cautions.doubt import NEGLIGIBLE_SHARE, TOLERANCE, Case, Doubt, Evidence, doubt, some_nonresponse
from simstudy.variance.cautions.remarks import Effect

OF_ESTIMATES: list[Doubt] = []


@doubt(
    Effect.BIAS,
    "The log scale never imputes a zero, though respondents have some, so the estimate is too high; "
    "use two_part or pmm.",
    OF_ESTIMATES,
)
def zeros(case: Case) -> Evidence:
    by_item = []
    for item in (item for item in case.situation.imputed if case.completed.imputer(item).properties.logged):
        sample = case.completed.imputation(item).reached
        weights = sample.weights * sample.response[item]
        zero_share = (weights * (sample.zero_filled(item) == 0)).sum(axis=1) / weights.sum(axis=1)
        by_item.append(zero_share * case.missing_share() - 0.002)
    return by_item


@doubt(
    Effect.BIAS,
    "Imputed predictions vary less than the item, which biases an estimand that is not linear in it; "
    "use a method that draws its values, such as pmm.",
    OF_ESTIMATES,
)
def predictions(case: Case) -> Evidence:
    predicts = any(case.completed.imputer(item).properties.predicts for item in case.situation.own_imputed)
    return some_nonresponse(case) if predicts and not case.situation.linear else []


@doubt(
    Effect.BIAS,
    "An item is imputed without regard to another of the estimand's variables, which can bias their relation; "
    'use impute = "chained" with all of them among its variables.',
    OF_ESTIMATES,
)
def unrelated(case: Case) -> Evidence:
    pairs = case.situation.related_pairs if case.situation.imputed else []
    return [case.share(imputed_apart(case, pairs)) - NEGLIGIBLE_SHARE] if pairs else []


def imputed_apart(case: Case, pairs: list[tuple[str, str]]) -> np.ndarray:
    """The units whose first variable of a pair is imputed without regard to the second."""
    affected = np.zeros(case.sample.weights.shape, bool)
    for item, other in (pair for pair in pairs if pair[0] in case.completed.imputed):
        step, state = case.completed.imputer(item), case.completed.imputation(item)
        predictors = step.predictors(item)
        apart = state.reached.recipients(item) & (predictors is not None and other not in predictors)
        if isinstance(step, HotDeck):
            imputed_together = list(state.filled) if step is state.task.step else [item]
            apart &= ~step.keeps_relation(state.reached, other, imputed_together)
        affected |= apart
    return affected


@doubt(
    Effect.BIAS,
    "The estimand has products or curves that the imputation lacks, or of imputed variables, which can bias it; "
    "put them in the outcome's model, and compare with complete_cases.",
    OF_ESTIMATES,
)
def lacks_form(case: Case) -> Evidence:
    """Neighbours, learners and plug-ins may find products and curves for themselves."""
    steps = [case.completed.imputer(item).properties for item in case.situation.own_imputed]
    by_formula = any(not step.python and not step.finds_curves for step in steps)
    return some_nonresponse(case) if by_formula and not has_form_of_estimand(case) else []


def has_form_of_estimand(case: Case) -> bool:
    """Whether any products and curves of a coefficient are of complete variables, and in its outcome's imputation."""
    if not isinstance(case.estimand, Coefficient) or case.estimand.predictors.main_effects_only:
        return True
    population, predictors = case.sample.reference, case.estimand.predictors
    methods = {item: case.completed.imputer(item) for item in case.situation.own_imputed}
    wanted = set(population.coding(predictors).names)
    return set(methods).isdisjoint(predictors.variables) and all(
        isinstance(method, FormulaModel) and wanted <= set(population.coding(method.formula(item)).names)
        for item, method in methods.items()
    )


@doubt(
    Effect.NONE,
    "A variable of the chain follows exactly from others, so the chain hardly leaves its random start; "
    "take that variable out of the list.",
    OF_ESTIMATES,
)
def stuck_chain(case: Case) -> Evidence:
    """Two items that each follow from the other hold each other at their starting values."""
    exact = [own.facts[EXACT_FITS] > 0 for own in case.completed.imputed.values() if EXACT_FITS in own.facts]
    return [(np.sum(exact, axis=0) > 1) - 0.05] if exact and case.situation.imputed else []


@doubt(
    Effect.NONE,
    "The true value is that of a population under 25 times the sample, so it is itself off by a fifth of an SE "
    "or more; state it in [truth], or raise population.size.",
    OF_ESTIMATES,
)
def rough_truth(case: Case) -> Evidence:
    rough = case.sample.independent and not case.estimand.of_sample and not case.estimand.stated_truth
    return [25 - case.sample.weights.max(axis=1)] if rough else []


@doubt(
    Effect.BIAS,
    "The response model gives some nonrespondents no chance, so nobody stands for their weight; "
    "use a coarser model, such as one with larger leaves.",
    OF_ESTIMATES,
)
def lost_weight(case: Case) -> Evidence:
    states = case.completed.weightings(case.estimand)
    return [state.facts[LOST_WEIGHT_FACT] - 0.5 for state in states if LOST_WEIGHT_FACT in state.facts]


@doubt(
    Effect.BIAS,
    "The learned probabilities are noisy, so their inverses add up to over 5% too much, which biases a total; "
    "follow the step by a calibration.",
    OF_ESTIMATES,
)
def gained_weight(case: Case) -> Evidence:
    if not isinstance(case.estimand, Total) or case.situation.method.response_fit is not ResponseFit.LEARNED:
        return []
    weights = case.sample.weights
    return [(weights * case.completed.factors(case.estimand)).sum(axis=1) / weights.sum(axis=1) - 1 - TOLERANCE]


@doubt(
    Effect.BIAS,
    "The calibration takes the units outside the item's scope for respondents and gives them weight of its "
    "nonrespondents, which biases the estimate; in a pipeline, put propensity_weighting before it, or impute after it.",
    OF_ESTIMATES,
)
def beyond_scope(case: Case) -> Evidence:
    """They get the nonrespondents' share, times the part of being in the scope that the terms do not predict."""
    inside, series = case.sample.present, []
    for state in case.completed.weightings(case.estimand):
        task, sample = state.task, state.reached
        scoped = [item for item in task.items if not sample.reference.applies_to_all(item)]
        if scoped and task.scope is None and isinstance(task.step, Calibration):
            kept = sample.weights * state.reweighting.responded
            fitted = one_class(sample).project(sample.matrix(task.step.model), kept, kept * inside).values
            predicted = np.vecdot(kept * inside, fitted) / np.vecdot(kept, inside)
            missing = np.vecdot(sample.weights, inside & ~sample.observed(scoped)) / np.vecdot(sample.weights, inside)
            series.append(missing * (1 - predicted) - NEGLIGIBLE_SHARE / 4)
    return series


@doubt(
    Effect.NONE,
    "The estimand compares an item with its codes, and some imputed values are none that a respondent could have; "
    "impute it with logistic, hot_deck or pmm.",
    OF_ESTIMATES,
)
def off_codes(case: Case) -> Evidence:
    each = units_off_their_codes(case.completed, case.estimand) if case.situation.imputed else []
    return [
        (units.mean(axis=1) if case.estimand.domain_items else case.share(units)) - NEGLIGIBLE_SHARE / 4
        for units in each
    ]


@doubt(
    Effect.NONE,
    "The estimand or a model uses a variable that [population.variables] makes from an item before nonresponse, so it "
    "keeps its true value where the item is missing; define it in [derived].",
    OF_ESTIMATES,
)
def leak(case: Case) -> Evidence:
    possible = case.sample.reference.made_from and case.situation.method.meets_nonresponse
    return [units_that_leak(case.completed, case.estimand).mean(axis=1)] if possible else []
