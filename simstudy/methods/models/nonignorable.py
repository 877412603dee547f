"""Response models of the missing item itself, fitted by the robust iteration of Beaumont (2000), section 4."""

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.kernels.robust_iteration import iterate_rates
from simstudy.methods.base import Facts, first_failure
from simstudy.methods.models.classes import FixedClasses
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.response import (
    EMPTY_CLASSES,
    LearnedResponse,
    Propensity,
    ResponseModel,
    fit_propensity,
    is_robust,
)
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.sample import Sample

MAX_PASSES = 500
TOLERANCE = 1e-10  # of the change in the predictions, beside their size
INDICATOR = "(response)"  # an item that is missing where the real one is, while that has its predictions


def fit_response(
    model: ResponseModel, sample: Sample, item: str, x: np.ndarray, variances: np.ndarray | float
) -> Propensity:
    """`x` and `variances` are the imputation model's; only the robust iteration reads them."""
    if not is_robust(model, item):
        return fit_propensity(model, sample, item)
    uniforms = sample.stream(f"cycles:{item}").random(len(x))
    if not isinstance(model, FixedClasses):
        return _iterate(model, sample, item, x, variances, uniforms)
    responded = sample.response[item]
    unit_variances = np.ones(responded.shape) * variances
    odds, passes, periods, empty_classes = iterate_rates(
        x, sample.zero_filled(item), responded, sample.weights, unit_variances, np.array(model.cuts), uniforms
    )
    facts = {"iterations": passes, "cycles": periods > 1, "iteration cap reached": periods == 0}
    return Propensity(odds, facts=facts | {EMPTY_CLASSES: empty_classes})


def _iterate(
    model: ResponseModel, sample: Sample, item: str, x: np.ndarray, variances: np.ndarray | float, uniforms: np.ndarray
) -> Propensity:
    """Until the predictions repeat. After a cycle it goes on for a random part of one more, to draw a member."""
    responded, y = sample.response[item], sample.zero_filled(item)
    odds, failure = np.zeros(y.shape), np.zeros(len(y), np.int32)
    passes, periods, last_pass = np.zeros(len(y)), np.zeros(len(y), int), np.full(len(y), MAX_PASSES + 1)
    facts: Facts = {}
    # A logistic fit starts from the earlier replicates', so its last digits would show which had been left out.
    wanted = sample.wanted | (not isinstance(model, LearnedResponse))
    states = np.empty((MAX_PASSES, *x.shape[:2]))
    for number in range(MAX_PASSES):
        checkpoint()
        going = wanted & (number <= last_pass) & (failure == 0)
        if not going.any():
            break
        weights = responded * sample.weights * (1 + odds) / variances
        predictions, unfitted = one_class(sample).project(x, weights, weights * y, sample.recipients(item))
        filled = sample.with_values({item: np.where(responded, y, predictions)})
        filled.response[INDICATOR], filled.wanted = responded, going
        fitted = fit_propensity(model, filled, INDICATOR)
        odds[going] = fitted.odds[going]
        failure += going * first_failure(unfitted, filled.undefined_terms * Failure.UNDEFINED_TERM, fitted.failure)
        facts = {name: np.where(going, series, facts.get(name, 0)) for name, series in fitted.facts.items()}

        states[number] = state = np.vecdot(x, (sample.present * predictions)[:, None])
        passes += (searching := going & (periods == 0))
        repeats = np.abs(states[:number][::-1] - state).max(axis=2) <= TOLERANCE * np.abs(state).max(axis=1)
        if (found := searching & repeats.any(axis=0)).any():
            periods[found] = 1 + repeats.argmax(axis=0)[found]
            last_pass[found] = number + (uniforms * periods).astype(int)[found]
    failure = first_failure(failure, (wanted & (periods == 0)) * Failure.NO_FIXED_POINT)
    return Propensity(odds, failure, facts | {"iterations": passes, "cycles": periods > 1})
