"""The step that makes imputation proper: a draw of the model's parameters (Rubin, 1987)."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from simstudy.kernels.deviates import normals
from simstudy.kernels.sampling import group_sums, spread
from simstudy.methods.base import first_failure
from simstudy.methods.models.donors import choose_donors
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.sample import Sample

LEFT_OUT_WEIGHT = 1e-6
Draws = Literal["posterior", "bootstrap", "none"]


@dataclass
class ParameterDraw:
    change: np.ndarray  # in each fitted value, under the drawn β
    errors: np.ndarray  # a normal error for each unit, under the drawn σ
    failure: np.ndarray


def draw_parameters(draws: Draws, sample: Sample, stream: str, fit: LinearFit, recipients: np.ndarray) -> ParameterDraw:
    if draws == "posterior":
        return _posterior_draw(sample, stream, fit, recipients)
    refit = fit
    if draws == "bootstrap":
        weights = redrawn_weights(draws, sample, stream, fit.weights, fit.grouping)
        # Where the draw loses a rare category, the respondents that it left out still determine that term.
        weights += LEFT_OUT_WEIGHT * fit.weights
        fitted, failure = fit.grouping.project(fit.x, weights, weights * fit.y, recipients)
        # The fit itself need not be least squares, so it moves by as much as that does.
        fitted += fit.fitted - fit.least_squares
        refit = replace(fit, weights=weights, fitted=fitted, failure=failure)
    degrees, too_few = fit.degrees_of_freedom(recipients)
    standard = normals(sample.stream(f"{stream}:errors"), fit.y.shape)
    errors = np.sqrt(refit.error_variances(degrees)) * standard
    return ParameterDraw(refit.fitted - fit.fitted, errors, first_failure(refit.failure, too_few))


def _posterior_draw(sample: Sample, stream: str, fit: LinearFit, recipients: np.ndarray) -> ParameterDraw:
    """σ² is the residual sum of squares over a χ², and β moves by the fit of simulated errors.

    With equal weights that is the normal linear model's posterior under a flat prior (Rubin, 1987,
    section 5.3). With unequal ones, β gets the variance that the weighted fit has under the model.
    """
    degrees, failure = fit.degrees_of_freedom(recipients)
    squares = fit.grouping.totals((fit.weights != 0) * fit.residuals**2 / fit.variances)
    sigma = np.sqrt(squares / sample.stream(f"{stream}:sigma").chisquare(degrees))
    standard = normals(sample.stream(f"{stream}:errors"), fit.y.shape)
    errors = spread(sigma, fit.grouping.codes) * np.sqrt(fit.variances) * standard
    change = fit.grouping.project(fit.x, fit.weights, fit.weights * errors).values
    return ParameterDraw(change, errors, failure)


def redrawn_weights(draws: Draws, sample: Sample, stream: str, weights: np.ndarray, grouping: Grouping) -> np.ndarray:
    """The respondents' weights after a draw of their distribution.

    The posterior is the Bayesian bootstrap's (Rubin, 1981). The bootstrap draws as many as there are in each class.
    """
    if draws == "none":
        return weights
    rng = sample.stream(f"{stream}:prior")
    if draws == "posterior":
        return weights * rng.standard_exponential(weights.shape)
    used = 1.0 * (weights != 0)
    return weights * group_sums(used, choose_donors(used, used > 0, grouping, rng), weights.shape[1])
