"""A sample's estimates under many sets of weights, from one matrix product.

After a linear fit, a total under the factors f is Σ f c + (Σ f l x + shift)'(Σ f q x x')⁻¹ Σ f q x v, with the last
three sums taken within classes. For imputation, v is the item and l the weight of the recipients in the domain. For
weighting, v is the item in the domain, and the first bracket is what the respondents lack of the totals of x.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.kernels.many_fits import forms_of_inverses
from simstudy.methods.completed import Completed
from simstudy.methods.models.grouping import Grouping
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.methods.weighting.base import AfterWeighting, Reweighting
from simstudy.methods.weighting.calibration import Calibrated
from simstudy.methods.weighting.propensity import ByFittedProbabilities
from simstudy.survey.combinations import Combination
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import Sets, sums_under
from simstudy.survey.sample import Sample

MOST_SUMS = 250  # beyond which it is quicker to redo the method
MOST_VALUES = 2**24
VALUES_AT_ONCE = 2**15


@dataclass
class _Fit:
    """Arrays are (replicates, units). Either `loadings` or `values` has one entry, and the other one for each total."""

    x: np.ndarray
    weights: np.ndarray
    grouping: Grouping
    nonrespondents: np.ndarray
    loadings: list[np.ndarray]
    values: list[np.ndarray]
    totals: list[int]  # that it adds to
    shift: np.ndarray | None = None  # (replicates, terms)

    @cached_property
    def sums(self) -> int:
        terms = self.x.shape[1]
        return self.grouping.count * terms * (terms + 1 + 2 * (len(self.loadings) + len(self.values))) // 2

    @cached_property
    def needed(self) -> np.ndarray:
        """(replicates, classes). The method fails where such a class is singular, even outside the domains."""
        return (self.grouping.totals(self.nonrespondents) > 0) | (self.shift is not None)

    def products(self, rows: slice) -> np.ndarray:
        """(replicates, sums, units), in the order that `forms_of_inverses` takes them in."""
        x = self.x[rows]
        weighted = self.weights[rows, None] * x
        parts = [weighted[:, j, None] * x[:, : j + 1] for j in range(x.shape[1])]
        parts += [loading[rows, None] * x for loading in self.loadings]
        parts += [values[rows, None] * weighted for values in self.values]
        products = np.concatenate(parts, axis=1)
        if self.grouping.count == 1:
            return products
        members = self.grouping.codes[rows, None] == np.arange(self.grouping.count)[:, None]
        return (members[:, :, None] * products[:, None]).reshape(len(x), self.sums, -1)

    def rows_of(self, chosen: np.ndarray) -> np.ndarray:
        """Which of its sums are the loadings of the `chosen` totals."""
        terms = self.x.shape[1]
        of_loadings = chosen[self.totals][: len(self.loadings)]
        vectors = np.repeat([*of_loadings, *[False] * len(self.values)], terms)
        return np.tile([*[False] * (terms * (terms + 1) // 2), *vectors], self.grouping.count)

    def corrections(self, r: int, sums: np.ndarray) -> np.ndarray:
        terms = self.x.shape[1]
        shift = np.zeros(terms) if self.shift is None else self.shift[r]
        by_class = sums.reshape(self.grouping.count, -1, sums.shape[1])
        return forms_of_inverses(by_class, len(self.loadings), shift, self.needed[r])


class BySums:
    """For a block of samples. Each estimand has a total for each argument, and then its weights' total."""

    def __init__(
        self, completed: Completed, estimands: Sequence[Estimand], offsets: dict[Any, np.ndarray], sets: int
    ) -> None:
        self._estimands = estimands
        self._parts: list[np.ndarray] = []  # each total's c
        self._fits: dict[Any, _Fit] = {}
        for estimand in estimands:
            self._add(completed, estimand, offsets)
        self._count = len(self._parts) + sum(fit.sums for fit in self._fits.values())
        self.samples_at_once = max(2 * VALUES_AT_ONCE // (self._count * sets), 1)
        counts = [len(estimand.arguments) + 1 for estimand in estimands]
        self._sizes = np.cumsum(counts) - 1
        # An estimand of the sample keeps its units, so only the fits' own sums vary.
        of_sample = np.repeat([estimand.of_sample for estimand in estimands], counts)
        self._fixed = np.flatnonzero(
            np.concatenate([of_sample, *(fit.rows_of(of_sample) for fit in self._fits.values())])
        )
        self._made = range(0)  # the replicates whose products are at hand
        self._products = np.empty(0)

    @classmethod
    def of(
        cls, completed: Completed, estimands: Sequence[Estimand], offsets: dict[Any, np.ndarray], sets: int
    ) -> "BySums | None":
        """None where the method or an estimand is not of this form."""
        if not completed.method.properties.refits_by_sums or not all(_suits(completed, e) for e in estimands):
            return None
        quick = cls(completed, estimands, offsets, sets)
        return (
            quick
            if quick._count <= min(MOST_SUMS, MOST_VALUES / max(completed.sample.weights.shape[1], sets))
            else None
        )

    def _add(self, completed: Completed, estimand: Estimand, offsets: dict[Any, np.ndarray]) -> None:
        state = completed.state(estimand)
        regression = _regression(state.reweighting, completed.sample) if isinstance(state, AfterWeighting) else None
        weights = completed.base_weights(estimand)
        inside = completed.columns[estimand.where.key] if estimand.where else np.ones(weights.shape)
        answered = completed.kept(estimand)
        for name in [*estimand.arguments, None]:
            values = 1.0 if name is None else completed.columns[name]
            if name in completed.imputed:
                fit = completed.imputed[name].fit
                own = self._fits.setdefault(
                    name, _Fit(fit.x, fit.weights, fit.grouping, ~fit.responded, [], [fit.y], [])
                )
                own.loadings.append(weights * inside * ~fit.responded)
                own.totals.append(len(self._parts))
                values = fit.y * fit.responded
            elif regression:
                x, grouping, shift = regression
                lacking = weights * (~answered if shift is None else -1.0 * answered)
                adjustment = _Fit(x, weights * answered, grouping, ~answered, [lacking], [], [], shift)
                own = self._fits.setdefault(answered.tobytes(), adjustment)
                own.values.append(inside * values)
                own.totals.append(len(self._parts))
            self._parts.append(weights * inside * answered * (values + offsets.get(name, 0.0)))

    def sums(self, r: int, sets: Iterable[Sets]) -> np.ndarray:
        products = self._products_of(r)
        distinct, positions = sums_under(products, sets)
        sums = distinct[positions]
        if self._fixed.size:
            sums[self._fixed] = products[self._fixed].sum(axis=1, keepdims=True)
        return sums

    def estimates(self, r: int, sums: np.ndarray) -> np.ndarray | None:
        """(estimands, sets). None if a set is singular or undefined, which the method itself must then judge."""
        start = len(self._parts)
        totals = sums[:start]
        if not totals[self._sizes].all():
            return None
        for fit in self._fits.values():
            totals[fit.totals] += fit.corrections(r, sums[start : start + fit.sums])
            start += fit.sums
        rows = iter(totals)
        estimates = np.array([e.from_totals([next(rows) for _ in e.arguments], next(rows)) for e in self._estimands])
        return estimates if np.isfinite(estimates).all() else None

    def _products_of(self, r: int) -> np.ndarray:
        if r not in self._made:
            self._made = range(r, r + max(VALUES_AT_ONCE // (self._count * self._parts[0].shape[1]), 1))
            rows = slice(r, self._made.stop)
            parts = [*(part[rows, None] for part in self._parts), *(fit.products(rows) for fit in self._fits.values())]
            self._products = np.concatenate(parts, axis=1)
        return self._products[r - self._made.start]


def _regression(reweighting: Reweighting, sample: Sample) -> tuple[np.ndarray, Grouping, np.ndarray | None] | None:
    """The terms, classes and any fixed totals of the linear calibration that an adjustment amounts to."""
    if isinstance(reweighting, Calibrated):
        return reweighting.equations.terms, reweighting.equations.grouping, reweighting.fixed_totals
    if isinstance(reweighting, ByFittedProbabilities):
        return sample.intercept, reweighting.equations.grouping, None
    return None


def _suits(completed: Completed, estimand: Estimand) -> bool:
    derived_from = {name for expression in estimand.derived.values() for name in expression.variables}
    plain_fits = all(type(imputed.fit) is LinearFit for imputed in completed.items(estimand).values())
    reweighted_units = estimand.of_sample and not completed.method.properties.imputes
    of_one_domain = estimand.of_totals and not isinstance(estimand, Combination)
    plain_totals = of_one_domain and derived_from.union(estimand.domain_items).isdisjoint(completed.imputed)
    return plain_totals and plain_fits and not reweighted_units and completed.method.scope is None
