"""Trimming of the weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.expressions import Expression
from simstudy.language.options import Factors, parsed_by
from simstudy.methods.base import Task, first_failure
from simstudy.methods.derivative import Derivative
from simstudy.methods.properties import Properties, Smoothness
from simstudy.methods.weighting.base import Reweighting, Weighter
from simstudy.survey.combinations import placeholder
from simstudy.survey.estimand_calls import parse_arithmetic
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample

_EXAMPLE = '[1, 400] or [0, "3.5 * quantile(weight, 0.5, weighted=false)"]'


@dataclass(frozen=True)
class Bound:
    """A number, or arithmetic on estimates from the weights themselves."""

    formula: Expression
    parts: list[Estimand]

    @classmethod
    def parse(cls, given: Any, factors: Factors) -> "Bound":
        if type(given) not in (int, float, str) or given != given:
            raise InputError(f"expected a number or an expression, not {given!r}")
        bound = cls(
            *parse_arithmetic(str(given).replace("inf", "1e999") if isinstance(given, float) else str(given), factors)
        )
        if any(part.variables != ["weight"] or part.where or part.by for part in bound.parts):
            raise InputError('a bound may use only "weight", of all the units', f"Write bounds = {_EXAMPLE}.")
        return bound

    def settings(self) -> list[Any]:
        return [self.formula, self.parts]

    def value(self, weights: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """(replicates, 1)."""
        estimates = {}
        for number, part in enumerate(self.parts):
            columns = {"weight": weights}
            columns |= {name: own.evaluate(columns, weights.shape) for name, own in part.derived.items()}
            columns = {name: np.where(counts != 0, values, 0.0) for name, values in columns.items()}
            estimates[placeholder(number)] = part.estimate(columns, counts * weights if part.weighted else counts)
        return self.formula.evaluate(estimates, (len(weights),))[:, None]


def _parse_bounds(value: Any, factors: Factors) -> list[Bound]:
    if not isinstance(value, list) or len(value) != 2:
        raise InputError(f"expected [low, high], such as {_EXAMPLE}, not {value!r}")
    bounds = [Bound.parse(given, factors) for given in value]
    one = np.ones((1, 1))
    low, high = (bound.value(one, one) for bound in bounds)
    if low.dtype.kind != "f" or high.dtype.kind != "f" or not (any(own.parts for own in bounds) or low < high):
        raise InputError(f"expected two numbers with the lower first, not {value!r}")
    return bounds


class Trim(Weighter):
    """Weights beyond the bounds are moved to them, and the others share the excess equally, until all lie within.

    That is the limit of R survey's `trimWeights(strict = TRUE)`. The sum of the weights is kept. Under resampling the
    bounds hold for each copy of a unit, and not for its replicate weight.
    """

    kind = "trim"

    bounds: Annotated[list[Bound], parsed_by(_parse_bounds)] = Field(
        description="[low, high], each a number or an expression of the weights"
    )

    @cached_property
    def properties(self) -> Properties:
        parts = [part for bound in self.bounds for part in bound.parts]
        return Properties(
            imputes=False,
            adjusts_weights=True,
            changes_full_sample=True,
            smoothness=Smoothness.SMOOTH if all(part.smooth for part in parts) else Smoothness.STEPPED,
            has_derivative=not parts,
            needs_numbers=False,
        )

    @property
    def takes_negative_weights(self) -> bool:
        return True

    @property
    def needs_all_units(self) -> bool:
        return True

    @property
    def treats_nonresponse(self) -> bool:
        return False

    def adjust(self, sample: Sample, task: Task, unadjusted: Reweighting) -> Reweighting:
        given, counts = sample.draw.weights, sample.counts * unadjusted.responded
        low, high = (bound.value(given, counts) for bound in self.bounds)
        total, sizes = np.vecdot(counts, given)[:, None], counts.sum(axis=1, keepdims=True)

        def shift(weights: np.ndarray, free: np.ndarray, fixed: np.ndarray) -> np.ndarray:
            """What the `free` units must each gain to make up the total, while the others are at `fixed`."""
            excess = total - np.vecdot(counts, np.where(free, weights, fixed))[:, None]
            sharing = np.vecdot(counts, free)[:, None]
            return excess / np.where(sharing > 0, sharing, np.inf)

        # After the first round, all the excess has one sign, and every unit that can still take some gets as much.
        inside, clipped = (low <= given) & (given <= high), given.clip(low, high)
        first = clipped + inside * shift(given, inside, clipped)
        free, trimmed = np.ones(given.shape, bool), first
        while True:
            moved = np.where(free, first + shift(first, free, trimmed), trimmed)
            trimmed = moved.clip(low, high)
            # Rounding must not hold a unit at one bound while the excess of the other is still to be shared.
            beyond = free & (counts != 0) & (np.abs(moved - trimmed) > 1e-11 * np.abs(total / sizes))
            if not beyond.any():
                break
            free &= ~beyond

        unmet = ~(np.abs(np.vecdot(counts, trimmed) - total[:, 0]) <= 1e-9 * np.abs(total[:, 0])) | ~(low <= high)[:, 0]
        failure = unadjusted.failure
        if unmet.any():
            reason = "trim: the mean weight lies outside the bounds, so they cannot be met"
            failure = first_failure(failure, unmet * sample.reasons.code(reason))
        factors = unadjusted.factors * trimmed / np.where(given, given, np.inf)
        facts = {"weights trimmed": (~inside & (counts != 0)).sum(axis=1)}
        rounds = {"inside": inside, "first": first, "free": free, "trimmed": trimmed}
        return _Trimmed(unadjusted.responded, factors, failure, facts, **rounds)


@dataclass(kw_only=True)
class _Trimmed(Reweighting):
    """The bounds are taken as fixed. A unit at a bound counts with that weight, and passes the rest to the others."""

    inside: np.ndarray  # in the first round
    first: np.ndarray  # the weights after it
    free: np.ndarray  # in the later rounds
    trimmed: np.ndarray

    def pull_back(self, derivative: Derivative, sample: Sample, fed: tuple[str, ...]) -> None:
        counts, given, values = (
            sample.counts * self.responded,
            sample.draw.weights,
            derivative.by_weight * self.responded,
        )

        def mean(of: np.ndarray, among: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.vecdot(counts * among, of) / np.vecdot(counts, among))[:, None]

        of_last_excess = mean(values, self.free)
        by_first = self.free * (values - of_last_excess)
        of_first_excess = mean(by_first, self.inside)
        of_excess = of_last_excess + of_first_excess
        derivative.by_weight = self.responded * (of_excess + self.inside * (by_first - of_first_excess))
        by_copy = (values - of_last_excess) * self.trimmed - of_first_excess * self.first + of_excess * given
        derivative.by_count = derivative.by_count + counts * (by_copy - given * derivative.by_weight)
        self.add_unadjusted_stage(derivative, sample)
