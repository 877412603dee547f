"""The posterior draw of parameter_draw.py for a model without classes or a variance function, as one kernel."""

from dataclasses import dataclass

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.kernels.posterior import posterior_predictions
from simstudy.language.formulas import Formula
from simstudy.methods.base import Imputed
from simstudy.survey.sample import Sample

COLLINEAR = "fits that left out collinear terms"
EXACT_FITS = "fits that left no residual"


@dataclass
class QuickDraw:
    fitted: np.ndarray
    imputed: Imputed


def quick_posterior(
    sample: Sample, item: str, y: np.ndarray, formula: Formula, stream: str, with_errors: bool
) -> QuickDraw:
    x, responded = sample.matrix(formula), sample.response[item]
    fitted, values, ranks, exact = posterior_predictions(
        x, y, responded, sample.weights, with_errors, sample.stream(stream)
    )
    return QuickDraw(fitted, record_fits(sample, item, formula, values, ranks[None], exact[None]))


def record_fits(
    sample: Sample, item: str, formula: Formula, values: np.ndarray, ranks: np.ndarray, exact: np.ndarray
) -> Imputed:
    """`ranks` and `exact` are (fits, replicates)."""
    respondents = sample.respondent_counts(item)
    too_few = respondents <= ranks.max(axis=0)
    too_few[too_few] = sample.recipients(item)[too_few].any(axis=1)
    failure = too_few * np.where(respondents, Failure.FEW_RESPONDENTS, Failure.NO_RESPONDENTS)
    collinear = ranks < len(sample.reference.coding(formula).columns)
    return Imputed(values, failure, {COLLINEAR: collinear.sum(axis=0), EXACT_FITS: (exact & ~too_few).sum(axis=0)})
