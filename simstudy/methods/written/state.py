"""The state after lines, and the pass back through them."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.language.with_gaps import times
from simstudy.methods.base import Imputed, State, Stepped, Task, first_failure
from simstudy.methods.derivative import Derivative
from simstudy.methods.written.nonresponse import Counterfactuals
from simstudy.methods.written.operations import WEIGHT, Slopes, Terms
from simstudy.methods.written.workspace import Workspace
from simstudy.survey.columns import is_gap
from simstudy.survey.sample import Sample


class AfterLines(Stepped):
    def __init__(self, before: State, task: Task, label: str) -> None:
        super().__init__(before, task)
        step: Any = task.step
        self.workspace = space = Workspace(before, task.scope, label)
        for line in step.all_lines:
            space.run(line)
        self.written = self.written | {line.name: space.values[line.name] for line in step.lines if line.name != WEIGHT}
        self.failure, self.failures = first_failure(self.failure, self.spoilt), space.failures
        self._weights = before.unit_weights
        if WEIGHT in space.values:
            self._take_weights()
        self._take_values(step.of_estimands - {line.name for line in step.estimates}, step.read_later)
        for line in step.estimates:
            values, failure = space.number(line.name)
            self.filled[line.name] = Imputed(self._full(values[:, None]), np.zeros(len(values), int) + failure)
        self.imputed = {name: own for name, own in self.imputed.items() if name not in space.values} | self.filled
        self.facts = {line.name: self._mean(line.name) for line in step.records}

    def _full(self, values: np.ndarray) -> np.ndarray:
        return self.workspace.frames[0][1].full(values)

    def _take_weights(self) -> None:
        space = self.workspace
        given = times(space.values[WEIGHT], space.sample.sampled)
        wrong = ~np.isfinite(given)
        failure = space.failing(WEIGHT, (wrong & space.sample.present).any(axis=1), "a weight is missing or infinite")
        self.failure = first_failure(self.failure, failure)
        self._weights = np.where(space.sample.sampled, np.where(wrong, 0.0, given), self._weights)
        design = space.start.draw.weights
        self.factors = self._weights / np.where(design, design, 1)
        self.kept = (self._weights != 0) | (design == 0)

    def _take_values(self, of_estimands: Iterable[str], read_later: Iterable[str]) -> None:
        """What was expected to be complete must be so, for the units that have a weight."""
        space, task = self.workspace, self.task
        counted = space.sample.present & (self._weights != 0)
        for name in dict.fromkeys([*sorted(of_estimands), *sorted(read_later)]):
            if name not in space.values and (name not in task.gaps.items or name in task.left.items):
                continue
            values = self._full(self.column(name))
            gaps = ~np.isfinite(values) if values.dtype.kind == "f" else is_gap(values)
            rows = (gaps & counted).any(axis=1) & (name not in task.left.items)
            failure = space.failing(name, rows, f'"{name}" is then missing or infinite for a unit that has a weight')
            if name in space.values and name in of_estimands:
                self.filled[name] = Imputed(times(values, ~gaps), np.zeros(len(values), int) + failure)
            if name in read_later or name not in space.values:
                self.failure = first_failure(self.failure, failure)

    def _mean(self, name: str) -> np.ndarray:
        """Over the sampled units that have a value, unweighted."""
        values = self._full(self.workspace.values[name])
        known = self.workspace.sample.present & np.isfinite(values)
        return np.where(self.workspace.failures[name], np.nan, times(values, known).sum(axis=1) / known.sum(axis=1))

    def column(self, name: str) -> np.ndarray:
        return self.written[name] if name in self.workspace.values else self.before.column(name)

    @property
    def unit_weights(self) -> np.ndarray:
        return self._weights

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        """Made anew from the first, since a line may give a weight back to a unit that had lost it."""
        start, left = self.workspace.start, self.task.left
        columns = {name: self._full(self.column(name)) for name in [*self.imputed, *self.written] if name[0] != "#"}
        sample = start.with_written(columns)
        factors = np.ones(start.weights.shape) if self.factors is None else self.factors
        sample = sample.with_weights(factors, [name for name in sample.response if name not in left.items], left.passed)
        sample.response = {name: sample.observed([name]) for name in left.items} | sample.response
        return sample

    @cached_property
    def _counterfactuals(self) -> Counterfactuals:
        raw = [name for name in self.workspace.sample.response if name not in self.before.imputed]
        return Counterfactuals(self.workspace, self.reached, self._weights, raw, self.task.fed)

    def pull_back(self, derivative: Derivative) -> None:
        space, before = self.workspace, self.before
        inside = space.sample.sampled
        outer = {name: derivative.by_covariate.pop(name) for name in space.values if name in derivative.by_covariate}
        for name in space.values:
            derivative.by_true_value.pop(name, None)
        outer[WEIGHT] = derivative.by_weight * inside
        passed_by = derivative.by_weight - outer[WEIGHT]
        by_count = derivative.by_count + self._weights * outer[WEIGHT]
        by_last = dict(outer)
        sums, by_input = self._through_lines(derivative, outer, by_last)
        for number, terms in sums:
            by_count = by_count + terms(space.frames[number][1].values)
        by_weight = by_input.pop(WEIGHT, np.zeros(inside.shape))
        by_count = by_count + self._counterfactuals.add_errors(derivative, sums, by_last)
        derivative.by_weight = by_weight + passed_by
        derivative.by_count = by_count - before.unit_weights * by_weight
        for name in by_input.keys() & {*before.imputed, *before.written}:
            derivative.add_by_covariate(name, by_input[name])
            derivative.add_by_true_value(name, by_input[name])

    def _through_lines(
        self, derivative: Derivative, outer: dict[str, np.ndarray], by_last: dict[str, np.ndarray]
    ) -> tuple[list[tuple[int, Terms]], dict[str, np.ndarray]]:
        """The units' terms through each sum over the sample, by its line; and the derivatives by what was read.

        `by_last` gains the derivative by each item's last value.
        """
        space = self.workspace
        by_name = {
            name: slopes.sum(axis=1, keepdims=True)
            if name in space.values and space.values[name].shape[1] == 1
            else slopes
            for name, slopes in outer.items()
        }
        sums: list[tuple[int, Terms]] = []
        for number in reversed(range(len(space.frames))):
            line, frame = space.frames[number]
            if line.name not in by_name:
                continue
            last = frame.values[line.output] is space.values[line.name]
            if last and line.name in space.sample.response and by_name[line.name].shape == self._weights.shape:
                by_last[line.name] = by_name[line.name]
            slopes = Slopes(derivative.form, self._wanted[number], {line.output: by_name.pop(line.name)})
            for operation in reversed(line.operations):
                if operation.output in slopes.by_value:
                    terms = operation.pull_back(frame, slopes.by_value.pop(operation.output), slopes)
                    sums += [(number, terms)] if terms else []
            for name, own in slopes.by_value.items():
                by_name[name] = by_name[name] + own if name in by_name else own
        return sums, by_name

    @cached_property
    def _wanted(self) -> list[set[str]]:
        """For each line, the values by which a derivative is needed: those that move, and the items that it fills."""
        before, space = self.before, self.workspace
        moving = {*before.imputed, *before.written, *(name for name in space.values if name in space.sample.response)}
        moving |= {WEIGHT} if before.factors is not None else set()
        wanted = []
        for line, _ in space.frames:
            wanted.append(line.moving(moving))
            moving = moving | {line.name} if line.output in wanted[-1] else moving - {line.name}
        return wanted
