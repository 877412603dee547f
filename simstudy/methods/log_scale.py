"""Models for the logarithm of an item. Respondents with a zero keep it, and are left out of the fits."""

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.sampling import spread
from simstudy.methods.linear_fit import LinearFit
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


def check_logarithm(population: Population, item: str) -> None:
    if wrong := (population.numeric(item) < 0).sum():
        raise InputError(f'"{item}" is negative for {wrong} units, so it has no logarithm', place="scale")


def modelled_units(sample: Sample, item: str, logged: bool) -> tuple[np.ndarray, np.ndarray]:
    """The item on the model's scale, 0 where it has no value there, and the units that the model covers."""
    y = sample.zero_filled(item)
    if not logged:
        return y, np.ones(y.shape, bool)
    return sample.shared(("log", item), lambda: (np.log(np.where(y > 0, y, 1.0)), (y > 0) | ~sample.response[item]))


def half_variance(fit: LinearFit, recipients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What normal errors add to a prediction before it is exponentiated, and a failure code."""
    degrees, failure = fit.degrees_of_freedom(recipients)
    square = fit.grouping.ratio(fit.weights * fit.residuals**2, fit.weights * fit.variances)
    return fit.variances * square * spread(1 + fit.x.shape[1] / degrees, fit.grouping.codes) / 2, failure
