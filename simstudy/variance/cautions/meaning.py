"""Evidence, in the sense of evidence.py, that a variable does not mean what the study takes it to."""

import numpy as np

from simstudy.methods.imputed_codes import units_off_their_codes
from simstudy.methods.leaks import units_that_leak
from simstudy.variance.cautions.case import NEGLIGIBLE_SHARE, Case


def off_codes(case: Case) -> list[np.ndarray]:
    completed, estimand = case.completed, case.estimand
    weights = completed.sample.weights * (1.0 if estimand.domain_items else completed.in_domain(estimand))
    each = units_off_their_codes(completed, estimand)
    return [np.vecdot(weights, units) / weights.sum(axis=1) - NEGLIGIBLE_SHARE / 4 for units in each]


def leaks(case: Case) -> list[np.ndarray]:
    made = case.completed.sample.reference.made_from
    return [units_that_leak(case.completed, case.estimand).mean(axis=1)] if made else []
