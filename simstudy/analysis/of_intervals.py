"""Power, the intervals' lengths and Rubin's λ in each replicate. They follow from what every run stores."""

import numpy as np

from simstudy.analysis.moments import Moments
from simstudy.engine.layout import Layout
from simstudy.engine.results import Results
from simstudy.study.measures import MEDIAN_LENGTH


def rejections(layout: Layout, results: Results) -> Moments:
    """100 where an interval excludes its cell's null value. A limit belongs to the interval."""
    _, _, lower, upper, _ = results.values
    nulls = np.array(layout.nulls or [0.0])[:, None]
    return Moments.of([100.0 * ((nulls < lower) | (nulls > upper))], ~np.isnan(lower))


def lengths(layout: Layout, results: Results) -> np.ndarray:
    """(cells that have a median length, replicates)."""
    lower, upper = results.values[2:4, layout.optional.get(MEDIAN_LENGTH, [])]
    with np.errstate(invalid="ignore"):
        return upper - lower


def share_between(riv: np.ndarray, fmi: np.ndarray) -> np.ndarray:
    """λ = (1 + 1/m) B / T = r / (1 + r) (Rubin, 1987). Where T is 0 it is 0, as it is within the FMI."""
    with np.errstate(all="ignore"):
        return np.select([np.isinf(riv), np.isnan(riv)], [1.0, 0 * fmi], riv / (1 + riv))
