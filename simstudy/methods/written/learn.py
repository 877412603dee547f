"""`m = fit(y ~ x, learner='forest')`: every unit's fitted value under a tree or a forest."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from simstudy.language.with_gaps import without_gaps
from simstudy.methods.models.trees import TreeOptions, Trees
from simstudy.methods.written.estimating import ModelTerms
from simstudy.methods.written.fit import Fit
from simstudy.methods.written.operations import Frame, Slopes
from simstudy.survey.population import Population


@dataclass
class Learn(Fit):
    """It has no derivative, so its variance is resampled. The nonresponse variance takes its values as given."""

    learner: str
    options: TreeOptions
    folds: int

    def jumps_in(self, moving: Collection[str]) -> bool:
        return True

    def check(self, population: Population) -> None:
        self.options.check_trees(self.formula, self.learner == "forest")

    def compute(self, frame: Frame) -> np.ndarray:
        terms, weights = ModelTerms.of(self.formula, frame), self.weights_in(frame, frame.values)
        y = without_gaps(frame.full(frame.values[self.outcome]))
        unusable = ~(np.isfinite(weights * y) & (weights >= 0)).all(axis=1)
        frame.fail(unusable, "a weight of its fit is negative, missing or infinite, or an outcome is infinite")
        frame.fail(~weights.any(axis=1), "no unit has the variables of its fit")
        weights, growth = (
            np.where(unusable[:, None], 0.0, weights),
            self.options.growth(len(self.formula.terms), 0, self.learner == "forest"),
        )
        trees = Trees.of(self.options, growth, terms.sample, self.formula, y, weights, f"trees:{frame.text}")
        return terms.with_gaps(trees.fitted(frame.sample.sampled, self.folds))

    def pull_back(self, frame: Frame, by_output: np.ndarray, slopes: Slopes) -> None:  # type: ignore[override]
        return None
