"""An estimand whose estimate a method states for itself."""

from dataclasses import dataclass

import numpy as np

from simstudy.survey.estimands import Columns, Estimand
from simstudy.survey.population import Population


def estimate_name(label: str) -> str:
    """Of the variable that holds it, which no study can write."""
    return f"#estimate of {label}"


@dataclass(kw_only=True)
class OwnEstimate(Estimand):
    """Its one argument holds the estimate, for every unit alike. Its true value is that of `estimand`."""

    estimand: Estimand

    kind = "own estimate"
    of_totals = False
    of_moments = False

    @classmethod
    def of(cls, label: str, estimand: Estimand) -> "OwnEstimate":
        where = None if estimand.domain_items else estimand.where
        return cls(
            [estimate_name(label)], where, {}, estimand.of_sample, stated_truth=estimand.stated_truth, estimand=estimand
        )

    @property
    def target(self) -> Estimand:
        return self.estimand

    @property
    def needs(self) -> list[str]:
        return self.estimand.needs

    def linear_in(self, items: object) -> bool:
        return True

    def check(self, population: Population) -> None:
        self.estimand.check(population)

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return columns[self.arguments[0]][:, 0]

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return np.zeros(weights.shape), {}
