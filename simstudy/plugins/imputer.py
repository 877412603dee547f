"""A user's imputation function, one sample at a time or a block at a time."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from simstudy.errors import InputError
from simstudy.methods.abilities import MayIgnoreWeights
from simstudy.methods.base import Imputed
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.options import Repeatable
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.plugins.calling import in_order, recording, unit_tables, with_weights
from simstudy.plugins.function import BadResult, PluginOptions
from simstudy.plugins.r.function import WARNINGS, Batch, RPlugin, columns_in, kinds_of, levels_for, seeds_for
from simstudy.survey.columns import is_gap
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


class Generators:
    """One generator for each row of a batch, made on first use."""

    def __init__(self, sample: Sample, label: str, rows: np.ndarray) -> None:
        self._sample = sample
        self._label = label
        self._rows = rows
        self._made: dict[int, np.random.Generator] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: int) -> np.random.Generator:
        if (r := int(self._rows[row])) not in self._made:
            self._made[r] = self._sample.stream(f"method:{self._label}:{r}")
        return self._made[r]


class MethodPlugin(PluginOptions, Repeatable, MayIgnoreWeights):
    """A function of your own: `impute(sample, rng, **options)` returns the completed sample."""

    batched: bool = False

    arguments_given = ("sample", "rng")
    repeats_rows: ClassVar[bool] = False

    @property
    def properties(self) -> Properties:
        return Properties(
            completions=self.imputations,
            proper=True,  # That is for the function to see to.
            noise=Noise.UNKNOWN,
            smoothness=Smoothness.UNKNOWN,
            needs_numbers=False,
            python=True,
        )

    @model_validator(mode="after")
    def _batched_in_python(self) -> Self:
        if self.batched and isinstance(self.function, RPlugin):
            raise InputError("an R function gets one sample at a time", "Remove it.", "batched")
        return self

    def check(self, population: Population, item: str) -> None:
        if item == "weight":
            raise InputError('a plug-in gets the design weights as "weight", so an item cannot have that name')

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        given = with_weights(self.derived.added_to(sample.all_columns()), sample.weights)
        filled = {item: given[item].astype(float if given[item].dtype.kind == "f" else object) for item in items}
        failure = np.zeros(len(sample.weights), np.int32)
        facts = {}
        if isinstance(self.function, RPlugin):
            facts[WARNINGS] = self._in_r(self.function, sample, label, given, filled, failure)
        else:
            call = self._in_one_batch if self.batched else self._one_by_one
            call(sample, label, given, filled, failure)
        imputed = {item: self._accept(sample, item, values, failure) for item, values in filled.items()}
        imputed[items[0]].facts = facts
        return imputed

    def _repeats(self, sample: Sample, items: list[str]) -> np.ndarray:
        repeats = (sample.draw.weights != 0).astype(int)
        return repeats * np.where(sample.observed(items), sample.repeats, 1) if self.repeats_rows else repeats

    def _in_r(
        self,
        function: RPlugin,
        sample: Sample,
        label: str,
        given: dict[str, Any],
        filled: dict[str, Any],
        failure: np.ndarray,
    ) -> np.ndarray:
        """Returns the number of warnings."""
        seeds = seeds_for(sample, f"method:{label}:{list(filled)}")
        batch = Batch(given, self._repeats(sample, list(filled)), sample.wanted, seeds, levels_for(sample, given))
        kinds, warnings = kinds_of(filled), np.zeros(len(failure))
        for r, answer in function.call_each(batch, self.options, kinds):
            warnings[r] = answer.warnings
            if answer.failed:
                failure[r] = sample.reasons.code(function.reason(answer))
            else:
                for item, values in columns_in(answer, kinds).items():
                    filled[item][r, batch.units(r)] = values
        return warnings

    def _accept(self, sample: Sample, item: str, values: np.ndarray, failure: np.ndarray) -> Imputed:
        """The function's values for the nonrespondents. A breach of its contract is added to `failure`."""
        sampled = sample.draw.weights != 0
        responded = sample.response[item]

        def refuse(wrong: np.ndarray, problem: str) -> None:
            rows = (wrong & sampled).any(axis=1) & sample.wanted & (failure == 0)
            if rows.any():
                failure[rows] = sample.reasons.code(f"{self.function.name} {problem}")

        if values.dtype.kind == "f":
            gaps = ~np.isfinite(values)
            unchanged = np.isclose(values, sample.column(item), rtol=1e-6, atol=0)
        else:
            values = np.where(pd.isna(values), "", values).astype(str)
            gaps = is_gap(values)
            unchanged = values == sample.column(item)
        refuse(gaps, f"left gaps or infinite values in {item}")
        refuse(
            responded & ~unchanged, f"changed observed values of {item}, or reordered the rows and reset their index"
        )
        usable = ~responded & sampled & (sample.wanted & (failure == 0))[:, None]
        return Imputed(np.where(usable, values, sample.zero_filled(item)), failure)

    def _one_by_one(
        self, sample: Sample, label: str, given: dict[str, Any], filled: dict[str, Any], failure: np.ndarray
    ) -> None:
        for r, units, frame in unit_tables(given, self._repeats(sample, list(filled)), sample.wanted):
            with recording(self.function, sample, failure, r):
                result = self.call(frame, sample.stream(f"method:{label}:{r}"))
                if not isinstance(result, pd.DataFrame):
                    raise BadResult(f"returned {type(result).__name__}, not the completed DataFrame")
                if len(result) != len(units):
                    raise BadResult("returned the wrong number of rows")
                result = in_order(result)
                if "weight" in result and not np.array_equal(result["weight"].to_numpy(), sample.weights[r, units]):
                    raise BadResult("changed the weights, or the order of the rows without their index")
                for item, values in filled.items():
                    values[r, units] = _column(result, item, values.dtype, (len(units),))

    def _in_one_batch(
        self, sample: Sample, label: str, given: dict[str, Any], filled: dict[str, Any], failure: np.ndarray
    ) -> None:
        """If the batch fails, each sample is tried alone, so that only the ones at fault are lost."""

        def attempt(rows: np.ndarray) -> None:
            with recording(self.function, sample, failure, rows):
                result = self.call({name: v[rows] for name, v in given.items()}, Generators(sample, label, rows))
                for item, values in filled.items():
                    values[rows] = _column(result, item, values.dtype, (len(rows), values.shape[1]))

        attempt(wanted := np.flatnonzero(sample.wanted))
        if failure.any() and len(wanted) > 1:
            failure[:] = 0
            for rows in wanted[:, None]:
                attempt(rows)

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        """Whether other weights, with the same random numbers, give other imputed values."""

        def imputed_under(factors: np.ndarray) -> list[np.ndarray]:
            trial = self.impute_all(sample.reweighted(replicate, factors[None]), list(items), "")
            return [item.values for item in trial.values()]

        def probe() -> bool:
            wave = 0.9 * np.sin(np.arange(sample.weights.shape[1]))
            return not all(map(np.array_equal, imputed_under(np.ones(len(wave))), imputed_under(1 + wave)))

        complete = sample.observed(list(items))[replicate].all()
        return complete or sample.shared(("takes weights", self.key, replicate, tuple(items)), probe)

    def on_repeated_rows(self) -> Imputer:
        return _Repeating.model_construct(**self.as_dict())


class _Repeating(MethodPlugin):
    kind = "repeating"
    repeats_rows = True

    def _in_one_batch(
        self, sample: Sample, label: str, given: dict[str, Any], filled: dict[str, Any], failure: np.ndarray
    ) -> None:
        """A batch has no room for repeated rows, so a batched function that ignores the weights has no variance."""
        failure[:] = sample.reasons.code(f"{self.function.name} is batched, and ignores the weights")


def _column(result: Any, item: str, kind: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
    try:
        values = np.asarray(result[item], kind)
    except (KeyError, IndexError, TypeError, ValueError):
        raise BadResult(f"returned no column {item} of the right type") from None
    if values.shape != shape:
        raise BadResult(f"returned {item} in the wrong shape")
    return values
