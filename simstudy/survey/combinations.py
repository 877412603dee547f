"""Arithmetic on estimands, such as the difference between two domains' means."""

import ast
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.derivatives import derivative
from simstudy.language.expressions import Expression, joined
from simstudy.survey.estimands import Columns, Estimand
from simstudy.survey.population import Population


def placeholder(number: int) -> str:
    return f"part{number}"


@dataclass(kw_only=True)
class Combination(Estimand):
    """`formula` has a placeholder for each of its `operands`. Their domains come with the columns, by their keys.

    Its own `where` is the union of theirs.
    """

    formula: Expression
    operands: list[Estimand]

    kind = "combination"
    of_moments = False

    @classmethod
    def of(cls, formula: Expression, operands: list[Estimand]) -> "Combination":
        if len({(one.of_sample, one.weighted) for one in operands}) > 1:
            raise InputError("its parts differ in of= or weighted=", "Give them all the same.")
        crossings = [one.by for one in operands if one.by]
        if len({tuple(own.key for own in by) for by in crossings}) > 1:
            raise InputError("its parts differ in by=", "Give the same one to each part that has it.")
        domains = {one.where.key: one.where for one in operands if one.where}
        return cls(
            list(dict.fromkeys(name for one in operands for name in one.arguments)),
            joined(ast.Or(), list(domains.values())) if all(one.where for one in operands) else None,
            {name: expression for one in operands for name, expression in one.derived.items()},
            operands[0].of_sample,
            operands[0].weighted,
            by=crossings[0] if crossings else [],
            formula=formula,
            operands=operands,
        )

    def __post_init__(self) -> None:
        for quality, over_parts in [("smooth", all), ("of_totals", all), ("relates", any)]:
            setattr(self, quality, over_parts(getattr(one, quality) for one in self.operands))

    @property
    def parts(self) -> list[Estimand]:
        return self.operands

    @cached_property
    def domains(self) -> list[Expression]:
        return [own.where for own in [*self.operands, self] if own.where]

    @cached_property
    def related_pairs(self) -> list[tuple[str, str]]:
        return [pair for one in self.operands for pair in one.related_pairs]

    def within(self, condition: Expression) -> Estimand:
        narrowed = self.of(self.formula, [one.within(condition) if one.by else one for one in self.operands])
        return replace(narrowed, of_sample=self.of_sample)

    def check(self, population: Population) -> None:
        for one in self.operands:
            items = [name for name in self.domain_items if name in one.needs]
            replace(one, domain_items=items, in_no_level=self.in_no_level).check(population)

    def _columns(self, population: Population) -> dict[str, np.ndarray]:
        return super()._columns(population) | {own.key: population.values(own) for own in self.domains}

    def _size(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        estimates = self._estimates(columns, weights)
        sizes = [one._size(columns, weights * _inside(one, columns)) for one in self.operands]
        return np.nansum([np.abs(slope * size) for slope, size in zip(self._slopes(estimates), sizes, strict=True)], 0)

    def _estimates(self, columns: Columns, weights: np.ndarray) -> dict[str, np.ndarray]:
        return {
            placeholder(k): one.estimate(columns, weights * _inside(one, columns))
            for k, one in enumerate(self.operands)
        }

    @cached_property
    def gradient(self) -> list[Expression]:
        return [derivative(self.formula, placeholder(k)) for k in range(len(self.operands))]

    def _slopes(self, estimates: dict[str, np.ndarray]) -> list[np.ndarray]:
        return [own.evaluate(estimates, estimates[placeholder(0)].shape) for own in self.gradient]

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        estimates = self._estimates(columns, weights)
        defined = np.isfinite(list(estimates.values())).all(axis=0)
        return np.where(defined, self.formula.evaluate(estimates, defined.shape), np.nan)

    def linearise(self, columns: Columns, weights: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        influence = np.zeros(weights.shape)
        slopes: dict[str, Any] = defaultdict(float)
        for one, slope in zip(self.operands, self._slopes(self._estimates(columns, weights)), strict=True):
            inside = _inside(one, columns)
            own_influence, own_slopes = one.linearise(columns, weights * inside)
            influence += slope[:, None] * inside * own_influence
            for name, own in own_slopes.items():
                slopes[name] += slope[:, None] * inside * own
        return influence, dict(slopes)


def _inside(part: Estimand, columns: Columns) -> np.ndarray | float:
    return columns[part.where.key] if part.where else 1.0
