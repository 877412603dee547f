"""The step that makes imputation proper: a draw of the model's parameters (Rubin, 1987)."""

from dataclasses import dataclass

import numpy as np

from simstudy.kernels.sampling import spread
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.sample import Sample


@dataclass
class ParameterDraw:
    change: np.ndarray  # in each fitted value, under the drawn β
    errors: np.ndarray  # a normal error for each unit, under the drawn σ
    failure: np.ndarray


def posterior_draw(sample: Sample, stream: str, fit: LinearFit, recipients: np.ndarray) -> ParameterDraw:
    """σ² is the residual sum of squares over a χ², and β moves by the fit of simulated errors.

    With equal weights that is the normal linear model's posterior under a flat prior (Rubin, 1987,
    section 5.3). With unequal ones, β gets the variance that the weighted fit has under the model.
    """
    degrees, failure = fit.degrees_of_freedom(recipients)
    squares = fit.grouping.totals((fit.weights != 0) * fit.residuals**2 / fit.variances)
    sigma = np.sqrt(squares / sample.stream(f"{stream}:sigma").chisquare(degrees))
    standard = sample.stream(f"{stream}:errors").standard_normal(fit.y.shape)
    errors = spread(sigma, fit.grouping.codes) * np.sqrt(fit.variances) * standard
    change = fit.grouping.project(fit.x, fit.weights, fit.weights * errors).values
    return ParameterDraw(change, errors, failure)


def bayesian_bootstrap(sample: Sample, stream: str, donor_weights: np.ndarray) -> np.ndarray:
    """The donors' weights, scaled by a draw from the posterior of their distribution (Rubin, 1981)."""
    return donor_weights * sample.stream(f"{stream}:prior").standard_exponential(donor_weights.shape)
