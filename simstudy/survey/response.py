"""Response mechanisms: each gives every population unit its probability of answering an item."""

from collections import ChainMap
from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.language.functions import logistic, normal_cdf
from simstudy.language.options import Options, RequiredExpression, at
from simstudy.survey.population import Population


def _solve_for_rate(probability: Callable[[np.ndarray], np.ndarray], rate: float, copies: int) -> np.ndarray:
    """Probabilities at the parameter whose population mean is `rate`: bracket it, then bisect."""

    def above(parameter: np.ndarray) -> np.ndarray:
        return probability(parameter).mean(axis=1, keepdims=True) > rate

    near, far = np.zeros((copies, 1)), np.full((copies, 1), np.nan)
    at_zero = above(near)
    for trial in (sign * 10.0**power for power in range(-12, 19, 2) for sign in (1, -1)):
        far[np.isnan(far) & (above(near + trial) != at_zero)] = trial
        if not np.isnan(far).any():
            break
    for _ in range(64):
        middle = (near + far) / 2
        crossed = above(middle) != at_zero
        near, far = np.where(crossed, near, middle), np.where(crossed, middle, far)
    probabilities = probability(far)
    if not np.all(np.abs(probabilities.mean(axis=1) - rate) < 1e-7):
        raise InputError(f"this mechanism cannot reach a mean response probability of {rate}", place="rate")
    return probabilities


class Mechanism(Options):
    def probabilities(self, population: Population) -> np.ndarray:
        raise NotImplementedError


class Uniform(Mechanism):
    rate: float = Field(gt=0, le=1)

    def probabilities(self, population: Population) -> np.ndarray:
        return np.full(population.shape, self.rate)


class Logistic(Mechanism):
    """p = logistic(intercept + score). The intercept is solved for `rate`, and is 0 without one."""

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
        return _solve_for_rate(lambda intercept: self.link(intercept + score), self.rate, len(score))


class Probit(Logistic):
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
                values = self.probability.evaluate(
                    ChainMap({str(name): parameter}, population.columns), population.shape
                )
                if values.dtype.kind != "f":
                    raise InputError("gives text where numbers are needed")
                return values

        if self.rate is None:
            with at("probability"):
                values = population.values(self.probability)
        else:
            with np.errstate(all="ignore"):
                values = _solve_for_rate(given, self.rate, population.shape[0])
        if wrong := ((values < 0) | (values > 1)).sum():
            raise InputError(f"lies outside 0 to 1 for {wrong} units", place="probability")
        return np.ascontiguousarray(values)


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


MECHANISMS: dict[str, type[Mechanism]] = {"uniform": Uniform, "logistic": Logistic, "probit": Probit}
