"""Redoing a method on one sample under other weights, also where its code takes no weights."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simstudy.methods.abilities import MayIgnoreWeights, ResamplesQuickly
from simstudy.methods.base import Step
from simstudy.methods.completed import Completed, Recipe
from simstudy.survey.replicate_weights import Sets, WeightSets, factors_of
from simstudy.survey.sample import Sample

# The error that rounding may leave in the factors, beside their spread.
ROUNDING_TOLERANCE = 0.03


@dataclass
class Weighting:
    """The sets of weights of one sample."""

    sets: Callable[[], Iterator[Sets]]  # the same at each call
    stretch: float = 1.0  # of the factors about 1, which the deviations are divided by
    rounds_at_random: bool = False

    def stretched(self) -> Iterator[Sets]:
        if self.stretch == 1:
            return self.sets()
        return (WeightSets(np.maximum(1 + self.stretch * (factors - 1), 0)) for factors in factors_of(self.sets()))

    def factors(self) -> Iterator[np.ndarray]:
        return factors_of(self.stretched())


@dataclass
class Refit:
    """The method on one sample under other weights."""

    recipe: Recipe
    sample: Sample
    replicate: int
    offsets: dict[Any, np.ndarray]
    ignoring_weights: list[Step]  # code that gets repeated rows in their place

    @classmethod
    def of(cls, completed: Completed, recipe: Recipe, replicate: int, offsets: dict[Any, np.ndarray]) -> "Refit":
        """`completed` is by the same steps. Each is tried on the sample that reached it."""
        states = {state: None for own in recipe.estimands for state in completed.state(own).history()}
        ignoring: list[Step] = [
            state.task.step
            for state in states
            if isinstance(state.task.step, MayIgnoreWeights)
            and not state.task.step.takes_weights(state.reached, replicate, state.task.items)
        ]
        return cls(recipe, completed.sample, replicate, offsets, ignoring)

    def under(self, weighting: Weighting) -> np.ndarray:
        return self._estimates(weighting.stretched(), weighting.rounds_at_random)

    def repeated(self, count: int) -> np.ndarray:
        """Under the design weights, with other random numbers each time."""
        return self._estimates([WeightSets(np.ones((count, self.sample.weights.shape[1])))])

    def _estimates(self, sets: Iterable[Sets], rounds_at_random: bool = False) -> np.ndarray:
        """(estimands, sets)."""
        recipe = self.recipe
        step, *others = recipe.method.steps
        if isinstance(step, ResamplesQuickly) and not others and not self.offsets:
            quick = step.resample(self.sample, self.replicate, sets, recipe.estimands)
            if quick is not None:
                return quick
        estimates = []
        for number, factors in enumerate(factors_of(sets)):
            estimates.append(self.completed(factors, f"{recipe.label}:{number}", rounds_at_random).estimates())
        return np.hstack(estimates)

    def completed(self, factors: np.ndarray, name: str, rounds_at_random: bool = False) -> Completed:
        def suited(step: Step) -> Step:
            ignores = isinstance(step, MayIgnoreWeights) and step.key in [own.key for own in self.ignoring_weights]
            return step.on_repeated_rows() if ignores else step  # type: ignore[attr-defined]

        method = self.recipe.method.changing(suited)
        if rounds_at_random and method.properties.opaque:
            # A unit's rows share its exact weight, so one that may get no row must lose its weight in every step.
            uniforms = self.sample.stream(f"rounding:{self.replicate}:{name}").random(factors.shape)
            factors = np.where(factors < 1, uniforms < factors, factors)
        reweighted = self.sample.reweighted(self.replicate, factors, name, rounds_at_random)
        completed = replace(self.recipe, method=method).once(reweighted)
        for column, offset in self.offsets.items():
            completed.columns[column] = completed.columns[column] + offset
        return completed

    def takes_weights(self, completed: Completed) -> bool:
        """Code that does not gets repeated rows in their place."""
        if self.ignoring_weights:
            return False
        plug_ins = [estimand for estimand in self.recipe.estimands if estimand.python]
        return all(e.takes_weights(completed.columns, completed.weights(e), self.replicate) for e in plug_ins)


def suit_to_whole_rows(weighting: Weighting, present: np.ndarray) -> None:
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
    refit = Refit.of(completed, completed.recipe(), r, {})
    chosen = np.arange(sample.weights.shape[1]) % 8 == 0
    altered = refit.completed(np.array([1.0 + chosen, 1.0 - chosen]), "repetition")
    doubled = deleted = 0.0
    for item, imputed in altered.imputed.items():
        before = completed.imputed[item].values[r]
        changes = (imputed.values - before) ** 2 if before.dtype.kind == "f" else imputed.values != before
        moved = changes[:, completed.imputation(item).reached.recipients(item)[r] & ~chosen].sum(axis=1)
        doubled, deleted = doubled + moved[0], deleted + moved[1]
    return doubled < 0.1 * deleted
