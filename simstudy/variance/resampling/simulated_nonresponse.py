"""The nonresponse variance of an imputation method that has no linearisation, by running the method again.

It has two parts. A respondent's residual passes into the imputed values: units are deleted or doubled with a
chance proportional to f, and the estimate is compared with one whose imputed values stay as they were. And a
nonrespondent's own residual is lost: respondents stand in for them, are hidden, and are imputed.

Where the method is random or rough, each part is the covariance of two runs whose errors are independent.

Where households respond as one, each part is simulated again on whole households. What that adds is the products of
their units' errors, and it is scaled to the products that the design leaves out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random import Generator

from simstudy.methods.completed import Completed, Recipe
from simstudy.methods.models.linear_fit import LinearFit
from simstudy.survey.replicate_weights import batches
from simstudy.survey.sample import Sample
from simstudy.survey.whole_units import Copies
from simstudy.variance.linearisation.cells import cells_of, odds_by_prediction, stand_in_shares
from simstudy.variance.linearisation.pairs import Pairs, products

CHANGED_SHARE = 0.5  # of the units with the largest f
HIDDEN_SHARE = 0.25  # of the respondents that stand in for the most


@dataclass
class NonresponseSimulation:
    """`recipe` is for estimands that are all of the sample, or none."""

    recipe: Recipe
    sample: Sample
    fractions: np.ndarray
    twice: bool
    pairs: Pairs | None

    def __post_init__(self) -> None:
        runs = [self.recipe.relabelled("first"), self.recipe.relabelled("second")]
        self._runs = runs if self.twice else runs[:1]
        self._completed = [run.once(self.sample) for run in self._runs]
        completed = self._completed[0]
        self._items = list(completed.imputed)
        # Who has each item, where a unit that was dropped before its imputation counts as having it.
        self._response = {item: completed.imputation(item).reached.observed([item]) for item in self._items}
        self._complete = np.all([np.ones(self.fractions.shape, bool), *self._response.values()], axis=0)
        self._reached = completed.imputations()[0].reached if self._items else self.sample

    def variances(self, r: int, sets: int) -> np.ndarray:
        """Of each estimand in one replicate; NaN where the method fails on most of the altered samples."""
        if self._complete[r].all():
            return np.zeros(len(self.recipe.estimands))
        rng = self.sample.stream(f"nonresponse:{r}")
        sizes = [len(batch) for batch in batches(sets, self.sample.draw)]
        total = np.zeros(len(self.recipe.estimands))
        parts = [
            (self._passed_on, self.fractions[r] * self._reached.present[r], CHANGED_SHARE),
            (self._lost, self._stand_in_rates[r], HIDDEN_SHARE),
        ]
        for number, (part, rates, most) in enumerate(parts):
            if not rates.any():
                continue
            scale = most / rates.max()
            total += _simulate(part, r, scale * rates, sizes, rng, None) / scale
            if self.pairs and self._products_simulated[r] > 0:
                # Units that are alone in their household would add nothing but noise.
                households, given = self.pairs.clusters.codes[r], self._complete[r] & self._reached.present[r]
                chances = most * given * (np.bincount(households, given)[households] > 1)
                together, apart = (_simulate(part, r, chances, sizes, rng, own) for own in (households, None))
                total += (together - apart) / most * self._products_needed[number][r] / self._products_simulated[r]
        return np.maximum(total, 0) if self.pairs else total

    @cached_property
    def _weights(self) -> np.ndarray:
        completed, estimand = self._completed[0], self.recipe.estimands[0]
        return completed.base_weights(estimand) * completed.factors(estimand)

    @cached_property
    def _products_simulated(self) -> np.ndarray:
        assert self.pairs
        given = self._weights * self._complete * self._reached.present
        return products(self.pairs.clusters, given, given)

    @cached_property
    def _products_needed(self) -> tuple[np.ndarray, np.ndarray]:
        """Of weights, for each part. A respondent's error passes on by about the odds, against its neighbour's loss."""
        assert self.pairs
        given, lost = self._weights * self._complete, self._weights * ~self._complete
        odds = lost.sum(axis=1, keepdims=True) / given.sum(axis=1, keepdims=True)
        return self.pairs.left_out(given, given), self.pairs.left_out(lost, lost - 2 * odds * given)

    def _passed_on(self, r: int, chances: np.ndarray, uniforms: np.ndarray, rng: Generator, name: str) -> np.ndarray:
        """(runs, estimands, sets)."""
        counts = 1 + (uniforms > 1 - chances / 2).astype(np.int64) - (uniforms < chances / 2)
        altered, positions = self.sample.copied(r, Copies(counts, np.ones(counts.shape)), f"passed on:{name}")
        changes = []
        for run, completed in zip(self._runs, self._completed, strict=True):
            redone = run.of_replicate(r).once(altered)
            as_they_were = {name: values[r][positions] for name, values in _imputed_columns(completed).items()}
            changes.append(redone.estimates() - redone.estimates_from(as_they_were, redone.sample))
        return np.array(changes)

    @cached_property
    def _stand_in_rates(self) -> np.ndarray:
        """How much of the nonrespondents' f w² each complete unit stands in for, over its own w²."""
        completed, estimand = self._completed[0], self.recipe.estimands[0]
        squares = self._weights**2
        complete = self._complete & self._reached.present & completed.kept(estimand)
        needed = squares * ~complete * (1.0 if estimand.of_sample else self.fractions)
        classes = [imputed.fit.grouping for imputed in completed.imputed.values() if imputed.fit]
        cells = cells_of(completed, estimand, classes)
        predictions = self._predictions(self._items[0])
        odds = np.maximum(odds_by_prediction(self._reached, self._complete, predictions), 1e-3)
        # On the log scale the errors of a linear estimand grow with the prediction.
        grow = completed.situation(estimand).method.logged and completed.situation(estimand).linear
        variances = np.nan_to_num(predictions) ** 2 if grow else 1.0
        offered = complete * odds * squares * variances
        return complete * odds * stand_in_shares(cells, needed * variances, offered)

    def _predictions(self, item: str) -> np.ndarray:
        """For every unit. Without a fit to read them from, each half of the respondents is imputed from the other."""
        completed = self._completed[0]
        imputed = completed.imputed[item]
        if imputed.values.dtype.kind != "f":
            return np.zeros(imputed.values.shape)
        if isinstance(imputed.fit, LinearFit):
            return (
                np.exp(imputed.fit.fitted)
                if completed.imputation(item).task.step.properties.logged
                else imputed.fit.fitted
            )
        even = np.broadcast_to(np.arange(imputed.values.shape[1]) % 2 == 0, imputed.values.shape)
        recipe = self.recipe.relabelled("halves")
        from_even, from_odd = (
            recipe.once(self.sample.hiding({item: kept})).imputed[item].values for kept in (even, ~even)
        )
        return np.where(even, from_odd, from_even)

    def _lost(self, r: int, chances: np.ndarray, uniforms: np.ndarray, rng: Generator, name: str) -> np.ndarray:
        """Half of the hidden units count with a minus sign, so that the error of the refitted model cancels."""
        sample = self.sample
        shape = uniforms.shape
        hidden = uniforms < chances
        added = uniforms < chances / 2
        complete = self._complete[r]
        # Each hidden unit loses the items that some nonrespondent lacks.
        patterns = rng.choice(np.flatnonzero(~complete), shape)
        kept = {item: ~hidden | self._response[item][r][patterns] for item in self._items}
        in_first_half = rng.random(shape) < 0.5
        changes = []
        for number, (run, completed) in enumerate(zip(self._runs, self._completed, strict=True)):
            # Two runs learn from different halves of the other respondents.
            learns = hidden | (in_first_half if number else ~in_first_half) | (not self.twice)
            repeated = sample.reweighted(r, np.ones(shape), f"lost:{name}")
            redone = run.of_replicate(r).once(repeated.hiding({item: kept[item] & learns for item in self._items}))
            reimputed = _imputed_columns(redone)
            with_added, with_others = (
                {
                    name: np.where(chosen, reimputed[name], values[r])
                    for name, values in _imputed_columns(completed).items()
                }
                for chosen in (added, hidden & ~added)
            )
            change = redone.estimates_from(with_added, repeated) - redone.estimates_from(with_others, repeated)
            changes.append(np.where(np.isnan(redone.estimates()), np.nan, change))
        return np.array(changes)


