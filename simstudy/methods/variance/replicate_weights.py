"""Resampling by replicate weights.

Random residuals are not redrawn, which would count their variance more than once. The replicates use the method's
expected values, and the variance of the imputation is added. Where it has none to offer, the method is run twice
under each set of weights, so that its noise cancels from the covariance of the two runs.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from simstudy.kernels.failures import Failure
from simstudy.language.identity import identity
from simstudy.methods.completed import Completed, Recipe
from simstudy.methods.properties import Noise
from simstudy.methods.variance.imputation_noise import imputation_variance
from simstudy.methods.variance.resampling import Replicated, Resampling, over_usable_sets, recipe_for, samples_to_redo
from simstudy.survey.estimands import Estimand
from simstudy.survey.replicate_weights import WeightSets
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw

# The error that rounding may leave in the factors, beside their spread.
ROUNDING_TOLERANCE = 0.03


@dataclass
class _Weighting:
    """The sets of weights of one sample."""

    sets: Callable[[], Iterator[WeightSets]]  # the same at each call
    stretch: float = 1.0  # of the factors about 1, which the deviations are divided by
    rounds_at_random: bool = False

    def factors(self) -> Iterator[np.ndarray]:
        for batch in self.sets():
            yield batch.factors if self.stretch == 1 else np.maximum(1 + self.stretch * (batch.factors - 1), 0)


class ByReplicateWeights(Resampling):
    keeps_noise: ClassVar[bool] = False  # the replicates hold the imputed values that were drawn
    runs_twice: ClassVar[bool] = False  # it has the precision to tell a method's noise from its response to the weights

    def weight_sets(self, draw: Draw, rng: Generator) -> Iterator[WeightSets]:
        raise NotImplementedError

    def centre(self, estimates: np.ndarray, full: np.ndarray) -> np.ndarray:
        """What the replicates' deviations are taken from."""
        return full[:, None]

    def offsets(self, completed: Completed, expected: Completed) -> dict[Any, np.ndarray]:
        """What is added to the expected values in every replicate."""
        return {}

    def left_out_noise(self, completed: Completed, estimand: Estimand) -> np.ndarray | float:
        # Noise that is not declared is measured with the replicates.
        unknown = completed.method.properties.noise is Noise.UNKNOWN
        return 0.0 if unknown else imputation_variance(completed, estimand)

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
            for r in samples_to_redo(sample, full):
                shift = {name: values[r] for name, values in offsets.items()}
                replicated[r] = self._replicate_one(completed, _Refit(recipe, sample, r, shift), full[:, r])
            return replicated

        # Methods that differ in their noise alone, and scenarios that differ in their level, share the replicates.
        has_own_noise = recipe.method.properties.noise is not Noise.NONE or recipe.method.properties.python
        label = (completed.label, completed.method.key) if has_own_noise or self.keeps_noise else None
        key = (self.key, recipe.method.key, identity([estimands, recipe.variables]), label, sample.wanted.tobytes())
        return sample.shared(key, compute)

    def _replicate_one(self, completed: Completed, refit: "_Refit", full: np.ndarray) -> Replicated:
        sample, r = refit.sample, refit.replicate
        method = refit.recipe.method.properties
        undeclared = method.noise is Noise.UNKNOWN or method.python
        if undeclared:
            random = bool((np.abs(refit.repeated(3).T - full) > 1e-9 * np.abs(full)).any())
        else:
            random = not completed.situation(refit.recipe.estimands[0]).has_expectation
        if random and (not self.runs_twice or self.interval == "percentile"):
            return Replicated(full[:, None], np.full(len(full), np.nan), Failure.RANDOM_PLUGIN)

        draw = sample.draw.rows(slice(r, r + 1))
        weighting = _Weighting(lambda: self.weight_sets(draw, sample.stream(f"resample:{r}")))
        if not refit.takes_weights(completed):
            _suit_to_whole_rows(weighting, sample.present[r])
        coefficients: list[np.ndarray] = []

        def recording_coefficients() -> Iterator[WeightSets]:
            for batch in weighting.sets():
                coefficients.append(batch.coefficients)
                yield batch

        sample.reasons.last_refit = 0
        estimates = refit.under(replace(weighting, sets=recording_coefficients))
        again = estimates
        if random or weighting.rounds_at_random:
            again = replace(refit, recipe=refit.recipe.relabelled("again")).under(weighting)
        centre = self.centre(estimates, full)
        deviations = (estimates - centre) / weighting.stretch
        shares = np.concatenate(coefficients)
        squares = shares * deviations * (again - self.centre(again, full)) / weighting.stretch
        replicated = over_usable_sets(sample, centre + deviations, squares, shares)
        if random and undeclared and completed.method.properties.noise is Noise.UNKNOWN:
            noise = refit.repeated(max(len(shares) // 4, 10)).var(axis=1, ddof=1)
            replicated.variances += noise / method.completions
        return replicated


@dataclass
class _Refit:
    """The method on one sample under other weights."""

    recipe: Recipe
    sample: Sample
    replicate: int
    offsets: dict[Any, np.ndarray]

    def under(self, weighting: _Weighting) -> np.ndarray:
        return self._estimates(weighting.factors(), weighting.rounds_at_random)

    def repeated(self, count: int) -> np.ndarray:
        """Under the design weights, with other random numbers each time."""
        return self._estimates([np.ones((count, self.sample.weights.shape[1]))])

    def _estimates(self, batches: Iterable[np.ndarray], rounds_at_random: bool = False) -> np.ndarray:
        """(estimands, sets)."""
        recipe = self.recipe
        if not self.offsets:
            quick = recipe.method.resample(self.sample, self.replicate, batches, recipe.estimands)
            if quick is not None:
                return quick
        estimates = []
        for number, factors in enumerate(batches):
            estimates.append(self.completed(factors, f"{recipe.label}:{number}", rounds_at_random).estimates())
        return np.hstack(estimates)

    def completed(self, factors: np.ndarray, name: str, rounds_at_random: bool = False) -> Completed:
        method = self.recipe.method.under_replicate_weights(self.sample, self.replicate, self.recipe.variables)
        reweighted = self.sample.reweighted(self.replicate, factors, name)
        reweighted.rounds_at_random = rounds_at_random
        completed = replace(self.recipe, method=method).once(reweighted)
        for column, offset in self.offsets.items():
            completed.columns[column] = completed.columns[column] + offset
        return completed

    def takes_weights(self, completed: Completed) -> bool:
        """Code that does not gets repeated rows in their place."""
        if not self.recipe.method.takes_weights(self.sample, self.replicate, self.recipe.variables):
            return False
        plug_ins = [estimand for estimand in self.recipe.estimands if estimand.python]
        return all(e.takes_weights(completed.columns, completed.weights(e), self.replicate) for e in plug_ins)


def _suit_to_whole_rows(weighting: _Weighting, present: np.ndarray) -> None:
    """A finite-population correction draws the factors towards 1, where rounding to whole rows would spoil them.

    They are then stretched until the least is 0. What rounding would still spoil is rounded at random.
    """

    def rounds_well() -> bool:
        error = spread_of_factors = 0.0
        for factors in weighting.factors():
            exact = factors[:, present] / factors[:, present].mean(axis=1, keepdims=True)
            rounded = np.rint(factors[:, present])
            error += ((rounded / rounded.mean(axis=1, keepdims=True) - exact) ** 2).sum()
            spread_of_factors += ((exact - 1) ** 2).sum()
        return error <= ROUNDING_TOLERANCE**2 * spread_of_factors

    if not rounds_well():
        weighting.stretch = max(1 / max((1 - factors).max() for factors in weighting.factors()), 1.0)
        weighting.rounds_at_random = not rounds_well()


def ignores_repetition(completed: Completed, r: int) -> bool:
    """Whether doubling some units moves the imputed values far less than deleting them does."""
    sample = completed.sample
    refit = _Refit(Recipe(completed.method, completed.label, completed.estimands, completed.variables), sample, r, {})
    chosen = np.arange(sample.weights.shape[1]) % 8 == 0
    altered = refit.completed(np.array([1.0 + chosen, 1.0 - chosen]), "repetition")
    doubled = deleted = 0.0
    for item, imputed in altered.imputed.items():
        before = completed.imputed[item].values[r]
        changes = (imputed.values - before) ** 2 if before.dtype.kind == "f" else imputed.values != before
        moved = changes[:, sample.recipients(item)[r] & ~chosen].sum(axis=1)
        doubled, deleted = doubled + moved[0], deleted + moved[1]
    return doubled < 0.1 * deleted
