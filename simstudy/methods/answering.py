"""A method that is one step, and gives its own answer for every estimand."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import numpy as np

from simstudy.errors import InputError
from simstudy.methods.base import Facts, Imputed, State, Step, Stepped, Task
from simstudy.survey.own_estimates import estimate_name

PARTS = ("estimate", "variance", "lower", "upper")
RECORD = "record"


@dataclass
class Answers:
    """For one estimand. Each of `PARTS` has a value for each replicate, and says whether it was `given`."""

    values: dict[str, np.ndarray]
    given: dict[str, np.ndarray]
    failure: np.ndarray

    @classmethod
    def empty(cls, count: int) -> "Answers":
        values = {part: np.full(count, np.nan) for part in PARTS}
        return cls(values, {part: np.zeros(count, bool) for part in PARTS}, np.zeros(count, np.int32))


class Answering(Step):
    """Write `answer`."""

    estimand_labels: tuple[str, ...] = ()

    def answer(self, state: Stepped, label: str) -> tuple[dict[str, Answers], Facts]:
        """By the estimand's label. `state` has the samples."""
        raise NotImplementedError

    def for_labels(self, labels: Collection[str]) -> Self:
        if RECORD in labels:
            raise InputError(f'a function returns its diagnostics as "{RECORD}"', "Rename the estimand of that label.")
        return self.changed(estimand_labels=tuple(labels))

    @property
    def writes(self) -> list[str]:
        return [estimate_name(label) for label in self.estimand_labels]

    def run(self, state: State, task: Task, label: str) -> State:
        after = Answered(state, task)
        after.take(*self.answer(after, label))
        return after


class Answered(Stepped):
    def take(self, answers: dict[str, Answers], facts: Facts) -> None:
        self.sample, self.facts = self.before.sample, facts
        self.answers = {estimate_name(label): own for label, own in answers.items()}
        self.imputed = self.filled = {
            name: Imputed(np.broadcast_to(own.values["estimate"][:, None], self.sample.weights.shape), own.failure)
            for name, own in self.answers.items()
        }
