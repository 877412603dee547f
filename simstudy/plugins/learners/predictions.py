"""A learner's predictions for every sampled unit, which a user's variance function gets as columns."""

from typing import Any

import numpy as np

from simstudy.language.coding import level_labels
from simstudy.survey.sample import Sample


class Predictions:
    """Of one item in a block of samples. A unit that could not be predicted has a gap."""

    def __init__(self, sample: Sample, item: str, expected: bool) -> None:
        """With `expected`, a classifier's prediction is the mean of its classes, and otherwise the likeliest one."""
        self._levels, self._shape, self._expected = sample.levels(item), sample.weights.shape, expected
        gap = np.nan if self._levels.dtype.kind == "f" else ""
        self.columns = {"prediction": np.full(self._shape, gap, self._levels.dtype), "fold": np.ones(self._shape)}

    def add(self, r: int, units: np.ndarray, fold_of: np.ndarray, model: Any, x: Any) -> None:
        """Those of a fitted model for these units of one sample, whose features are `x`."""
        self.columns["fold"][r] = fold_of
        self.columns["prediction"][r, units] = np.ravel(model.predict(x))
        if not hasattr(model, "predict_proba"):
            return
        probabilities = model.predict_proba(x)
        for level, label in zip(self._levels, level_labels(self._levels), strict=True):
            if f"probability_{label}" not in self.columns:
                self.columns[f"probability_{label}"] = np.full(self._shape, np.nan)
            self.columns[f"probability_{label}"][r, units] = probabilities @ (model.classes_ == level)
        if self._expected:
            self.columns["prediction"][r, units] = probabilities @ model.classes_
