"""A step of which nothing is known beforehand: it may fill items, change the weights and add variables."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.methods.base import Facts, Imputed, State, Stepped, Task, first_failure
from simstudy.methods.derivative import Derivative
from simstudy.methods.imputation.base import Imputer
from simstudy.survey.columns import is_gap
from simstudy.survey.gaps import Gaps
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


@dataclass
class Changes:
    """To the samples that reached a step. Items and added variables may have gaps where no weight is left."""

    items: dict[str, np.ndarray]
    factors: np.ndarray
    failure: np.ndarray
    added: dict[str, np.ndarray] = field(default_factory=dict)
    facts: Facts = field(default_factory=dict)


class OpenStep(Imputer):
    """Write `change`."""

    adds: list[str] | None = Field(default=None, description="the new variables that later steps read")

    def change(self, state: Stepped, label: str) -> Changes:
        """`state` has the task and the samples that reached it."""
        raise NotImplementedError

    @property
    def declared(self) -> list[str]:
        return [name for name in self.adds or [] if name != "weight"]

    def gaps_left(self, gaps: Gaps, items: list[str]) -> Gaps:
        return replace(
            gaps.filling([*items, *self.declared]),
            added=tuple(dict.fromkeys([*gaps.added, *self.declared])),
            causes=gaps.causes | dict.fromkeys(self.declared, frozenset()),
        )

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        super().check_task(task, population, sample_size)
        for name in self.declared:
            if name in [*population.original.columns, *population.drawn, "design_weight"]:
                raise InputError(f'there is already a variable "{name}"', "Choose another name.", "adds")

    def run(self, state: State, task: Task, label: str) -> "AfterOpenStep":
        after = AfterOpenStep(state, task)
        after.take(self.change(after, label))
        return after


class AfterOpenStep(Stepped):
    def take(self, changes: Changes) -> None:
        before = self.before
        # The step may have read any variable.
        earlier = {name: code for state in before.history() for name, code in state.failures.items()}
        of_written = (earlier.get(name, 0) for name in before.written)
        self.failure = first_failure(self.failure, self.spoilt, *of_written, changes.failure)
        self.facts, self.own_factors, self._added = changes.facts, changes.factors, changes.added
        self.factors = changes.factors if self.factors is None else self.factors * changes.factors
        self.kept = (changes.factors != 0) & (True if self.kept is None else self.kept)
        self.written = {name: own for name, own in self.written.items() if name not in changes.items} | changes.added
        self.fill(changes.items)

    def fill(self, items: dict[str, np.ndarray]) -> None:
        self._items = items
        self.filled = {
            item: Imputed(np.nan_to_num(values) if values.dtype.kind == "f" else values, np.asarray(self.failure))
            for item, values in items.items()
        }
        self.imputed = self.imputed | self.filled

    def column(self, name: str) -> np.ndarray:
        if name in self._added:
            return self._added[name]
        earlier = self.before.column(name)
        if name not in self._items:
            return earlier
        return np.where(self.reached.sampled & ~is_gap(self._items[name]), self._items[name], earlier)

    @cached_property
    def sample(self) -> Sample:  # type: ignore[override]
        step, left = self.task.step, self.task.left
        assert isinstance(step, OpenStep)
        columns = {name: self.column(name) for name in [*self._items, *step.declared]}
        return self.before.sample.with_written(columns).with_weights(self.own_factors, list(columns), left.passed)

    def pull_back(self, derivative: Derivative) -> None:
        """With its results taken as given, which serves for the nonresponse variance of earlier weighting."""
        derivative.by_weight = derivative.by_weight * self.own_factors
