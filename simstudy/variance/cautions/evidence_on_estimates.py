"""Evidence, in the sense of evidence.py, that an estimate itself is biased."""

import numpy as np

from simstudy.methods.imputation.hot_deck import HotDeck
from simstudy.methods.models.options import FormulaModel
from simstudy.methods.models.quick_posterior import EXACT_FITS
from simstudy.methods.models.response import LOST_WEIGHT_FACT
from simstudy.methods.weighting.calibration import Calibration
from simstudy.survey.coefficients import Coefficient
from simstudy.variance.cautions.case import NEGLIGIBLE_SHARE, Case


def units_imputed_apart(case: Case) -> np.ndarray:
    """The units with a value that is imputed without regard to a variable that the estimand relates it to."""
    completed = case.completed
    affected = np.zeros(completed.sample.weights.shape, bool)
    for item, other in case.situation.related_pairs:
        if item not in completed.imputed:
            continue
        step, state = completed.imputer(item), completed.imputation(item)
        predictors = step.predictors(item)
        apart = state.reached.recipients(item) & (predictors is not None and other not in predictors)
        if isinstance(step, HotDeck):
            imputed_together = list(state.filled) if step is state.task.step else [item]
            apart &= ~step.keeps_relation(state.reached, other, imputed_together)
        affected |= apart
    return affected


def unrelated(case: Case) -> list[np.ndarray]:
    completed, sample = case.completed, case.completed.sample
    weights = sample.weights * completed.in_domain(case.estimand)
    return [(weights * units_imputed_apart(case)).sum(axis=1) / weights.sum(axis=1) - NEGLIGIBLE_SHARE]


def exact_fits(case: Case) -> list[np.ndarray]:
    """Two items that each follow from the other hold each other at their starting values."""
    exact = [
        imputed.facts[EXACT_FITS] > 0 for imputed in case.completed.imputed.values() if EXACT_FITS in imputed.facts
    ]
    return [(np.sum(exact, axis=0) > 1) - 0.05] if exact else []


def small_reference(case: Case) -> list[np.ndarray]:
    sample = case.completed.sample
    return [25 - sample.weights.max(axis=1)] if sample.independent else []


def zeros(case: Case) -> list[np.ndarray]:
    by_item = []
    for item in case.situation.imputed:
        if not case.completed.imputer(item).properties.logged:
            continue
        sample = case.completed.imputation(item).reached
        weights = sample.weights * sample.response[item]
        zero_share = (weights * (sample.zero_filled(item) == 0)).sum(axis=1) / weights.sum(axis=1)
        by_item.append(zero_share * case.missing_share() - 0.002)
    return by_item


def lost_weight(case: Case) -> list[np.ndarray]:
    states = case.completed.weightings(case.estimand)
    return [state.facts[LOST_WEIGHT_FACT] - 0.5 for state in states if LOST_WEIGHT_FACT in state.facts]


def shared_beyond_scope(case: Case) -> list[np.ndarray]:
    """The share of the scope's weight that a calibration of all units hands to those who are not asked the item.

    It is the nonrespondents' share, times the part of being in the scope that the model's terms do not predict.
    """
    inside, series = case.completed.sample.present, []
    for state in case.completed.weightings(case.estimand):
        task, sample = state.task, state.reached
        scoped = [item for item in task.items if not sample.reference.applies_to_all(item)]
        if not scoped or task.scope is not None or not isinstance(task.step, Calibration):
            continue
        x, kept = sample.matrix(task.step.model), sample.weights * state.reweighting.responded
        totals = np.vecdot(x, (kept * inside)[:, None])
        inverse = np.linalg.pinv(np.nan_to_num((x * kept[:, None]) @ x.swapaxes(1, 2)), 1e-10, hermitian=True)
        predicted = np.einsum("rj,rjk,rk->r", totals, inverse, totals) / (kept * inside).sum(axis=1)
        weights = sample.weights * inside
        missing = (weights * ~sample.observed(scoped)).sum(axis=1) / weights.sum(axis=1)
        series.append(missing * (1 - predicted) - NEGLIGIBLE_SHARE / 4)
    return series


def has_form_of_estimand(case: Case) -> bool:
    """Whether a coefficient's products and curves are of complete variables, and are in its outcome's imputation."""
    assert isinstance(case.estimand, Coefficient)
    population, predictors = case.completed.sample.reference, case.estimand.predictors
    methods = {item: case.completed.imputer(item) for item in case.situation.own_imputed}
    wanted = set(population.coding(predictors).names)
    return set(methods).isdisjoint(predictors.variables) and all(
        isinstance(method, FormulaModel) and wanted <= set(population.coding(method.formula(item)).names)
        for item, method in methods.items()
    )


def lacks_form(case: Case) -> list[np.ndarray]:
    """Neighbours, learners and plug-ins may find products and curves for themselves."""
    assert isinstance(case.estimand, Coefficient)
    methods = [case.completed.imputer(item) for item in case.situation.own_imputed]
    by_formula = any(not method.properties.python and not method.properties.finds_curves for method in methods)
    lacks = by_formula and not case.estimand.predictors.main_effects_only and not has_form_of_estimand(case)
    return [case.missing_share() - NEGLIGIBLE_SHARE] if lacks else []


def predictions(case: Case) -> list[np.ndarray]:
    methods = [case.completed.imputer(item) for item in case.situation.own_imputed]
    return [case.missing_share() - NEGLIGIBLE_SHARE] if any(method.properties.predicts for method in methods) else []
