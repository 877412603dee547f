"""Calling a step or a method's function, in Python or R, on each sample as a table of whole rows."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from simstudy.methods.abilities import MayIgnoreWeights
from simstudy.methods.base import Facts, Stepped
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.plugins.calling import recording, unit_tables, with_weights
from simstudy.plugins.design import Design
from simstudy.plugins.function import PluginOptions
from simstudy.plugins.r.function import WARNINGS, Batch, RPlugin, levels_for, seeds_for
from simstudy.plugins.r.wire import Answer
from simstudy.survey.sample import Sample

# What holds for any code that may change the weights or give the estimate.
OPAQUE = Properties(
    changes_full_sample=True,
    opaque=True,
    offers_expectation=False,
    noise=Noise.UNKNOWN,
    smoothness=Smoothness.UNKNOWN,
    has_derivative=False,
    needs_numbers=False,
    python=True,
)


class Tables(NamedTuple):
    columns: dict[str, np.ndarray]  # (replicates, units), with the weight of one row
    repeats: np.ndarray
    derived: set[str]


class OnWholeRows(PluginOptions, MayIgnoreWeights):
    """Under resampling a unit has a row for each time that it counts, so it does not matter which fits use weights."""

    arguments_given = ("sample", "rng")
    returns: ClassVar[str]  # what R is told to expect

    def supplied(self) -> list[str]:
        return ["design"] if self.wants_design else []

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        return False

    def from_r(self, answer: Answer) -> Any:
        """What a Python function would have returned."""
        raise NotImplementedError

    def tables(self, state: Stepped) -> Tables:
        sample = state.reached
        written = {name: np.broadcast_to(own, sample.weights.shape) for name, own in state.before.written.items()}
        stored = sample.all_columns() | written
        columns = self.derived.added_to(stored)
        weights = sample.weights / np.maximum(sample.repeats, 1)
        return Tables(with_weights(columns, weights), sample.repeats, columns.keys() - stored.keys())

    def call_each(
        self,
        state: Stepped,
        tables: Tables,
        label: str,
        failure: np.ndarray,
        accept: Callable[[int, np.ndarray, Any], None],
    ) -> Facts:
        """`accept` gets a replicate, the unit of each row and the result. Whatever goes wrong is put in `failure`."""
        sample, function = state.reached, self.function
        start = state.history()[0].before.sample if self.wants_design else None
        if not isinstance(function, RPlugin):
            for r, units, frame in unit_tables(tables.columns, tables.repeats, sample.wanted):
                with recording(function, sample, failure, r):
                    supplied = {"design": Design(start, r, units)} if start else {}
                    accept(r, units, self.call(frame, sample.stream(f"method:{label}:{r}"), **supplied))
            return {}
        seeds, levels = seeds_for(sample, f"method:{label}"), levels_for(sample, tables.columns)
        batch = Batch(tables.columns, tables.repeats, sample.wanted, seeds, levels, start)
        warnings = np.zeros(len(failure))
        for r, answer in function.call_each(batch, self.options, returns=self.returns):
            warnings[r] = answer.warnings
            if answer.failed:
                failure[r] = sample.reasons.code(function.reason(answer))
                continue
            with recording(function, sample, failure, r):
                accept(r, batch.units(r), self.from_r(answer))
        return {WARNINGS: warnings}
