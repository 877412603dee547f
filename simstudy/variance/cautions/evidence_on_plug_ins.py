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
