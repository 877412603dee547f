"""Estimands. One function gives the estimate from a weighted sample and the truth from the population."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression, parse_tree
from simstudy.language.options import Factors
from simstudy.survey.population import Population

# By name. A pair of names, where present, gives the covariance of noise that the values leave out.
Columns = Mapping[Any, np.ndarray]


def weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.einsum("ri,ri->r", weights, values)


@dataclass
class Estimand:
    """Its methods take `weights` that are already zero outside the domain."""

    arguments: list[str]
    where: Expression | None = None

    usage: ClassVar[str]
    arity: ClassVar[int] = 1
    smooth: ClassVar[bool] = True
    linear: ClassVar[bool] = True  # a function of the totals of its arguments

    @cached_property
    def key(self) -> str:
        return repr(self)

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The derivative by a unit's weight, and for each argument that by its value over its weight."""
        raise NotImplementedError

    def check(self, population: Population) -> None:
        for name in self.arguments:
            population.numeric(name)
        if self.where:
            population.require_complete(self.where.variables, "A domain must be known for every unit.")
            inside = population.values(self.where)
            if not np.isin(inside, [0, 1]).all():
                raise InputError(f'where={self.where.text} is not a condition, such as region == "north"')
            if not inside.any(axis=1).all():
                raise InputError(f"no unit has {self.where.text}")

    def truth(self, population: Population) -> np.ndarray:
        weights = population.values(self.where) if self.where else np.ones(population.shape)
        with np.errstate(all="ignore"):
            value = self.estimate(population.columns, weights)
            size = self.estimate({name: np.abs(population.columns[name]) for name in self.arguments}, weights)
        if not np.isfinite(value).all():
            raise InputError("its true value is undefined in this population")
        # A centred variable sums to rounding error, which must not become a denominator.
        return np.where(np.abs(value) < 1e-12 * size, 0.0, value)


class Total(Estimand):
    usage = "total(y)"

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return weighted_sum(weights, columns[self.arguments[0]])

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return columns[self.arguments[0]], {self.arguments[0]: np.ones((len(weights), 1))}


class Mean(Estimand):
    usage = "mean(y)"

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return weighted_sum(weights, columns[self.arguments[0]]) / weights.sum(axis=1)

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        name, size = self.arguments[0], weights.sum(axis=1, keepdims=True)
        return (columns[name] - self.estimate(columns, weights)[:, None]) / size, {name: 1 / size}


class Ratio(Estimand):
    usage = "ratio(y, x)"
    arity = 2

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        top, bottom = (weighted_sum(weights, columns[name]) for name in self.arguments)
        return top / bottom

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        y, x = self.arguments
        ratio, bottom = self.estimate(columns, weights)[:, None], weighted_sum(weights, columns[x])[:, None]
        return (columns[y] - ratio * columns[x]) / bottom, {y: 1 / bottom, x: -ratio / bottom}


class Correlation(Estimand):
    """The plug-in estimator: Chauvet and Haziza (2011), (1)."""

    usage = "correlation(x, y)"
    arity = 2
    linear = False

    def _parts(self, columns: Columns, weights: np.ndarray) -> list[np.ndarray]:
        """The two centred variables, then their sums of squares and of products."""
        size, (x, y) = weights.sum(axis=1), self.arguments
        centred = {name: columns[name] - (weighted_sum(weights, columns[name]) / size)[:, None] for name in (x, y)}
        sums = [
            np.einsum("ri,ri,ri->r", weights, centred[first], centred[second])
            + (weighted_sum(weights, columns[first, second]) if (first, second) in columns else 0.0)
            for first, second in [(x, x), (y, y), (x, y)]
        ]
        return [*centred.values(), *sums]

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        *_, xx, yy, xy = self._parts(columns, weights)
        return xy / np.sqrt(xx * yy)

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        x, y, xx, yy, xy = self._parts(columns, weights)
        x, y = x / np.sqrt(xx)[:, None], y / np.sqrt(yy)[:, None]
        return x * y - (xy / np.sqrt(xx * yy))[:, None] * (x**2 + y**2) / 2, {}


@dataclass
class Quantile(Estimand):
    """The smallest value at which the weighted distribution function reaches `p`."""

    p: float = 0.5

    usage = "quantile(y, 0.5)"
    smooth = False
    linear = False

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return self.inverse(columns, weights, np.full(len(weights), self.p))

    def inverse(self, columns: Columns, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
        values = columns[self.arguments[0]]
        order = np.argsort(values, axis=1)
        passed = np.take_along_axis(weights, order, 1).cumsum(axis=1)
        target = np.clip(shares, 1e-15, 1)[:, None] * passed[:, -1:] * (1 - 1e-10)
        rows = np.arange(len(values))
        found = values[rows, order[rows, (passed >= target).argmax(axis=1)]]
        return np.where((passed[:, -1] > 0) & ~np.isnan(shares), found, np.nan)


ESTIMANDS: dict[str, type[Estimand]] = {
    "total": Total,
    "mean": Mean,
    "ratio": Ratio,
    "correlation": Correlation,
    "quantile": Quantile,
}


def parse_estimand(text: Any, factors: Factors) -> Estimand:
    call = parse_tree(str(text), factors)
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        raise InputError(f'expected a call such as "total(y)", not {text!r}')
    if call.func.id not in ESTIMANDS:
        raise unknown("estimand", call.func.id, ESTIMANDS)
    kind = ESTIMANDS[call.func.id]
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    where = Expression(named.pop("where")) if "where" in named else None
    options = {}
    if kind is Quantile:
        p = named.pop("p", None) or (call.args.pop() if call.args else None)
        if not (isinstance(p, ast.Constant) and isinstance(p.value, float) and 0 < p.value < 1):
            raise InputError(f'a quantile needs a share between 0 and 1, as in "{kind.usage}"')
        options["p"] = p.value
    names = [argument.id for argument in call.args if isinstance(argument, ast.Name)]
    if named or not len(set(names)) == len(call.args) == kind.arity:
        hint = "Its arguments are distinct variables. The only further option is where=."
        raise InputError(f'expected the form "{kind.usage}", not "{text}"', hint)
    return kind(names, where, **options)
