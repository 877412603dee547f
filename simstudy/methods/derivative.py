"""An estimate's derivative, as one reverse pass takes it back through the steps (Demnati and Rao, 2004)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from simstudy.survey.sample import Sample

MAX_HAT = 0.75


class HasHatValues:
    hat_values: Any  # each unit's share in its own fitted value

    @cached_property
    def correction(self) -> np.ndarray:
        """A fit passes too near its own respondents. Dividing by √(1 − hat) undoes that (MacKinnon and White, 1985)."""
        return 1 / np.sqrt(1 - np.clip(self.hat_values, 0, MAX_HAT))


@dataclass(frozen=True)
class Form:
    """What the pass allows for."""

    refits_response: bool = True
    corrected: bool = True
    refits_imputation: bool = True  # or else the imputed values are taken as given

    def residuals(self, residuals: np.ndarray, fit: HasHatValues) -> np.ndarray:
        return residuals * fit.correction if self.corrected else residuals


@dataclass
class ErrorTerm:
    """Nonresponse changes a unit's term by a sum of these: a coefficient times a residual, which may not be `known`."""

    sample: Sample  # that reached the step
    coefficients: np.ndarray
    residuals: np.ndarray  # 0 where they are not known
    known: np.ndarray
    variances: np.ndarray | float = 1.0  # up to a constant
    odds: np.ndarray | None = None  # of nonresponse, where the method has a model for them
    predictions: np.ndarray | None = None  # of the item


@dataclass
class ResponseStage:
    """The errors of one stage of nonresponse, which may go together within a unit."""

    errors: list[ErrorTerm] = field(default_factory=list)
    chance: np.ndarray | float = 1.0  # of passing the stages before it


class ImputedArgument(NamedTuple):
    """An item, or a function of one, with the estimand's derivative by each unit's value of it."""

    item: str
    fit: Any  # a LinearFit or a DonorFit
    slopes: np.ndarray


@dataclass
class Derivative:
    """By one state. Arrays are (replicates, units).

    A unit's count is how often it is in the sample: 1, or what resampling makes it. Its weight is in proportion to
    that count, and an unweighted fit or a bound on the weights depends on the count itself as well.
    """

    form: Form
    by_weight: np.ndarray
    arguments: list[ImputedArgument]
    cells: Callable[[], Any]  # the finest Grouping of like units
    by_count: np.ndarray | float = 0.0  # times the count, at a fixed weight
    by_covariate: dict[str, np.ndarray] = field(default_factory=dict)  # by imputed values that later steps read
    by_true_value: dict[str, np.ndarray] = field(default_factory=dict)  # the part that is set against known totals
    stages: list[ResponseStage] = field(default_factory=lambda: [ResponseStage()])  # the latest first
    classes: list[Any] = field(default_factory=list)  # the Groupings within which the steps work

    def add_terms(self, terms: np.ndarray, sample: Sample, by_counts: bool) -> None:
        """What a fit on `sample` adds to each unit's weight times the derivative by it."""
        if by_counts:
            self.by_count = self.by_count + terms
        else:
            self.by_weight = self.by_weight + terms * sample.inverse_weights

    def add_by_covariate(self, name: str, slopes: np.ndarray) -> None:
        self.by_covariate[name] = self.by_covariate.get(name, 0.0) + slopes

    def add_error(self, error: ErrorTerm) -> None:
        self.stages[-1].errors.append(error)

    def add_stage(self, error: ErrorTerm, chance: np.ndarray) -> None:
        """Of a weighting step that has dropped units. To the later stages it is one more phase of sampling."""
        later = [stage for stage in self.stages if stage.errors]
        for stage in later:
            stage.chance = stage.chance * chance if isinstance(stage.chance, np.ndarray) else chance
        self.stages = [*later, ResponseStage([error]), ResponseStage()]
