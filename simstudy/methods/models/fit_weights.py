"""The weights that a fit gives its respondents: `fit_weights` in the study file."""

from typing import Any, Literal

import numpy as np

from simstudy.errors import unknown
from simstudy.kernels.sampling import masked
from simstudy.language.options import Factors, Options
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.response import Propensity
from simstudy.survey.sample import Sample


class MeanWeights(Options):
    """Each unit is weighted by the mean design weight of its group, as in Hinde and Chambers (1991), (16)."""

    mean_within: str


FitWeights = Literal["odds", "design", "equal"] | MeanWeights


def parse_fit_weights(value: Any, factors: Factors) -> FitWeights:
    if isinstance(value, dict):
        return MeanWeights.parse(value, factors)
    if value not in ("odds", "design", "equal"):
        raise unknown("value", str(value), ["odds", "design", "equal", '{ mean_within = "column" }'])
    return value


def respondent_weights(
    rule: FitWeights, sample: Sample, item: str, propensity: Propensity | None, covered: np.ndarray | None
) -> np.ndarray:
    """0 for nonrespondents. Where the model is for some units only, they are `covered`, and the rest get 0 too."""
    if rule == "odds":
        assert propensity is not None
        weights = sample.weights * propensity.odds
    elif isinstance(rule, MeanWeights):
        groups = Grouping(*sample.codes(rule.mean_within))
        counted = sample.present if covered is None else covered
        means = groups.ratio(sample.weights * counted, sample.counts * counted)
        weights = masked(sample.response[item], sample.counts * means, 0.0)
    else:
        weights = masked(sample.response[item], sample.counts if rule == "equal" else sample.weights, 0.0)
    return weights if covered is None else weights * covered
