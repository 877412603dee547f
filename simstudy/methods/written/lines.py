"""Consecutive lines of a pipeline, as one step."""

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.methods.base import State, Step, Task
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.methods.written.estimating import Estimating
from simstudy.methods.written.line import Line
from simstudy.methods.written.operations import WEIGHT
from simstudy.methods.written.state import AfterLines
from simstudy.survey.population import Population


class Lines(Step):
    kind = "lines"

    lines: Any = ()
    estimates: Any = ()  # lines that come after the others, and stand for an estimand's estimate
    records: Any = ()  # the same, for the diagnostics
    of_estimands: Any = frozenset()  # the estimands' variables
    read_later: Any = frozenset()

    def settings(self) -> dict[str, Any]:
        named = {"estimates": self.estimates, "record": self.records}
        return {"lines": self.lines} | {key: {line.name: line for line in own} for key, own in named.items() if own}

    @cached_property
    def all_lines(self) -> list[Line]:
        return [*self.lines, *self.estimates, *self.records]

    @cached_property
    def exported(self) -> set[str]:
        """What it writes for the estimands or for later steps."""
        written = {line.name for line in self.lines}
        return written & {WEIGHT, *self.of_estimands, *self.read_later} | {line.name for line in self.estimates}

    @cached_property
    def deciding(self) -> list[Line]:
        """The lines on which some estimate may depend."""
        needed, found = set(self.exported), []
        for line in reversed([*self.lines, *self.estimates]):
            if line.name in needed:
                found.append(line)
                needed = needed - {line.name} | set(line.inputs)
        return found[::-1]

    def moving(self, inputs: Iterable[str]) -> tuple[set[str], bool]:
        """The variables that then depend on the whole sample, where these do; and whether a line jumps with one."""
        moving, jumps = set(inputs), False
        for line in self.deciding:
            jumps |= line.jumps_in(moving)
            moving = moving | {line.name} if line.output in line.moving(moving) else moving - {line.name}
        return moving, jumps

    @cached_property
    def properties(self) -> Properties:
        random, (_, jumps) = any(line.random for line in self.deciding), self.moving([WEIGHT])
        imputes = any(line.name in self.of_estimands for line in self.lines)
        fits = any(operation.estimated for line in self.deciding for operation in line.operations)
        return Properties(
            imputes=imputes,
            adjusts_weights=WEIGHT in self.exported,
            changes_full_sample=WEIGHT in self.exported or bool(self.estimates),
            predicts=imputes and fits and not random,
            finds_curves=True,
            offers_expectation=False,
            noise=Noise.DEPENDENT if random else Noise.NONE,
            smoothness=Smoothness.STEPPED if jumps else Smoothness.SMOOTH,
            linear=not random,
            has_derivative=not jumps,
            needs_numbers=False,
        )

    @cached_property
    def covariates(self) -> list[str]:
        return _read_before_written(self.all_lines)

    @property
    def writes(self) -> list[str]:
        return list(dict.fromkeys(line.name for line in [*self.lines, *self.estimates] if line.name != WEIGHT))

    def for_estimates(self, names: Collection[str]) -> "Lines":
        """Without the estimates of other estimands."""
        return self.changed(estimates=tuple(line for line in self.estimates if line.name in names))

    @property
    def treats_nonresponse(self) -> bool:
        return self.properties.imputes or bool(self.estimates) or any(line.observed for line in self.deciding)

    def jumps_in(self, variable: str) -> bool:
        return self.moving([variable])[1]

    def follows_smoothly(self, variable: str) -> bool:
        """Where it does not, it says so by `has_derivative`, and what it pulls back is still near."""
        return True

    @property
    def takes_negative_weights(self) -> bool:
        return True

    def check_task(self, task: Task, population: Population, sample_size: int) -> None:
        """The rehearsal has already followed the gaps."""
        check_lines(self.all_lines, population.original, task.gaps.added, task.gaps.causes.keys())
        if WEIGHT in self.of_estimands and any(WEIGHT in [line.name, *line.inputs] for line in self.all_lines):
            raise InputError('in a line "weight" is the survey weight, and an estimand has that name too', "Rename it.")

    def run(self, state: State, task: Task, label: str) -> State:
        with np.errstate(all="ignore"):
            return AfterLines(state, task, label)


def _read_before_written(lines: list[Line]) -> list[str]:
    read: dict[str, None] = {}
    written: set[str] = set()
    for line in lines:
        read |= dict.fromkeys(name for name in line.variables if name not in written)
        written.add(line.name)
    return list(read)


def check_lines(lines: list[Line], population: Population, added: Collection[str], written: Collection[str]) -> None:
    """`population` is the one that the pipeline starts from. Earlier steps have `written` some variables."""
    added, written = set(added), set(written)
    for line in lines:
        with at(f'"{line.text}"'):
            if line.name in population.drawn:
                raise InputError(f'"{line.name}" is recorded by the response', "Choose another name.")
            for operation in line.operations:
                for name in written.intersection(operation.of_population):
                    raise InputError(f'"{name}" is written by a line, so the population does not have it')
                operation.check(population)
                if isinstance(operation, Estimating):
                    _check_formulas(operation, population.with_added(added))
        written.add(line.name)
        added |= {line.name} - {WEIGHT, *population.items}


def _check_formulas(operation: Estimating, population: Population) -> None:
    for formula in operation.formulas:
        for term, reading in zip(formula.terms, formula.readings, strict=True):
            if set(term.variables).intersection(population.items) and (reading.curve or not term.pointwise):
                problem = f'"{reading.label}" would take from the population what only its respondents show'
                raise InputError(problem, "Write the terms out, as in y + I(y**2).")
    counts = {len(population.basis(formula)) for formula in operation.formulas}
    if len(counts) > 1:
        raise InputError("against= needs as many columns as the terms that are solved for")
