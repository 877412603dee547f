"""A paper's own variance formula."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.options import Factors, parsed_by
from simstudy.methods.base import first_failure
from simstudy.methods.completed import Completed
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.written.line import Line
from simstudy.methods.written.parsing import parse_value
from simstudy.methods.written.workspace import Workspace
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.variance.estimators.base import Variance, VarianceEstimator


def _parse(value: Any, factors: Factors) -> Line:
    return parse_value("#variance", value, factors, of_variance=True)


class WrittenVariance(VarianceEstimator):
    """An expression of the method's lines, final weights and values, as in a line.

    `design_variance(u)` is the design's estimator of the variance of the total of u under the design weights. After
    several imputations the expression's mean over them is taken.
    """

    kind = "formula"

    interval: Literal["normal", "t"] = "normal"
    value: Annotated[Line, parsed_by(_parse)] = Field(description="an expression that gives one number a sample")

    def check(self, method: Pipeline, estimand: Estimand, population: Population) -> None:
        if not method.check_after(self.value, population, estimand.variables):
            raise InputError("it must give one number a sample", "Put it inside total() or design_variance().", "value")

    def estimate(self, completed: Completed, estimand: Estimand, level: float) -> Variance:
        each = []
        for member in completed.members():
            state = member.state(estimand)
            workspace = Workspace(state, completed.method.scope, f"{member.label}:variance")
            workspace.failures = {name: failure for own in state.history() for name, failure in own.failures.items()}
            workspace.run(self.value)
            each.append(workspace.number(self.value.name))
        values, failures = zip(*each, strict=True)
        return Variance(np.mean(values, axis=0), first_failure(*failures))
