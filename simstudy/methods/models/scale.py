"""The step between an item and the scale of its model. On the log scale, a zero is kept and is left out of the fit."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from simstudy.errors import InputError
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

Scale = Literal["original", "log"]


@dataclass
class ScaledItem:
    y: np.ndarray  # 0 where the item has no value on this scale
    covered: np.ndarray | None = None  # the units that the model is for, where they are not all


def check_scale(scale: Scale, population: Population, item: str) -> None:
    if scale == "log" and (wrong := (population.numeric(item) < 0).sum()):
        raise InputError(f'"{item}" is negative for {wrong} units, so it has no logarithm', place="scale")


def on_scale(scale: Scale, sample: Sample, item: str) -> ScaledItem:
    y = sample.zero_filled(item)
    if scale == "original":
        return ScaledItem(y)

    def logged() -> ScaledItem:
        positive = y > 0
        return ScaledItem(np.log(np.where(positive, y, 1.0)), covered=positive | ~sample.response[item])

    return sample.shared(("log", item), logged)


def half_variance(fit: LinearFit, recipients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What normal errors add to a prediction before it is exponentiated, and a failure code."""
    degrees, failure = fit.degrees_of_freedom(recipients)
    return fit.error_variances(degrees) / 2, failure
