"""Multiple imputation: Rubin (1987)."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from simstudy.kernels.failures import Failure
from simstudy.methods.base import Completed, Method, first_failure
from simstudy.methods.grouping import Grouping
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample


class Repeatable(Method):
    """A method that can impute several times, drawing its parameters anew each time."""

    imputations: int = Field(default=1, ge=1, le=1000)

    @property
    def completions(self) -> int:
        return self.imputations


class Pooled(Completed):
    """The mean estimate over several completions. Its columns are those of the first."""

    def __init__(self, method: Method, label: str, sample: Sample, estimands: Sequence[Estimand]) -> None:
        self._members = [Completed(method, f"{label}:{j}", sample, estimands) for j in range(method.completions)]
        self.__dict__.update(self._members[0].__dict__)

    def members(self) -> list[Completed]:
        return self._members

    def estimate(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        values, failures = zip(*(member.estimate(estimand) for member in self._members), strict=True)
        return np.mean(values, axis=0), first_failure(*failures)


def posterior_draw(
    sample: Sample,
    label: str,
    item: str,
    x: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    variances: np.ndarray | float,
    grouping: Grouping,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change in the fitted values under a draw of β, a drawn error for each unit, and a failure code.

    σ² is the residual sum of squares over a χ², and β moves by the fit of simulated errors. With equal
    weights that is the normal linear model's posterior under a flat prior (Rubin, 1987, section 5.3).
    With unequal ones, β gets the variance that the weighted fit has under the model.
    """
    used, recipients, name = weights != 0, sample.recipients(item), f"method:{label}:{item}"
    degrees = grouping.totals(used) - x.shape[1]
    squares = grouping.totals(used * residuals**2 / variances)
    sigma = np.sqrt(squares / sample.stream(f"{name}:sigma").chisquare(np.maximum(degrees, 1)))
    scale = np.take_along_axis(sigma, grouping.codes, 1) * np.sqrt(variances)
    errors = scale * sample.stream(f"{name}:errors").standard_normal(weights.shape)
    too_few = ((degrees < 1) & (grouping.totals(recipients) > 0)).any(axis=1)
    return grouping.project(x, weights, weights * errors)[0], errors, too_few * Failure.FEW_RESPONDENTS
