"""Evidence, in the sense of evidence.py, on what only the samples show of a plug-in step or function."""

import numpy as np

from simstudy.methods.answering import Answered
from simstudy.methods.open_step import AfterOpenStep, OpenStep
from simstudy.variance.cautions.case import Case
from simstudy.variance.cautions.evidence import TOLERANCE


def _beyond_imputing(case: Case) -> np.ndarray:
    """The replicates in which a plug-in moves the weights, hands variables on, or gives the estimate."""
    found = np.zeros(len(case.completed.sample.weights), bool)
    for state in case.completed.state(case.estimand).history():
        step = state.task.step
        found |= isinstance(state, Answered) or isinstance(step, OpenStep) and bool(step.declared)
        if isinstance(state, AfterOpenStep):
            found |= (np.abs(state.own_factors - 1) > 1e-9).any(axis=1)
    return found


def taken_as_given(case: Case) -> list[np.ndarray]:
    return [_beyond_imputing(case) - 0.02]


def omitted_nonresponse(case: Case) -> list[np.ndarray]:
    """The term is at most about the sampling fraction times the share of units that lack something, or are dropped."""
    completed, estimand = case.completed, case.estimand
    if estimand.of_sample:
        return taken_as_given(case)
    sample = completed.sample
    weights = sample.weights * completed.may_be_in_domain(estimand)
    lacking = ~(sample.observed(list(sample.response)) & completed.kept(estimand))
    fractions = case.estimator.design(sample.draw).fractions
    bound = (fractions * sample.present).max(axis=1) * (weights * lacking).sum(axis=1) / weights.sum(axis=1)
    return [_beyond_imputing(case) * bound - TOLERANCE]


def unequal_fractions(case: Case) -> list[np.ndarray]:
    """The bootstrap's factors are then no multiples of one number, so that rows must be rounded at random."""
    sample = case.completed.sample
    fractions = np.where(sample.present, sample.draw.fractions, np.nan)
    return [np.nanmax(fractions, axis=1) - np.nanmin(fractions, axis=1) - TOLERANCE]


def small_strata(case: Case) -> list[np.ndarray]:
    """The same holds for a jackknife's factor n/(n − 1), beside the other strata's 1."""
    stage = case.completed.sample.draw.stages[0]
    sampled = (stage.totals(1.0 * case.completed.sample.present) > 0).sum(axis=1)
    return [(stage.strata_count > 1) * stage.strata_count / sampled - TOLERANCE]
