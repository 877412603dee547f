"""Plug-ins for populations, response and estimands, and the DataFrames that every plug-in is given."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.plugins import BadResult, Plugin, PluginOptions
from simstudy.survey.estimands import Columns, Estimand
from simstudy.survey.population import Population
from simstudy.survey.response import Mechanism
from simstudy.survey.sample import Sample


def _frame(columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Flat columns, with a missing value for each gap in text."""
    flat = {name: v if v.dtype.kind in "fb" else np.where(v == "", None, v) for name, v in columns.items()}  # type: ignore[call-overload]
    return pd.DataFrame(flat)


def with_weights(columns: Mapping[str, np.ndarray], weights: np.ndarray) -> dict[str, np.ndarray]:
    """A variable of the user's own that is called "weight" makes way as "weight_data"."""
    return {"weight_data" if name == "weight" else name: v for name, v in columns.items()} | {"weight": weights}


def frames(
    columns: Mapping[str, np.ndarray], repeats: np.ndarray, wanted: np.ndarray
) -> Iterator[tuple[int, np.ndarray, pd.DataFrame]]:
    """For each wanted replicate, its number, its units, each `repeats` times, and their own DataFrame."""
    rows, width = np.flatnonzero(wanted), repeats.shape[1]
    block = _frame({name: values[rows].ravel() for name, values in columns.items()})
    for position, r in enumerate(rows.tolist()):
        units = np.repeat(np.arange(width), repeats[r])
        frame = block.take(position * width + units)
        frame.index = pd.RangeIndex(len(units))
        yield r, units, frame


@contextmanager
def recording(plugin: Plugin, sample: Sample, failure: np.ndarray, rows: Any) -> Iterator[None]:
    """Whatever goes wrong inside is a failure of these replicates."""
    try:
        yield
    except (Exception, SystemExit) as error:
        failure[rows], sample.reasons.last_error = sample.reasons.code(plugin.describe(error)), error


@contextmanager
def _refusing(plugin: Plugin) -> Iterator[None]:
    """Whatever goes wrong inside is a mistake in the study, because no replicate can do without it."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise InputError(plugin.describe(error)) from error


def in_order(result: Any) -> Any:
    """A returned Series or DataFrame, with its rows put back by their index."""
    if result.index.equals(given := pd.RangeIndex(len(result))):
        return result
    if result.index.dtype.kind != "i" or not result.index.sort_values().equals(given):
        raise BadResult("returned rows with another index")
    return result.sort_index()


def one_number(result: Any) -> float:
    if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
        raise BadResult(f"returned {type(result).__name__}, not one number")
    return float(result)


class PopulationPlugin(PluginOptions):
    arguments_given = ("size", "rng")

    def generate(self, size: int, rng: Generator) -> pd.DataFrame:
        with _refusing(self.function):
            table = pd.DataFrame(self.call(size, rng))
            if len(table) != size or not table.columns.is_unique:
                raise BadResult(f"returned {len(table)} rows, not {size} with one column for each name")
        return table


class MechanismPlugin(PluginOptions, Mechanism):
    arguments_given = ("population",)

    def probabilities(self, population: Population) -> np.ndarray:
        result = np.empty(population.shape)
        for copy in range(len(result)):
            with _refusing(self.function):
                returned = self.call(_frame({name: values[copy] for name, values in population.columns.items()}))
                given = np.asarray(in_order(returned) if isinstance(returned, pd.Series) else returned, float)
                if given.shape != (population.size,) or not ((given >= 0) & (given <= 1)).all():
                    raise BadResult(f"must return {population.size} probabilities, each from 0 to 1")
            result[copy] = given
        return result


class EstimandOptions(PluginOptions):
    variables: list[str] = Field(min_length=1)

    arguments_given = ("sample",)


@dataclass
class EstimandPlugin(Estimand):
    """The function gets `variables` and `weight`, which is 1 in the population."""

    call: EstimandOptions | None = None

    of_totals = False
    python = True

    def _each(
        self, columns: Columns, weights: np.ndarray, repeats: np.ndarray, wanted: np.ndarray, guard: Callable[..., Any]
    ) -> np.ndarray:
        assert self.call
        values, own = np.full(len(weights), np.nan), with_weights({n: columns[n] for n in self.arguments}, weights)
        for r, _, frame in frames(own, repeats * (weights != 0), wanted):
            with guard(self.call.function, r):
                values[r] = one_number(self.call.call(frame))
        return values

    def _uses_weights(self, columns: Columns, weights: np.ndarray) -> bool:
        """Whether other weights give the first sample another value."""
        trials = weights[0] * np.exp([[0], [2], [-2]] * np.sin(np.arange(weights.shape[1])))
        same = {name: np.tile(columns[name][0], (3, 1)) for name in self.arguments}
        values = self._each(same, trials, np.ones(trials.shape, int), np.ones(3, bool), lambda *_: suppress(Exception))
        return not (values == values[0]).all()

    def _columns(self, population: Population) -> dict[str, np.ndarray]:
        return {name: population.column(name) for name in self.arguments}

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        once = np.ones(weights.shape, int)
        return self._each(columns, weights, once, np.ones(len(weights), bool), lambda plugin, r: _refusing(plugin))

    def evaluate(self, columns: Columns, weights: np.ndarray, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Replicate weights would not move a function that ignores them, so it gets repeated rows instead."""
        failure, repeats = np.zeros(len(weights), np.int32), np.ones(weights.shape, int)
        if sample.weights is not sample.draw.weights and not self._uses_weights(columns, weights):
            repeats, weights = sample.repeats, weights / np.maximum(sample.repeats, 1)

        def guard(plugin: Plugin, r: int) -> Any:
            return recording(plugin, sample, failure, r)

        return self._each(columns, weights, repeats, sample.wanted, guard), failure
