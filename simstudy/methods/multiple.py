"""Multiple imputation: Rubin (1987)."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from simstudy.kernels.sampling import spread
from simstudy.methods.base import Completed, Method, first_failure
from simstudy.methods.linear_fit import LinearFit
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
    sample: Sample, name: str, fit: LinearFit, recipients: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The change in the fitted values under a draw of β, a drawn error for each unit, and a failure code.

    σ² is the residual sum of squares over a χ², and β moves by the fit of simulated errors. With equal
    weights that is the normal linear model's posterior under a flat prior (Rubin, 1987, section 5.3).
    With unequal ones, β gets the variance that the weighted fit has under the model.
    """
    degrees, failure = fit.degrees_of_freedom(recipients)
    squares = fit.grouping.totals((fit.weights != 0) * fit.residuals**2 / fit.variances)
    sigma = spread(np.sqrt(squares / sample.stream(f"{name}:sigma").chisquare(degrees)), fit.grouping.codes)
    errors = sigma * np.sqrt(fit.variances) * sample.stream(f"{name}:errors").standard_normal(fit.y.shape)
    return fit.grouping.project(fit.x, fit.weights, fit.weights * errors)[0], errors, failure
