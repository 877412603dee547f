"""Estimands. One function gives the estimate from a weighted sample and the truth from the population."""

import ast
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import permutations
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simstudy.errors import InputError
from simstudy.language.expressions import Expression, joined
from simstudy.language.functions import NAME_IT_FIRST, OVER_THE_POPULATION
from simstudy.language.identity import identity
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

# By name. A pair of names, where present, gives the covariance of noise that the values leave out.
Columns = Mapping[Any, np.ndarray]


def weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.vecdot(weights, values)


class Evaluated(NamedTuple):
    """Small enough to keep for each of many imputations."""

    values: np.ndarray
    failure: np.ndarray | int = 0  # of the estimand's own
    model_variance: np.ndarray | None = None  # where the same fit gives it


@dataclass
class Estimand:
    """Its methods take `weights` that are already zero outside the domain.

    An argument is a variable's name, or a key of `derived`. An estimand `of_sample` is a quantity of
    the sample before nonresponse, so its true value differs from replicate to replicate.
    """

    arguments: list[str]
    where: Expression | None = None
    derived: dict[str, Expression] = field(default_factory=dict)
    of_sample: bool = False
    weighted: bool = True
    stated_truth: Expression | None = None
    # These are settled before anything is computed, in study/domains.py.
    by: list[Expression] = field(default_factory=list, compare=False)
    domain_items: list[str] = field(default_factory=list, compare=False)  # its domains' variables that go missing
    # For a level of `by`, the condition that a unit is in none of them.
    in_no_level: Expression | None = field(default=None, compare=False, kw_only=True)
    kind: ClassVar[str]  # its name in the study file
    usage: ClassVar[str]
    arity: ClassVar[int] = 1
    smooth: ClassVar[bool] = True
    of_totals: ClassVar[bool] = True
    of_moments: ClassVar[bool] = True  # it follows from the sums of its arguments, and of their squares and products
    relates: ClassVar[bool] = False  # it measures how its variables go together
    python: ClassVar[bool] = False  # runs a user's code

    def settings(self) -> dict[str, Any]:
        return {"kind": self.kind} | {part.name: getattr(self, part.name) for part in fields(self) if part.compare}

    @cached_property
    def key(self) -> str:
        return identity(self)

    @cached_property
    def argument_variables(self) -> list[str]:
        lists = (self.derived[name].variables if name in self.derived else [name] for name in self.arguments)
        return list(dict.fromkeys(name for names in lists for name in names))

    @cached_property
    def variables(self) -> list[str]:
        """Those that a unit must have, or be given, to count in it."""
        return list(dict.fromkeys([*self.argument_variables, *self.domain_items]))

    @property
    def target(self) -> "Estimand":
        """The one that gives its true value."""
        return self

    @property
    def parts(self) -> list["Estimand"]:
        """The estimands that it is computed from."""
        return [self]

    @cached_property
    def domains(self) -> list[Expression]:
        return [self.where] if self.where else []

    @property
    def needs(self) -> list[str]:
        """Its variables and its domains'."""
        return [*self.variables, *(name for own in [*self.domains, *self.by] for name in own.variables)]

    def within(self, condition: Expression) -> "Estimand":
        """For one level of `by`."""
        where = joined(ast.And(), [self.where, condition]) if self.where else condition
        return replace(self, where=where, by=[])

    @property
    def is_level(self) -> bool:
        """Of a `by`. Nobody has asked for it by name, so a population that lacks it is no mistake."""
        return self.in_no_level is not None

    @property
    def linear(self) -> bool:
        """Whether it is a function of the totals of its variables."""
        return self.of_totals and not self.derived

    @cached_property
    def related_pairs(self) -> list[tuple[str, str]]:
        """The variables, in both orders, whose joint distribution it depends on."""
        joint = [own.variables for own in self.derived.values() if not own.linear_in(own.variables)]
        lists = [self.argument_variables] if self.relates else joint
        return [pair for names in lists for pair in permutations(dict.fromkeys(names), 2)]

    @property
    def parameters(self) -> int:
        """How many are fitted to get it."""
        return 1

    def linear_in(self, items: Collection[str]) -> bool:
        """Whether it is a function of totals that are linear in these items."""
        fixed_domain = set(items).isdisjoint(self.domain_items)
        return self.of_totals and fixed_domain and all(own.linear_in(items) for own in self.derived.values())

    def in_population(self, population: Population) -> "Estimand":
        """With what it takes from a population, such as the levels of a category."""
        return self

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def from_totals(self, totals: list[np.ndarray], size: np.ndarray) -> np.ndarray:
        """For one that is `of_totals`: from its arguments' weighted sums, and the sum of the weights."""
        raise NotImplementedError

    def evaluate(self, columns: Columns, weights: np.ndarray, sample: Sample) -> Evaluated:
        """`estimate` on a block of samples."""
        return Evaluated(self.estimate(columns, weights))

    def of_replicate(self, replicate: int) -> "Estimand":
        """For samples that are made from one replicate. It differs where a setting was estimated in each."""
        return self

    def takes_weights(self, columns: Columns, weights: np.ndarray, replicate: int) -> bool:
        """Whether other weights give this replicate another value."""
        return True

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The derivative by a unit's weight, and for each argument that by its value over its weight."""
        raise NotImplementedError

    def model_variance(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        """For independent units with one error variance, as R's `lm` gives it."""
        raise NotImplementedError

    def check(self, population: Population) -> None:
        self._columns(population)
        if not self.where:
            return
        fixed = [name for name in self.where.variables if name not in population.drawn]
        gaps = np.any([np.zeros(population.shape, bool), *(is_gap(population.column(name)) for name in fixed)], axis=0)
        if self.domain_items and not self.where.pointwise:
            raise InputError(f"{OVER_THE_POPULATION} cannot share a domain with an item", NAME_IT_FIRST)
        if len(fixed) < len(self.where.variables):
            if not self.where.pointwise:
                raise InputError(f"{OVER_THE_POPULATION} cannot share a domain with a variable of the response")
            stand_ins = {name: np.arange(population.size) % (top + 1.0) for name, top in population.drawn.items()}
            inside = self.where.evaluate(population.columns | stand_ins, population.shape)
        elif not (inside := population.values(self.where)).any(axis=1).all() and not self.is_level:
            hint = "Only some populations lack it. With by=, their replicates are counted as failures."
            raise InputError(f"no unit has {self.where.text}", hint if inside.any() else "")
        if not np.isin(inside[~gaps], [0, 1]).all():
            raise InputError(f'where={self.where.text} is not a condition, such as region == "north"')

    def _columns(self, population: Population) -> dict[str, np.ndarray]:
        return {
            name: population.values(self.derived[name]) if name in self.derived else population.numeric(name)
            for name in self.arguments
        }

    def _size(self, columns: Columns, weights: np.ndarray) -> np.ndarray | float:
        """What its rounding error is in proportion to."""
        return 0.0 if self.python else self.estimate({name: np.abs(v) for name, v in columns.items()}, weights)

    def truth(self, population: Population) -> np.ndarray:
        """For each copy of the population. A level of `by` has NaN where it is empty or its value is undefined."""
        if self.stated_truth:
            stated = population.values(self.stated_truth)
            if np.ptp(stated, axis=1).any():
                raise InputError(f'its truth "{self.stated_truth.text}" varies by unit', "Take its mean().")
            return stated[:, 0]
        weights = population.unit_weights * (population.values(self.where) if self.where else 1.0)
        columns = self._columns(population)
        with np.errstate(all="ignore"):
            value = self.estimate(columns, weights)
            size = self._size(columns, weights)
        if self.is_level:
            inside = [population.unit_weights * population.values(own) for own in self.domains]
            value = np.where(np.any(inside, axis=2).all(axis=0) & np.isfinite(value), value, np.nan)
        elif not np.isfinite(value).all():
            raise InputError("its true value is undefined in this population")
        # A centred variable sums to rounding error, which must not become a denominator.
        return np.where(np.abs(value) < 1e-12 * size, 0.0, value)


class Total(Estimand):
    kind = "total"
    usage = "total(y)"

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return weighted_sum(weights, columns[self.arguments[0]])

    def from_totals(self, totals: list[np.ndarray], size: np.ndarray) -> np.ndarray:
        return totals[0]

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return columns[self.arguments[0]], {self.arguments[0]: np.ones((len(weights), 1))}

    def model_variance(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return weights.sum(axis=1) ** 2 * Mean(self.arguments).model_variance(columns, weights)


class Mean(Estimand):
    kind = "mean"
    usage = "mean(y)"

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return weighted_sum(weights, columns[self.arguments[0]]) / weights.sum(axis=1)

    def from_totals(self, totals: list[np.ndarray], size: np.ndarray) -> np.ndarray:
        return totals[0] / size

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        name, size = self.arguments[0], weights.sum(axis=1, keepdims=True)
        return (columns[name] - self.estimate(columns, weights)[:, None]) / size, {name: 1 / size}

    def model_variance(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        residuals = columns[self.arguments[0]] - self.estimate(columns, weights)[:, None]
        return weighted_sum(weights, residuals**2) / weights.sum(axis=1) / (np.count_nonzero(weights, axis=1) - 1)


class Ratio(Estimand):
    kind = "ratio"
    usage = "ratio(y, x)"
    arity = 2

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        top, bottom = (weighted_sum(weights, columns[name]) for name in self.arguments)
        return top / bottom

    def from_totals(self, totals: list[np.ndarray], size: np.ndarray) -> np.ndarray:
        return totals[0] / totals[1]

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        y, x = self.arguments
        ratio, bottom = self.estimate(columns, weights)[:, None], weighted_sum(weights, columns[x])[:, None]
        return (columns[y] - ratio * columns[x]) / bottom, {y: 1 / bottom, x: -ratio / bottom}


class Correlation(Estimand):
    """The plug-in estimator: Chauvet and Haziza (2011), (1)."""

    kind = "correlation"
    usage = "correlation(x, y)"
    arity = 2
    of_totals = False
    relates = True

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

    kind = "quantile"
    usage = "quantile(y, 0.5)"
    smooth = False
    of_totals = False
    of_moments = False

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return self.inverse(columns, weights, [np.full(len(weights), self.p)])[0]

    def inverse(self, columns: Columns, weights: np.ndarray, shares: Sequence[np.ndarray]) -> np.ndarray:
        """The values at which each replicate's distribution function reaches each of its shares."""
        values = columns[self.arguments[0]]
        order = np.argsort(values, axis=1)
        passed = np.take_along_axis(weights, order, 1).cumsum(axis=1)
        targets = np.clip(shares, 1e-15, 1)[..., None] * passed[:, -1:] * (1 - 1e-10)
        rows = np.arange(len(values))
        found = values[rows, order[rows, (passed >= targets).argmax(axis=2)]]
        return np.where((passed[:, -1] > 0) & ~np.isnan(shares), found, np.nan)

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """For arithmetic on quantiles: the distribution function's derivative, over the density (Deville, 1999).

        The density is that over the 95% interval which the share would have with Kish's effective sample size.
        """
        size = weights.sum(axis=1)
        half = 1.96 * np.sqrt(self.p * (1 - self.p) * weighted_sum(weights, weights)) / size
        low, high = np.maximum(self.p - half, 0), np.minimum(self.p + half, 1)
        lower, middle, upper = self.inverse(columns, weights, [low, np.full(len(size), self.p), high])
        below = columns[self.arguments[0]] <= middle[:, None]
        centred = below - (weighted_sum(weights, below) / size)[:, None]
        return -centred * ((upper - lower) / (high - low) / size)[:, None], {}


ESTIMANDS: dict[str, type[Estimand]] = {part.kind: part for part in (Total, Mean, Ratio, Correlation, Quantile)}
