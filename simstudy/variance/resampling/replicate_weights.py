"""Resampling by replicate weights.

Random residuals are not redrawn, which would count their variance more than once. The replicates use the method's
expected values, and the variance of the imputation is added. Where it has none to offer, the method is run twice
under each set of weights, so that its noise cancels from the covariance of the two runs.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from simstudy.kernels.failures import Failure
from simstudy.language.identity import identity
from simstudy.methods.completed import Completed
from simstudy.methods.properties import Noise
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import Sets
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw
from simstudy.variance.linearisation.imputation_noise import imputation_variance
from simstudy.variance.resampling.base import Replicated, Resampling, over_usable_sets, recipe_for, samples_to_redo
from simstudy.variance.resampling.by_sums import BySums
from simstudy.variance.resampling.refit import Refit, Weighting, suit_to_whole_rows

KEPT_VALUES = 2**20


class ByReplicateWeights(Resampling):
    keeps_noise: ClassVar[bool] = False  # the replicates hold the imputed values that were drawn
    runs_twice: ClassVar[bool] = False  # it has the precision to tell a method's noise from its response to the weights

    def weight_sets(self, draw: Draw, rng: Generator) -> Iterator[Sets]:
        raise NotImplementedError

    def centre(self, estimates: np.ndarray, full: np.ndarray) -> np.ndarray:
        """What the replicates' deviations are taken from."""
        return full[:, None]

    def shares_runs(self, completed: Completed, estimands: Sequence[Estimand]) -> bool:
        properties = completed.method.properties
        plain = properties.noise is Noise.NONE and not properties.python and not any(e.python for e in estimands)
        return plain and properties.imputes and not properties.adjusts_weights

    def offsets(self, completed: Completed, expected: Completed) -> dict[Any, np.ndarray]:
        """What is added to the expected values in every replicate."""
        return {}

    def left_out_noise(self, completed: Completed, estimand: Estimand) -> np.ndarray | float:
        if completed.situation(estimand).method.noise is not Noise.UNKNOWN:
            return imputation_variance(completed, estimand)
        # Noise that is not declared is measured with the replicates, of which a census has none.
        census = ~completed.sample.draw.varies()
        return np.where(census, imputation_variance(completed, estimand), 0.0) if census.any() else 0.0

    def replicate(self, completed: Completed, estimands: Sequence[Estimand]) -> list[Replicated | None]:
        sample = completed.sample
        recipe = recipe_for(completed, estimands)

        def compute() -> list[Replicated | None]:
            as_given = recipe.method is completed.method
            on_full_sample = completed if as_given else recipe.once(sample)
            offsets = self.offsets(completed, on_full_sample)
            centred_on = completed if offsets else on_full_sample
            full = np.array([centred_on.estimate(estimand).values for estimand in estimands])
            replicated: list[Replicated | None] = [None] * len(sample.weights)
            by_sums = BySums.of(on_full_sample, estimands, offsets, self.most_sets(sample.draw))
            rows = samples_to_redo(sample, full)
            quick = dict(self._by_sums(by_sums, sample, rows, full)) if by_sums else {}
            for r in rows:
                replicated[r] = quick.get(r)
                if replicated[r]:
                    continue
                shift = {name: values[r] for name, values in offsets.items()}
                replicated[r] = self._replicate_one(completed, Refit.of(on_full_sample, recipe, r, shift), full[:, r])
            return replicated

        # Methods that differ in their noise alone, and scenarios that differ in their level, share the replicates.
        has_own_noise = recipe.method.properties.noise is not Noise.NONE or recipe.method.properties.python
        label = (completed.label, completed.method.key) if has_own_noise or self.keeps_noise else None
        key = (self.key, recipe.method.key, identity([estimands, recipe.variables]), label, sample.wanted.tobytes())
        return sample.shared(key, compute)

    def _sets_of(self, sample: Sample, r: int) -> Iterator[Sets]:
        """A few sets are kept for the sample's other methods."""

        def make() -> Iterator[Sets]:
            return self.weight_sets(sample.draw.design_of(r), sample.stream(f"resample:{r}"))

        if self.most_sets(sample.draw) * sample.weights.size > KEPT_VALUES:
            return make()
        return iter(sample.shared(("weight sets", self.key, r), lambda: list(make())))

    def most_sets(self, draw: Draw) -> int:
        return draw.units.shape[1]

    def _by_sums(
        self, by_sums: BySums, sample: Sample, rows: list[int], full: np.ndarray
    ) -> Iterator[tuple[int, Replicated]]:
        """Each step is done for several samples in a row, which keeps its code in the cache."""
        for start in range(0, len(rows), by_sums.samples_at_once):
            coefficients: dict[int, list[np.ndarray]] = {r: [] for r in rows[start : start + by_sums.samples_at_once]}
            sets = {r: _recording(self._sets_of(sample, r), recorded) for r, recorded in coefficients.items()}
            sums = {r: by_sums.sums(r, sets[r]) for r in sets}
            for r in sums:
                if (estimates := by_sums.estimates(r, sums[r])) is not None:
                    squares = (estimates - self.centre(estimates, full[:, r])) ** 2
                    yield r, Replicated(estimates, np.vecdot(squares, np.concatenate(coefficients[r])))

    def _replicate_one(self, completed: Completed, refit: Refit, full: np.ndarray) -> Replicated:
        sample, r = refit.sample, refit.replicate
        situation = completed.situation(refit.recipe.estimands[0])
        method = situation.method
        declared = not situation.has_expectation and method.noise is not Noise.UNKNOWN
        # Other noise, such as a learner's, shows when the method is repeated, and is measured here.
        may_be_random = method.noise is Noise.UNKNOWN or method.python
        measured = may_be_random and not declared and (np.abs(refit.repeated(3).T - full) > 1e-9 * np.abs(full)).any()
        random = declared or measured
        if random and (not self.runs_twice or self.interval == "percentile"):
            return Replicated(full[:, None], np.full(len(full), np.nan), Failure.RANDOM_PLUGIN)

        weighting = Weighting(lambda: self._sets_of(sample, r))
        if not refit.takes_weights(completed):
            suit_to_whole_rows(weighting, sample.present[r])
        coefficients: list[np.ndarray] = []
        sample.reasons.last_refit = 0
        estimates = refit.under(replace(weighting, sets=lambda: _recording(weighting.sets(), coefficients)))
        centre = self.centre(estimates, full)
        again = deviations = (estimates - centre) / weighting.stretch
        if random or weighting.rounds_at_random:
            repeated = replace(refit, recipe=refit.recipe.relabelled("again")).under(weighting)
            again = (repeated - self.centre(repeated, full)) / weighting.stretch
        shares = np.concatenate(coefficients)
        squares = shares * deviations * again
        replicated = over_usable_sets(sample, centre + deviations, squares, shares)
        if measured:
            noise = refit.repeated(max(len(shares) // 4, 10)).var(axis=1, ddof=1)
            replicated.variances += noise / refit.recipe.method.properties.completions
        return replicated


def _recording(sets: Iterator[Sets], coefficients: list[np.ndarray]) -> Iterator[Sets]:
    for batch in sets:
        coefficients.append(batch.coefficients)
        yield batch
