"""Response mechanisms: each gives every population unit its probability of answering an item."""

from collections import ChainMap
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from numpy.random import Generator
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.kernels.logistic import at_mean_rate
from simstudy.language.expressions import Statistics
from simstudy.language.functions import logistic, normal_cdf
from simstudy.language.options import Options, RequiredExpression, at
from simstudy.survey.population import Population
from simstudy.survey.stages import Draw


def _solve_for_rate(probability: Callable[[np.ndarray], np.ndarray], rate: float, population: Population) -> np.ndarray:
    """The parameter whose population mean is `rate`: bracket it, then use Ridders' method."""

    def gap(parameter: np.ndarray) -> np.ndarray:
        return population.average(probability(parameter)) - rate

    copies = population.shape[0]
    near, far = np.zeros((copies, 1)), np.full((copies, 1), np.nan)
    at_near = gap(near)
    for trial in (sign * 10.0**power for power in range(-12, 19, 2) for sign in (1, -1)):
        far[np.isnan(far) & ((gap(near + trial) > 0) != (at_near > 0))] = trial
        if not np.isnan(far).any():
            break
    at_far = gap(far)
    for _ in range(64):
        if not (np.minimum(np.abs(at_near), np.abs(at_far)) > 1e-14).any():
            break
        middle = (near + far) / 2
        at_middle = gap(middle)
        with np.errstate(all="ignore"):
            step = np.sign(at_near - at_far) * at_middle / np.sqrt(at_middle**2 - at_near * at_far)
        guess = middle + (middle - near) * np.nan_to_num(step)
        for point, value in [(middle, at_middle), (guess, gap(guess))]:
            crossed, inside = (value > 0) != (at_near > 0), (point - near) * (point - far) < 0
            far, at_far = np.where(inside & crossed, [point, value], [far, at_far])
            near, at_near = np.where(inside & ~crossed, [point, value], [near, at_near])
    parameter = np.where(np.abs(at_near) < np.abs(at_far), near, far)
    if not np.all(np.abs(gap(parameter)) < 1e-7):
        raise InputError(f"this mechanism cannot reach a mean response probability of {rate}", place="rate")
    return parameter


