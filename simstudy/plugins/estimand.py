"""A user's estimand."""

from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from simstudy.plugins.calling import one_number, recording, refusing, unit_tables, with_weights
from simstudy.plugins.function import BadResult, Plugin, PluginOptions
from simstudy.plugins.r.function import WARNINGS, Batch, RPlugin, levels_for
from simstudy.survey.columns import blanked
from simstudy.survey.estimands import Columns, Estimand, Evaluated
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

Guard = Callable[[Plugin, int], AbstractContextManager[Any]]  # for the call on one replicate


class EstimandOptions(PluginOptions):
    variables: list[str] = Field(min_length=1)

    arguments_given = ("sample",)

    def gets(self, name: str) -> bool:
        return name in self.variables


@dataclass
class EstimandPlugin(Estimand):
    """The function gets `variables` and `weight`, which is 1 in the population.

    Among its `arguments`, the inputs of a derived variable take that one's place.
    """

    call: EstimandOptions | None = None

    kind = "plug-in"
    of_totals = False
    of_moments = False
    python = True

    def _call_each(
        self,
        columns: Columns,
        weights: np.ndarray,
        repeats: np.ndarray | int,
        wanted: np.ndarray,
        guard: Guard,
        sample: Sample | None = None,
    ) -> np.ndarray:
        assert self.call
        values = np.full(len(weights), np.nan)
        inputs = {name: columns[name] for name in self.arguments}
        if self.call.derived.variables:
            # A unit that is left out may have any values.
            inputs = self.call.derived.added_to({name: blanked(own, weights != 0) for name, own in inputs.items()})
        given = with_weights({name: inputs[name] for name in self.call.variables}, weights)
        if isinstance(function := self.call.function, RPlugin):
            levels = levels_for(sample, given) if sample else {}
            batch = Batch(given, repeats * (weights != 0), wanted, np.ones(len(weights), int), levels)
            found = function.numbers(batch, self.call.options)
            for r, problem in found.problems.items():
                with guard(function, r):
                    raise BadResult(problem)
            if sample:
                sample.warnings[f"{WARNINGS} ({function.name})"] = found.warnings
            return found.values
        for r, _, frame in unit_tables(given, repeats * (weights != 0), wanted):
            with guard(self.call.function, r):
                values[r] = one_number(self.call.call(frame))
        return values

    def takes_weights(self, columns: Columns, weights: np.ndarray, replicate: int) -> bool:
        wave = np.sin(np.arange(weights.shape[1]))
        trials = weights[replicate] * np.exp(np.outer([0, 2, -2], wave))
        same = {name: np.tile(columns[name][replicate], (3, 1)) for name in self.arguments}
        values = self._call_each(same, trials, 1, np.ones(3, bool), lambda plugin, r: suppress(Exception))
        return not (values == values[0]).all()

    def _columns(self, population: Population) -> dict[str, np.ndarray]:
        return {name: population.column(name) for name in self.arguments}

    def estimate(self, columns: Columns, weights: np.ndarray) -> np.ndarray:
        return self._call_each(columns, weights, 1, np.ones(len(weights), bool), lambda plugin, r: refusing(plugin))

    def evaluate(self, columns: Columns, weights: np.ndarray, sample: Sample) -> Evaluated:
        """Replicate weights would not move a function that ignores them, so it gets repeated rows instead."""
        repeats: np.ndarray | int = 1
        if sample.weights is not sample.draw.weights and not self.takes_weights(columns, weights, 0):
            repeats = sample.repeats
            weights = weights / np.maximum(repeats, 1)
        failure = np.zeros(len(weights), np.int32)
        values = self._call_each(
            columns, weights, repeats, sample.wanted, lambda plugin, r: recording(plugin, sample, failure, r), sample
        )
        return Evaluated(values, failure)
