"""From the measures of several populations to one value for each cell."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from simstudy.analysis.moments import ROUNDING, Measured
from simstudy.study.measures import MEDIAN_LENGTH, MEDIANS

# In fewer replicates a median's own error rests on values far out, and under heavy tails is many times too large.
FEWEST_FOR_A_MEDIAN = 30
_PLAIN_MEANS = ("estimate_mean", "variance_mean", "coverage")  # of the estimates, the variances and the intervals


def average(populations: Sequence[Measured], fewest: int = 0) -> Measured:
    """The mean over populations. Its error includes their variation, and is that alone below `fewest` replicates."""
    counts = np.array([measured.count for measured in populations])
    values = np.array([measured.value for measured in populations])
    errors = np.array([measured.error for measured in populations])
    error = np.sqrt((errors**2).sum(axis=0)) / len(values)
    if len(values) > 1:
        within = np.where(counts.min(axis=0) < fewest, np.nan, error)
        # With few populations their spread can fall below the replicates' own error by chance.
        error = np.fmax(within, values.std(axis=0, ddof=1) / np.sqrt(len(values)))
    return Measured(values.mean(axis=0), error, counts.sum(axis=0))


def _ratio_of_means(populations: Sequence[Measured]) -> Measured:
    """A mean of K ratios keeps the bias of each, 2/(R − 3) for a variance's. A ratio of means has 1/K of it."""
    quotients = [measured.quotient for measured in populations if measured.quotient]
    tops = np.array([quotient.top for quotient in quotients])
    bottoms = np.array([quotient.bottom for quotient in quotients])
    function = quotients[0].function
    errors = np.array([measured.error for measured in populations])
    ratio = tops.sum(axis=0) / bottoms.sum(axis=0)
    between = (tops - ratio * bottoms).std(axis=0, ddof=1) / np.sqrt(len(tops)) / bottoms.mean(axis=0)
    between = np.where(between < ROUNDING * np.abs(ratio), 0.0, between)
    within = np.sqrt(((errors * bottoms) ** 2).sum(axis=0)) / bottoms.sum(axis=0)
    error = np.fmax(within, np.abs(function(ratio + between) - function(ratio - between)) / 2)
    counts = np.array([measured.count for measured in populations])
    defined = (counts > 0).all(axis=0) & np.isfinite(ratio)
    return Measured(np.where(defined, function(ratio), np.nan), np.where(defined, error, np.nan), counts.sum(axis=0))


def pool(populations: Sequence[dict[str, Measured]]) -> dict[str, Measured]:
    pooled = {}
    for name in populations[0]:
        each = [measures[name] for measures in populations]
        with np.errstate(all="ignore"):
            if len(each) > 1 and each[0].quotient:
                pooled[name] = _ratio_of_means(each)
            else:
                pooled[name] = average(each, FEWEST_FOR_A_MEDIAN if name in [*MEDIANS, MEDIAN_LENGTH] else 0)
    return pooled


def lost_a_population(summary: pd.DataFrame) -> bool:
    """Whether pooling left a measure in these rows undefined, because one population had too few replicates for it.

    Only that makes a plain mean undefined though it rests on some replicates. A population with one replicate has an
    MSE but no SE, whereas errors that overflow leave neither.
    """
    undefined = Counter(summary["measure"][summary["value"].isna() & (summary["replicates"] > 0)])
    return any(undefined[name] for name in _PLAIN_MEANS) or undefined["se"] > undefined["mse"]
