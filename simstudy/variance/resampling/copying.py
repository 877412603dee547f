"""Resampling in whole units. Each copy of a nonrespondent is imputed on its own, as a unit of the sample was."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.language.identity import identity
from simstudy.methods.completed import Completed, Recipe
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import BATCH_VALUES, batches
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw
from simstudy.survey.whole_units import Copies
from simstudy.variance.resampling.base import Replicated, Resampling, mean_of_usable, over_usable_sets, recipe_for


class ByWholeUnits(Resampling):
    replicates: int = Field(default=200, ge=2, le=1_000_000, description="bootstrap samples")

    @property
    def sets(self) -> int:
        return self.replicates

    def fractions(self, draw: Draw, estimand: Estimand) -> np.ndarray:
        """An estimand of the sample keeps its units, so the replicates show its imputation variance alone."""
        return np.ones(draw.weights.shape) if estimand.of_sample else super().fractions(draw, estimand)

    def families(self) -> list[int]:
        """The sizes of the runs of bootstrap samples that share a centre."""
        return [self.replicates]

    def copies(self, draw: Draw, count: int, rng: Generator) -> Copies:
        """One family."""
        raise NotImplementedError

    def replicate(self, completed: Completed, estimands: Sequence[Estimand]) -> list[Replicated | None]:
        sample = completed.sample
        recipe = replace(recipe_for(completed, estimands), method=completed.method)

        def compute() -> list[Replicated | None]:
            full = np.array([completed.estimate(estimand).values for estimand in estimands])
            replicated: list[Replicated | None] = [None] * len(sample.weights)
            for r in np.flatnonzero(sample.wanted & ~sample.draw.lone() & np.isfinite(full).any(axis=0)).tolist():
                replicated[r] = self._replicate_one(recipe.of_replicate(r), sample, r)
            return replicated

        return completed.shared((self.key, identity(estimands), sample.wanted.tobytes()), compute)

    def _replicate_one(self, recipe: Recipe, sample: Sample, r: int) -> Replicated:
        draw = sample.draw.rows(slice(r, r + 1))
        rng = sample.stream(f"resample:{r}")
        sample.reasons.last_refit = 0
        if recipe.estimands[0].of_sample:
            once_each = np.ones((self.replicates, draw.units.shape[1]), np.int64)
            families: Iterable[Copies] = [Copies(once_each, 1.0 * once_each)]
        else:
            families = (self.copies(draw, size, rng) for size in self.families())
        estimates = np.hstack(
            [
                recipe.complete(sample.copied(r, copies, f"{recipe.label}:{number}")[0]).estimates()
                for number, copies in enumerate(_in_batches(families, draw))
            ]
        )
        squares = []
        for family in np.split(estimates, np.cumsum(self.families())[:-1], axis=1):
            usable = np.isfinite(family).sum(axis=1, keepdims=True)
            squares.append((family - mean_of_usable(family)) ** 2 * usable / (usable - 1))
        shares = np.full(self.replicates, 1 / self.replicates)
        return over_usable_sets(sample, estimates, shares * np.hstack(squares), shares)


def _in_batches(families: Iterable[Copies], draw: Draw) -> Iterator[Copies]:
    """Small families are joined, and large ones cut."""
    waiting: list[Copies] = []
    for family in families:
        for rows in batches(len(family.counts), draw):
            waiting.append(Copies(family.counts[rows], family.gains[rows]))
            if sum(copies.counts.size for copies in waiting) >= BATCH_VALUES // 2:
                yield Copies(*map(np.vstack, zip(*waiting, strict=True)))
                waiting = []
    if waiting:
        yield Copies(*map(np.vstack, zip(*waiting, strict=True)))
