"""The posterior draw of parameter_draw.py for a model without classes or a variance function, as one kernel."""

from dataclasses import dataclass

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.kernels.posterior import posterior_predictions
from simstudy.language.formulas import Formula
from simstudy.methods.base import Imputed
from simstudy.methods.models.options import Bounded, Fitted, FormulaModel
from simstudy.methods.properties import Noise, Properties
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
    respondents = np.count_nonzero(responded & sample.present, axis=1)
    too_few = (respondents <= ranks) & sample.recipients(item).any(axis=1)
    failure = too_few * np.where(respondents, Failure.FEW_RESPONDENTS, Failure.NO_RESPONDENTS)
    facts = {COLLINEAR: ranks < len(sample.reference.coding(formula).columns), EXACT_FITS: exact & ~too_few}
    return QuickDraw(fitted, Imputed(values, failure, facts))


class NormalStep(FormulaModel, Fitted, Bounded):
    """What regression with the posterior draw and normal errors becomes in chained equations."""

    kind = "normal step"

    @property
    def properties(self) -> Properties:
        return Properties(noise=Noise.DEPENDENT, proper=True, offers_expectation=False)

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        y, stream = sample.zero_filled(item), f"method:{label}:{item}"
        draw = quick_posterior(self.fitting(sample), item, y, self.formula(item), stream, with_errors=True)
        return self.bounded(draw.imputed, sample.recipients(item))
