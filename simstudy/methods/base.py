"""What every method takes and returns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.language.options import Options
from simstudy.methods.properties import Properties
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.replicate_weights import Sets
from simstudy.survey.sample import Sample

Facts = dict[str, np.ndarray]  # diagnostics, one value a replicate


def first_failure(*codes: Any) -> np.ndarray:
    """For each replicate, the first of these failure codes that is not 0."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        if np.count_nonzero(code):
            result = np.where(code, code, result)
    return result


@dataclass
class Imputed:
    """One item after imputation, (replicates, units)."""

    values: np.ndarray
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)
    fit: Any = None  # the method's own record, for the variance estimators that suit it
    adjusted: np.ndarray | None = None  # pseudo-values that stand in for `values` in estimates
    noise_variance: np.ndarray | None = None  # the variance of each value over random imputation
    averaged: bool = False  # the values are means over donors, so a function of the item needs its own
    second_moments: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # of noise that is left out


@dataclass
class Reweighting:
    """Factors on the design weights, 0 for nonrespondents."""

    factors: np.ndarray
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)
    regression: Any = None  # the ImplicitRegression of an adjustment
    population_totals: np.ndarray | None = None  # of its terms, where those are its targets


class Method(Options):
    """A method imputes each item that an estimand needs, or weights the respondents.

    Its fields are its keys in the study file, and `kind` is its name there.
    """

    @property
    def properties(self) -> Properties:
        raise NotImplementedError

    def for_estimands(self, estimands: Iterable[Estimand]) -> "Method":
        """With the defaults that depend on them."""
        return self

    def within(self, population: Population) -> "Method":
        """For the units of one scope."""
        return self

    def as_step(self) -> "Method":
        """The method as one item's step of chained equations, where it draws as it does for several imputations."""
        return self

    def check_setting(self, population: Population, sample_size: int) -> None:
        """Refuse, before any work, settings that have no meaning in this population or at this size."""

    def check(self, population: Population, item: str) -> None:
        """Refuse settings that have no meaning for this item."""

    def check_estimand(self, estimand: Estimand, items: list[str]) -> None:
        """Refuse an estimand that the method cannot serve. `items` are its variables that go missing."""

    def view(self, sample: Sample) -> Sample:
        """The sample that the method works on."""
        return sample

    def impute(self, sample: Sample, item: str, label: str) -> Imputed:
        raise NotImplementedError

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        """Methods that impute items together override this instead of `impute`."""
        return {item: self.impute(sample, item, label) for item in items}

    def for_item(self, population: Population, item: str) -> "Method":
        """The method that imputes this item."""
        return self

    def predictors(self, item: str) -> set[str] | None:
        """The variables that the item is imputed from. None stands for all, or for not known."""
        return None

    def imputed_apart(self, sample: Sample, item: str, other: str, items: list[str]) -> np.ndarray:
        """The units whose item is imputed without regard to the other variable, when all the `items` are imputed."""
        predictors = self.predictors(item)
        return sample.recipients(item) & (predictors is not None and other not in predictors)

    def reweight(self, sample: Sample, variables: list[str]) -> Reweighting | None:
        """Methods that do not impute may weight the units that have all of an estimand's variables."""
        return None

    def adjust(self, sample: Sample, estimand: Estimand, weights: np.ndarray, estimates: np.ndarray) -> np.ndarray:
        """A correction made at the estimation stage."""
        return estimates

    def expected(self) -> "Method":
        """The method without its noise; the method itself if it has none, or cannot leave it out."""
        return self

    def resample(
        self, sample: Sample, replicate: int, sets: Iterable[Sets], estimands: Sequence[Estimand]
    ) -> np.ndarray | None:
        """A quick way to one sample's estimates under each set of weights, where there is one."""
        return None

    def takes_weights(self, sample: Sample, replicate: int, variables: Sequence[str]) -> bool:
        """False for code that ignores them, and gets repeated rows under resampling."""
        return True

    def under_replicate_weights(self, sample: Sample, replicate: int, variables: Sequence[str]) -> "Method":
        return self

    def in_papers_setting(self, sample: Sample, item: str) -> bool:
        """Whether Haziza and Rao (2006) derive their (36) for it: a response model, and a variance among the terms."""
        return False
