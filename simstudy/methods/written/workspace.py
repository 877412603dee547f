"""Running lines on the values of a state."""

from typing import Any

import numpy as np

from simstudy.methods.base import State, first_failure
from simstudy.methods.written.line import Line
from simstudy.methods.written.operations import DESIGN_WEIGHT, WEIGHT, Frame, observed_name
from simstudy.survey.scope import sample_within


class Workspace:
    """The values that lines see after a state, as they run one after another."""

    def __init__(self, state: State, scope: frozenset[str] | None, label: str) -> None:
        self._state, self._label = state, label
        self.start = (state.history()[0].before if state.history() else state).sample
        self.sample = self.start if scope is None else sample_within(self.start, scope)
        self.entering: dict[str, np.ndarray] = {}  # what the lines have read from the state
        self.values: dict[str, np.ndarray] = {}  # what they have written
        self.failures: dict[str, Any] = {}
        self.frames: list[tuple[Line, Frame]] = []

    def _entering(self, name: str, line: Line) -> np.ndarray:
        if name == WEIGHT:
            return self._state.unit_weights
        if name == DESIGN_WEIGHT:
            return self.start.draw.weights
        for item in (item for item in line.observed if name == observed_name(item)):
            return self.sample.shared(name, lambda: 1.0 * self.sample.observed([item]))  # noqa: B023
        changed = name in self._state.written or name in self._state.imputed
        return self._state.column(name) if changed else self.sample.column(name)

    def run(self, line: Line) -> Frame:
        """Equal lines on the same values are computed once, in whatever method."""
        for name in line.inputs:
            if name not in self.values and name not in self.entering:
                self.entering[name] = self._entering(name, line)
        inputs = {name: self.values[name] if name in self.values else self.entering[name] for name in line.inputs}
        changed = {*self.values, *self._state.written, *self._state.imputed}.intersection(inputs)
        stream = f"method:{self._label}:line {len(self.frames)}" if line.random else ""

        def compute() -> Frame:
            frame = Frame(self.sample, inputs, changed, line.text, stream)
            for operation in line.operations:
                frame.values[operation.output] = operation.compute(frame)
            return frame

        # The frame keeps its inputs, so that no other arrays get their ids.
        frame = self.sample.shared((line.key, stream, *map(id, inputs.values())), compute)
        self.frames.append((line, frame))
        self.values[line.name] = frame.values[line.output]
        self.failures[line.name] = first_failure(*(self.failures.get(name, 0) for name in inputs), frame.failure)
        return frame

    def failing(self, name: str, rows: np.ndarray, cause: str) -> Any:
        """The failure of a variable, with one more cause."""
        if not rows.any():
            return self.failures.get(name, 0)
        text = next((line.text for line, _ in reversed(self.frames) if line.name == name), self.frames[-1][0].text)
        return first_failure(self.failures.get(name, 0), rows * self.sample.reasons.code(f'the line "{text}": {cause}'))

    def number(self, name: str) -> tuple[np.ndarray, Any]:
        """The value of a line that has one a sample, and its failure."""
        values = self.values[name][:, 0]
        return values, self.failing(name, ~np.isfinite(values), "its value is not a number")
