"""The variance and the limits that a method's own function returns."""

from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.methods.answering import Answered, Answering, Answers
from simstudy.methods.completed import Completed
from simstudy.methods.pipeline import Pipeline
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.variance.estimators.base import Variance, VarianceEstimator


class OwnVariance(VarianceEstimator):
    """The `variance`, `lower` and `upper` that a method's `function` returns.

    Where it gives no limits, they follow from its variance.
    """

    kind = "own"
    python = True
    required: ClassVar[bool] = True

    interval: Literal["normal", "t"] = "normal"

    def check(self, method: Pipeline, estimand: Estimand, population: Population) -> None:
        if not isinstance(method.steps[0], Answering):
            raise InputError('"own" is for a method that is a function', 'Write function = "mine.py:f", or use "auto".')

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        answers = _answers(completed, estimand)
        no_variance = ~answers.given["variance"]
        neither = no_variance & ~answers.given["lower"]
        variance = Variance(answers.values["variance"], no_variance=no_variance, no_interval=neither)
        if self.required and neither.any():
            reason = completed.sample.reasons.code("the function returned neither a variance nor limits")
            return replace(variance, failure=neither * reason)
        return variance

    def limits(
        self, completed: Completed, estimand: Estimand, estimate: np.ndarray, variance: Variance, level: float
    ) -> np.ndarray:
        answers = _answers(completed, estimand)
        from_variance = super().limits(completed, estimand, estimate, variance, level)
        return np.where(answers.given["lower"], [answers.values["lower"], answers.values["upper"]], from_variance)


class OwnVarianceIfAny(OwnVariance):
    """For a function whose study names no variance estimator."""

    kind = "own if any"
    required = False


def _answers(completed: Completed, estimand: Estimand) -> Answers:
    state = completed.state(estimand)
    assert isinstance(state, Answered)
    return state.answers[estimand.arguments[0]]