class Mechanism(Options):
    def probabilities(self, population: Population) -> np.ndarray:
        raise NotImplementedError

    def _at_rate(
        self, probability: Callable[[np.ndarray], np.ndarray], rate: float, population: Population
    ) -> np.ndarray:
        """Independent samples keep the parameter that their reference was solved for."""
        return probability(
            population.reference.shared(self.key, lambda: _solve_for_rate(probability, rate, population))
        )

    def variables(self) -> dict[str, int]:
        """What it records about each sampled unit, with the highest values."""
        return {}

    def respond(
        self, population: Population, item: str, draw: Draw, streams: Callable[[str], Generator]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Who responds in a block of samples, and the values of `variables`."""
        probabilities = population.response_probabilities[item].ravel().take(draw.units)
        return streams(f"response:{item}").random(draw.units.shape) < probabilities, {}


class Uniform(Mechanism):
    """Every unit has the same probability."""

    kind = "uniform"

    rate: float = Field(gt=0, le=1)

    def probabilities(self, population: Population) -> np.ndarray:
        return np.full(population.shape, self.rate)


class Logistic(Mechanism):
    """p = logistic(intercept + score). The intercept is solved for `rate`, and is 0 without one."""

    kind = "logistic"

    score: RequiredExpression
    rate: float | None = Field(default=None, gt=0, le=1)

    def link(self, predictor: np.ndarray) -> Any:
        return logistic(predictor)

    def probabilities(self, population: Population) -> np.ndarray:
        with at("score"):
            score = population.values(self.score)
        if self.rate is None:
            return self.link(score)
        if self.rate == 1:
            return np.ones(population.shape)
        if (
            self.kind == "logistic"
            and population.shape[0] > 1
            and population.inside is None
            and not population.independent_samples
        ):
            intercepts, probabilities = at_mean_rate(score, self.rate)
            if np.isfinite(intercepts).all():
                return probabilities
        return self._at_rate(lambda intercept: self.link(intercept + score), self.rate, population)


class Probit(Logistic):
    """p = Φ(intercept + score)."""

    kind = "probit"

    def link(self, predictor: np.ndarray) -> Any:
        return normal_cdf(predictor)


class FreeForm(Mechanism):
    """Any expression. With `rate`, the name in `solve_for` is a parameter that is solved for it."""

    probability: RequiredExpression
    rate: float | None = Field(default=None, gt=0, lt=1)
    solve_for: str | None = None

    def probabilities(self, population: Population) -> np.ndarray:
        name = self.solve_for
        if (self.rate is None) != (name is None):
            hint = 'For example: probability = "exp(-k * x)", solve_for = "k", rate = 0.7.'
            raise InputError("with a free-form probability, rate and solve_for go together", hint, "rate")
        if name is not None and (name in population.columns or name not in self.probability.variables):
            raise InputError(f'"{name}" must be in the probability, and not be a variable', place="solve_for")

        def given(parameter: np.ndarray) -> np.ndarray:
            with at("probability"):
                columns = ChainMap({str(name): parameter}, population.columns)
                # Those of the last trial on the reference are those at the solution.
                statistics: Statistics = population.reference.shared(("statistics", self.key), dict)
                if not population.independent_samples:
                    statistics.clear()
                values = self.probability.evaluate(columns, population.shape, None, statistics, population.inside)
                if values.dtype.kind != "f":
                    raise InputError("gives text where numbers are needed")
                return values

        if self.rate is None:
            with at("probability"):
                values = population.values(self.probability)
        else:
            with np.errstate(all="ignore"):
                values = self._at_rate(given, self.rate, population)
        if wrong := ((values < 0) | (values > 1)).sum():
            raise InputError(f"lies outside 0 to 1 for {wrong} units", place="probability")
        return np.ascontiguousarray(values)


class Subsample(Mechanism):
    """A second phase: `size` of the sampled units, by simple random or by systematic sampling in random order."""

    kind = "subsample"

    size: int = Field(ge=1)
    proportional_to: str | None = None

    def measure(self, population: Population) -> np.ndarray:
        if self.proportional_to is None:
            return np.ones(population.shape)
        with at("proportional_to"):
            measure = population.numeric(self.proportional_to)
            if wrong := (measure <= 0).sum():
                raise InputError(f'"{self.proportional_to}" is zero or negative for {wrong} units')
        return measure

    def draw(self, measure: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
        """Who is drawn in each sample, and with what probability. Units whose `measure` is 0 are not eligible."""
        probabilities = 1.0 * (measure > 0)
        certain = np.zeros(measure.shape, bool)
        more_than_size = (probabilities.sum(axis=1) > self.size)[:, None]
        while more_than_size.any():
            rest = measure * ~certain
            left = self.size - certain.sum(axis=1, keepdims=True)
            shared = np.where(certain, 1.0, left * rest / np.maximum(rest.sum(axis=1, keepdims=True), 1e-300))
            probabilities = np.where(more_than_size, shared, probabilities)
            if not (probabilities > 1).any():
                break
            certain |= probabilities >= 1
        uniforms = rng.random((len(measure), measure.shape[1] + 1))
        order = uniforms[:, 1:].argsort(axis=1)
        passed = np.take_along_axis(probabilities, order, 1).cumsum(axis=1) + uniforms[:, :1]
        chosen = np.empty(measure.shape, bool)
        np.put_along_axis(chosen, order, np.diff(np.floor(passed), axis=1, prepend=0) > 0, 1)
        return chosen | (probabilities == 1), probabilities


class Patterns(Options):
    """Joint response to several items. A pattern has one letter an item: r if observed, m if missing."""

    items: list[str] = Field(min_length=2)
    probabilities: dict[str, Annotated[float, Field(ge=0, le=1)]]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(set(self.items)) < len(self.items):
            raise InputError("an item is listed twice", place="items")
        for pattern in self.probabilities:
            if len(pattern) != len(self.items) or set(pattern) - set("rm"):
                raise InputError(f'"{pattern}" needs one letter, r or m, for each item', place="probabilities")
        if abs((total := sum(self.probabilities.values())) - 1) > 1e-8:
            raise InputError(f"must add up to 1, not {total:g}", place="probabilities")
        return self

    def rates(self) -> dict[str, float]:
        shares = self.probabilities.items()
        return {item: sum(p for pattern, p in shares if pattern[k] == "r") for k, item in enumerate(self.items)}

    def respond(self, uniforms: np.ndarray) -> dict[str, np.ndarray]:
        drawn = np.searchsorted(np.cumsum(list(self.probabilities.values()))[:-1], uniforms, "right")
        observed = np.array([list(pattern) for pattern in self.probabilities]) == "r"
        return {item: observed[drawn, k] for k, item in enumerate(self.items)}
