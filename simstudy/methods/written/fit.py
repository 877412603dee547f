"""`m = fit(y ~ x)`: every unit's fitted value under a linear, logistic or Poisson model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simstudy.kernels.logistic import fit_odds
from simstudy.language.functions import logistic
from simstudy.language.with_gaps import times
from simstudy.methods.models.equations import Equations
from simstudy.methods.models.grouping import one_class
from simstudy.methods.written.estimating import Estimating, ModelTerms, Root, has_variables
from simstudy.methods.written.operations import Frame, Slopes, Terms, Values, refuse_gaps
from simstudy.methods.written.solve import find_root

# Each family's mean, as an expression of the predictor.
MEANS = {"gaussian": "{}", "binomial": "logistic({})", "poisson": "exp({})"}
UNDETERMINED = "the units in its fit do not determine every fitted value"
FAR = 36.0  # a predictor at which a probability rounds to 0 or 1


@dataclass
class Fit(Estimating):
    """It solves Σ weights x (outcome − mean) = 0 over the units that have the outcome and the terms."""

    outcome: str
    family: str

    def weights_in(self, frame: Frame, values: Values) -> np.ndarray:
        outcome = values[self.outcome]
        weights, known = super().weights_in(frame, values), has_variables(self.formula, values)
        if known is True and not np.isnan(outcome.sum()):
            return weights
        return times(weights, (outcome == outcome) & known)

    def residuals(self, root: Root, values: Values) -> np.ndarray:
        return values[self.outcome] - self._mean(root)

    def gaps(self, values: Values) -> np.ndarray | bool:
        known = has_variables(self.formula, values)
        refuse_gaps(values[self.weights], 1.0 * (known & ~np.isnan(values[self.outcome])), "the weights of its fit")
        return np.logical_not(known)

    def compute(self, frame: Frame) -> np.ndarray:
        terms, weights = ModelTerms.of(self.formula, frame), self.weights_in(frame, frame.values)
        y = frame.full(frame.values[self.outcome])
        weighted_y = times(weights, y)
        finite = np.isfinite(weighted_y.sum(axis=1))
        frame.fail(~finite, "a weight or an outcome of its fit is missing or infinite")
        frame.fail(~weights.any(axis=1), "no unit has the variables of its fit")
        if not finite.all():
            weights, weighted_y = (np.where(finite[:, None], own, 0.0) for own in (weights, weighted_y))
        single = one_class(frame.sample)
        if self.family == "gaussian":
            fitted, failure = single.project(terms.matrix, weights, weighted_y, frame.sample.present)
            frame.fail(failure != 0, UNDETERMINED)
            frame.records[self.output] = Root(terms, None, fitted, Equations(terms.matrix, single, weights))
            return terms.with_gaps(fitted)
        used, success = weights != 0, y == 1
        if self.family == "binomial" and not (used > (success | (y == 0))).any():
            root = frame.records[self.output] = _of_two_outcomes(frame, terms, success, weights)
            return terms.with_gaps(self._mean(root))
        outside = used & ((y < 0) | (y > 1) if self.family == "binomial" else y < 0)
        frame.fail(outside.any(axis=1), f"an outcome lies outside the range of the {self.family} family")
        if self.family == "poisson":
            level = np.log(np.maximum(weighted_y.sum(axis=1) / weights.sum(axis=1), 1e-300))[:, None]
            root = find_root(self, frame, terms, None, single.project(terms.matrix, weights, weights * level).values)
        else:
            root = find_root(self, frame, terms, None, np.zeros(weights.shape))
        frame.records[self.output] = root
        return terms.with_gaps(self._mean(root))

    def _mean(self, root: Root) -> np.ndarray:
        if isinstance(root, _LogisticRoot):
            return root.probabilities
        if self.family == "gaussian":
            return root.predictor
        return logistic(root.predictor) if self.family == "binomial" else np.exp(root.predictor)

    def pull_back(self, frame: Frame, by_output: np.ndarray, slopes: Slopes) -> Terms:
        if self.family != "gaussian":
            mean = self._mean(frame.records[self.output])
            by_output = by_output * (mean * (1 - mean) if self.family == "binomial" else mean)
        return self.through_equations(frame, by_output, slopes, slopes.form.corrected and self.family != "binomial")


class _LogisticRoot(Root):
    """What only the pass back needs is made when it asks."""

    def __init__(self, terms: ModelTerms, odds: np.ndarray, weights: np.ndarray) -> None:
        self.terms, self.against, self._odds, self._weights = terms, None, odds, weights
        self.probabilities = 1 / (1 + odds)

    @cached_property
    def predictor(self) -> np.ndarray:  # type: ignore[override]
        return np.clip(-np.log(self._odds), -FAR, FAR)

    @cached_property
    def equations(self) -> Equations:  # type: ignore[override]
        curvature = self._weights * self.probabilities * (1 - self.probabilities)
        return Equations(self.terms.matrix, one_class(self.terms.sample), curvature)


def _of_two_outcomes(frame: Frame, terms: ModelTerms, success: np.ndarray, weights: np.ndarray) -> Root:
    """By the kernel of the built-in response models, which lets a category be all of one outcome."""
    x, single, used = terms.matrix, one_class(frame.sample), weights != 0
    odds, failure = fit_odds(x, success, weights)
    frame.fail(failure != 0, "its logistic model did not converge (separation), or no outcome is 1")
    if (others := frame.sample.present > used).any():
        # The kernel gives odds for the units in the fit. The others' follow from theirs.
        predictor = np.clip(-np.log(odds), -FAR, FAR)
        unsettled, everyone = 1.0 * (used & (np.abs(predictor) < FAR)), 1.0 * used
        rough, undetermined = single.project(x, everyone, everyone * predictor, others)
        frame.fail(undetermined != 0, UNDETERMINED)
        exact = single.project(x, unsettled, unsettled * predictor).values
        settled = (unsettled != everyone).any(axis=1, keepdims=True) & (np.abs(rough) > FAR / 2)
        odds = np.where(used, odds, np.exp(-np.where(settled, np.sign(rough) * 2 * FAR, exact)))
    return _LogisticRoot(terms, odds, weights)
