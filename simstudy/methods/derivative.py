"""An estimate's derivative, as one reverse pass takes it back through the steps (Demnati and Rao, 2004)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from simstudy.methods.models.equations import Equations, Score
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Stage


@dataclass(frozen=True)
class Form:
    """What the pass allows for."""

    refits_response: bool = True
    corrected: bool = True  # for leverage, and for the fitting of a score that classes or donors follow
    refits_imputation: bool = True  # or else the imputed values are taken as given
    clusters: Stage | None = field(default=None, compare=False)  # the sampling units, where they are not elements

    def residuals(self, residuals: np.ndarray, fit: Equations | None) -> np.ndarray:
        """Each of about the size of its own error."""
        return residuals * fit.correction if self.corrected and fit else residuals

    def raised(self, coefficients: np.ndarray, fit: Equations | None, weights: np.ndarray | None = None) -> np.ndarray:
        """Those of a fit's residuals, so that each sampling unit's weighted sum varies as that of its errors does."""
        if not (self.corrected and fit and self.clusters):
            return self.residuals(coefficients, fit)
        if weights is None:
            return coefficients + fit.curvature * fit.cluster_gains(coefficients, self.clusters)
        return self.raised(coefficients * weights, fit) / np.where(weights, weights, 1)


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
    fitted_on: tuple[str, ...] = ()  # the imputed variables among the terms of the fit that gave the residuals
    for_dropped: np.ndarray | None = None  # coefficients of the like errors of units that a later step drops
    fit: Equations | None = None  # that left the residuals
    rates_of: np.ndarray | None = None  # who responded, where the coefficients are only the roots of their rates
    # Later stages' errors, with its coefficients beside each.
    across: list[tuple["ErrorTerm", np.ndarray]] = field(default_factory=list)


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
    by_true_value: dict[str, np.ndarray] = field(default_factory=dict)  # their part in later steps' errors
    by_target: dict[str, np.ndarray] = field(default_factory=dict)  # of the estimand behind a written estimate
    stages: list[ResponseStage] = field(default_factory=lambda: [ResponseStage()])  # the latest first
    adjusted_later: list[tuple[np.ndarray, tuple[str, ...]]] = field(default_factory=list)  # chances, and `fitted_on`
    classes: list[Any] = field(default_factory=list)  # the Groupings within which the steps work

    def add_terms(self, terms: np.ndarray, sample: Sample, by_counts: bool) -> None:
        """What a fit on `sample` adds to each unit's weight times the derivative by it."""
        if by_counts:
            self.by_count = self.by_count + terms
        else:
            self.by_weight = self.by_weight + terms * sample.inverse_weights

    def add_through_score(self, score: Score, sample: Sample, by_mean: np.ndarray, values: np.ndarray) -> None:
        """For means of the respondents' `values` among units of like predictions, which move when the prediction does.

        `by_mean` is what a unit takes from its mean, less what it gives to those of others.
        """
        coefficients = score.equations.curvature * score.equations.by_score(by_mean * score.slope_of(values))
        self.add_terms(self.form.raised(coefficients, score.equations) * score.residuals, sample, score.by_counts)
        residuals = self.form.residuals(score.residuals, score.equations)
        self.add_error(ErrorTerm(sample, coefficients, residuals, np.ones(residuals.shape, bool)))

    def add_by_covariate(self, name: str, slopes: np.ndarray) -> None:
        self.by_covariate[name] = self.by_covariate.get(name, 0.0) + slopes

    def add_by_true_value(self, name: str, slopes: np.ndarray) -> None:
        self.by_true_value[name] = self.by_true_value.get(name, 0.0) + slopes

    def _separate(self, item: str, responded: np.ndarray) -> None:
        """A later fit's residual holds the error of an imputed term, which `by_true_value` counts already.

        So it is taken as known only for the item's respondents, unless that would leave none.
        """
        for error in (error for stage in self.stages for error in stage.errors if item in error.fitted_on):
            known = error.known & responded
            error.known = np.where((known & error.sample.present).any(axis=1, keepdims=True), known, error.known)
            error.residuals = error.residuals * error.known

    def add_item_error(self, item: str, error: ErrorTerm, own: np.ndarray) -> np.ndarray:
        """`error` is what a residual does through the fit, and `own` its coefficient in the unit's own value.

        A later step may raise a unit's weight c times, to make up for those that it drops. That step's errors are
        those of the imputed values. So the unit's own error counts once, and c − 1 more times for the dropped units,
        as independent errors. Returns the coefficients on the scale of `own`.
        """
        self._separate(item, error.known)
        chance = math.prod(chance for chance, fitted_on in self.adjusted_later if item not in fitted_on)
        through_fit, error.coefficients = error.coefficients, error.coefficients + own * chance
        if isinstance(chance, np.ndarray):
            error.for_dropped = own * np.sqrt(chance * (1 - chance))
        for stage in self.stages[:-1]:
            sizes = np.abs(through_fit)
            for later in stage.errors:
                counts = (later.predictions is not None) | error.known
                # The kept respondents stand for those dropped in between, as far as these gave the item.
                kept = (sizes * later.sample.present / stage.chance).sum(axis=1, keepdims=True)
                share = sizes.sum(axis=1, keepdims=True) / np.where(kept, kept, np.inf)
                error.across.append((later, through_fit * share + own * counts * stage.chance))
        self.add_error(error)
        return error.coefficients / chance

    def add_error(self, error: ErrorTerm) -> None:
        self.stages[-1].errors.append(error)

    def add_stage(self, error: ErrorTerm, chance: np.ndarray) -> None:
        """Of a weighting step that has dropped units. To the later stages it is one more phase of sampling."""
        later = [stage for stage in self.stages if stage.errors]
        for stage in later:
            stage.chance = stage.chance * chance if isinstance(stage.chance, np.ndarray) else chance
        self.stages = [*later, ResponseStage([error]), ResponseStage()]
