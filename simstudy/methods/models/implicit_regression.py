"""The regression that an adjustment of the weights amounts to, which its linearisation needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.methods.models.grouping import Grouping


@dataclass
class ImplicitRegression:
    """A variable y of the respondents is predicted by scale × x'(Σ weights x x')⁻¹ Σ influence y x, within classes."""

    x: np.ndarray
    grouping: Grouping
    weights: np.ndarray
    influence: np.ndarray  # 0 for nonrespondents
    scale: np.ndarray | float = 1.0
    of_residuals: "ImplicitRegression | None" = None  # a further one, of what this one leaves

    def prediction(self, values: np.ndarray) -> np.ndarray:
        predicted = self.scale * self.grouping.project(self.x, self.weights, self.influence * values).values
        return predicted + self.of_residuals.prediction(values - predicted) if self.of_residuals else predicted

    @cached_property
    def hat_values(self) -> np.ndarray:
        return self.grouping.hat_values(self.x, self.influence * self.scale)


@dataclass
class ResponseEquations:
    """The probabilities solve Σ w terms (a − p) = 0 within each class."""

    odds: np.ndarray  # of every unit
    terms: np.ndarray
    grouping: Grouping

    def regression(
        self, weights: np.ndarray, influence: np.ndarray, relative: np.ndarray | float = 1.0
    ) -> ImplicitRegression:
        """For an estimate whose derivative by a respondent's log odds is `influence` times its value.

        It predicts p u'b, where b is the regression on the terms u in Haziza and Rao (2006), (38).
        The equations' own weights are `relative` times the design `weights`.
        """
        p = 1 / (1 + self.odds)
        return ImplicitRegression(
            self.terms, self.grouping, weights * relative * p * (1 - p), influence, scale=p * relative
        )
