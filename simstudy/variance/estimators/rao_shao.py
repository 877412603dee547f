"""The adjusted jackknife for random imputation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.survey.estimands import Estimand
from simstudy.variance.estimators.jackknife import Jackknife
from simstudy.variance.resampling.base import recipe_for


class RaoShao(Jackknife):
    """Rao and Shao's (1992) jackknife, in which each imputed value moves by the change in its expectation.

    For a hot deck that is the change in its class's weighted mean of the respondents. The residuals that were
    drawn stay in every replicate, so nothing is added for them.
    """

    kind = "rao_shao"
    keeps_noise = True

    def offsets(self, completed: Completed, expected: Completed) -> dict[Any, np.ndarray]:
        """Each argument's drawn value less its expectation."""
        if expected is completed:
            return {}
        names = {name for estimand in expected.estimands for name in estimand.arguments}
        return {name: completed.columns[name] - expected.columns[name] for name in names}

    def left_out_noise(self, completed: Completed, estimand: Estimand) -> np.ndarray | float:
        return 0.0

    def omitted(
        self, completed: Completed, estimands: Sequence[Estimand], sets: int, wanted: np.ndarray | None = None
    ) -> list[np.ndarray]:
        """The finite-population correction also takes the share f out of the drawn residuals' variance."""
        fractions = self.design(completed.sample.draw).fractions
        omitted = super().omitted(completed, estimands, sets, wanted)
        for position, estimand in enumerate(estimands):
            if not completed.situation(estimand).noise_free:
                offsets = self.offsets(completed, recipe_for(completed, [estimand]).once(completed.sample))
                weights = completed.weights(estimand)
                _, slopes = estimand.linearise(completed.columns, weights)
                noise = weights * sum(slope * offsets[name] for name, slope in slopes.items())
                omitted[position] = omitted[position] + (fractions * noise**2).sum(axis=1)
        return omitted
