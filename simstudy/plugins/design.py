"""What a function that has a parameter `design` is told of its sample's design."""

from typing import Any

import numpy as np
import pandas as pd

from simstudy.survey.sample import Sample


class Design:
    """Each array has an entry for each row of the function's table. Strata and clusters are the first stage's."""

    def __init__(self, sample: Sample, replicate: int, units: np.ndarray) -> None:
        """`sample` has the design's weights."""
        self._draw, self._replicate, self._units = sample.draw, replicate, units
        own = {name: values[replicate, units] for name, values in sample.design_columns().items()}
        self.strata, self.clusters, self.probabilities = own.get("strata"), own.get("clusters"), own["probabilities"]

    def design_variance(self, u: Any) -> float:
        """Of the total of u under the design weights. Sampled units that have no row count as 0.

        It is NaN for a resample, and where the design has no variance estimator.
        """
        by_index = isinstance(u, pd.Series) and u.index.sort_values().equals(pd.RangeIndex(len(u)))
        values = np.asarray(u.sort_index() if by_index else u, float)
        if values.shape != self._units.shape:
            raise ValueError("design_variance() needs one value for each row of the sample")
        if not self._draw.stages:
            return np.nan
        if not np.isfinite(values).all():
            raise ValueError("a value that is missing or infinite reaches design_variance()")
        draw = self._draw.rows(slice(self._replicate, self._replicate + 1))
        of_all = np.zeros(draw.weights.shape)
        of_all[0, self._units] = values
        return np.nan if draw.lone()[0] else float(draw.variance(of_all)[0])
