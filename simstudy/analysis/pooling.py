"""From the measures of several populations to one value for each cell."""

from collections.abc import Sequence

import numpy as np

from simstudy.analysis.moments import Measured
from simstudy.study.measures import MEASURES


def average(populations: Sequence[Measured]) -> Measured:
    """The mean over populations. Its error includes their variation."""
    values = np.array([measured.value for measured in populations])
    errors = np.array([measured.error for measured in populations])
    error = np.sqrt((errors**2).sum(axis=0)) / len(values)
    if len(values) > 1:
        # With few populations their spread can fall below the replicates' own error by chance.
        error = np.fmax(error, values.std(axis=0, ddof=1) / np.sqrt(len(values)))
    return Measured(values.mean(axis=0), error, np.sum([measured.count for measured in populations], axis=0))


def pool(populations: Sequence[dict[str, Measured]]) -> dict[str, Measured]:
    return {name: average([measures[name] for measures in populations]) for name in MEASURES}