def _simulate(
    part: Callable[..., np.ndarray],
    r: int,
    chances: np.ndarray,
    sizes: list[int],
    rng: Generator,
    households: np.ndarray | None,
) -> np.ndarray:
    """The variance of a part's changes. With `households`, their units share their uniform numbers."""

    def uniform(sets: int) -> np.ndarray:
        if households is None:
            return rng.random((sets, len(chances)))
        return rng.random((sets, households.max() + 1))[:, households]

    name = "" if households is None else "households:"
    changes = [part(r, chances, uniform(size), rng, f"{name}{k}") for k, size in enumerate(sizes)]
    first, second = np.concatenate(changes, 2)[[0, -1]]
    return _covariance(first, second)


def _imputed_columns(completed: Completed) -> dict[Any, np.ndarray]:
    """Without the pseudo-values of a bias adjustment, which is part of what nonresponse does to the estimate."""
    return completed.columns | {item: imputed.values for item, imputed in completed.imputed.items()}


def _covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each row, over the sets in which both are known."""
    usable = np.isfinite(first) & np.isfinite(second)
    count = usable.sum(axis=1)
    first, second = (np.where(usable, values, 0.0) for values in (first, second))
    products = (first * second).sum(axis=1) - first.sum(axis=1) * second.sum(axis=1) / count
    return np.where((2 * count > usable.shape[1]) & (count > 1), products / (count - 1), np.nan)
