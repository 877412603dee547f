"""A step, the state that it changes, and the task that it has in a pipeline."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from simstudy.kernels.failures import Failure
from simstudy.language.options import Options
from simstudy.methods.derivative import Derivative
from simstudy.methods.properties import Properties
from simstudy.methods.reading import moves_in_jumps, variables_in
from simstudy.survey.gaps import Gaps
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample
from simstudy.survey.scope import sample_within

Facts = dict[str, np.ndarray]  # diagnostics, one value a replicate


def has_failure(codes: Any) -> bool:
    """Mostly none has. Comparing bytes finds that several times as fast as NumPy does, for a block's few codes."""
    if isinstance(codes, np.ndarray):
        return codes.tobytes() != bytes(codes.nbytes)
    return bool(codes)


def first_failure(*codes: Any) -> np.ndarray:
    """For each replicate, the first of these failure codes that is not 0."""
    result = codes[-1]
    for code in reversed(codes[:-1]):
        if has_failure(code):
            result = np.where(code, code, result)
    return result


@dataclass
class Imputed:
    """One item after imputation, (replicates, units)."""

    values: np.ndarray
    failure: np.ndarray
    facts: Facts = field(default_factory=dict)
    fit: Any = None  # the method's own record, for the variance estimators that suit it
    adjusted: np.ndarray | None = None  # pseudo-values that stand in for `values` in estimates
    noise_variance: np.ndarray | None = None  # the variance of each value over random imputation
    averaged: bool = False  # the values are means over donors, so a function of the item needs its own
    second_moments: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)  # of noise that is left out
    by_products: dict[str, np.ndarray] = field(default_factory=dict)  # such as "prediction", for every unit


class Step(Options):
    """It takes a state to a state. Its fields are its keys in the study file, and `kind` is its name there."""

    @property
    def properties(self) -> Properties:
        raise NotImplementedError

    def check_task(self, task: "Task", population: Population, sample_size: int) -> None:
        """Refuse, before any work, what has no meaning. The population's items are the gaps that the step meets."""

    def run(self, state: "State", task: "Task", label: str) -> "State":
        """`label` keys its random streams."""
        raise NotImplementedError

    @cached_property
    def covariates(self) -> list[str]:
        """The variables that its options name, other than those that it fills or that say who responds."""
        return variables_in(self)

    @property
    def writes(self) -> list[str]:
        """The variables that it gives values to, whether or not they were missing."""
        return []

    def follows_smoothly(self, variable: str) -> bool:
        """Whether its state pulls a derivative back to a covariate that an earlier step has imputed."""
        return False

    def jumps_in(self, variable: str) -> bool:
        return moves_in_jumps(self, variable)

    def predictors(self, item: str) -> set[str] | None:
        """The variables that it imputes the item from. None stands for all, or for not known."""
        return None

    @property
    def takes_negative_weights(self) -> bool:
        return self.properties.refits_by_sums


@dataclass(frozen=True, eq=False)
class Task:
    """What one step has to do, given the steps around it and the estimands."""

    step: Step
    number: int  # in the pipeline, from 1
    gaps: Gaps  # that it meets
    left: Gaps  # that it leaves
    items: tuple[str, ...]  # that it fills; or, for a weighting step, that a unit must have to keep its weight
    fed: tuple[str, ...]  # that it reads, and earlier steps have imputed or written
    scope: frozenset[str] | None = None  # where it works on fewer units than the pipeline does
    leaves: tuple[str, ...] = ()  # for an open step, the items that are needed and that later steps are to treat

    @property
    def filled(self) -> list[str]:
        """Its `items` if it imputes, and any others that it fills on the way; or all that it writes."""
        if self.step.writes:
            return self.step.writes
        return [item for item in self.gaps.items if item not in self.left.items and self.step.properties.imputes]

    @property
    def gates(self) -> frozenset[str]:
        """The tables of [response] that it is the first to require."""
        return self.left.passed - self.gaps.passed


class State:
    """A block of samples with its current weights and values. This class is the state before any step."""

    before: "State | None" = None

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.imputed: dict[str, Imputed] = {}
        self.written: dict[str, np.ndarray] = {}  # by lines, with their gaps
        self.factors: np.ndarray | None = None  # on the design weights, of all the steps so far
        self.kept: np.ndarray | None = None  # the units that no step has dropped
        self.failure: np.ndarray | int = 0  # of the weights; each imputed item has its own

    def column(self, name: str) -> np.ndarray:
        """A variable's current values for every sampled unit, even one that has lost its weight. It may have gaps."""
        return self.sample.column(name)

    @property
    def unit_weights(self) -> np.ndarray:
        """The current weight of one copy of each unit."""
        return self.sample.draw.weights

    def pull_back(self, derivative: Derivative) -> None:
        """From an estimate's derivative by this state to that by the state before it, in place."""

    def history(self) -> list["Stepped"]:
        """The states that steps have made, from the first to this one."""
        return []


class Stepped(State):
    """The state after a step, which was given the samples `reached`."""

    before: State

    def __init__(self, before: State, task: Task) -> None:
        self.before, self.task = before, task
        self.imputed, self.factors, self.kept = before.imputed, before.factors, before.kept
        self.failure, self.written = before.failure, before.written
        self.filled: dict[str, Imputed] = {}  # by this step
        self.failures: dict[str, Any] = {}  # of the variables that it has written
        self.facts: Facts = {}
        self.reached = before.sample if task.scope is None else sample_within(before.sample, task.scope)
        # Whatever the step makes of these replicates is a failure.
        self.spoilt = first_failure(*(before.imputed[name].failure for name in task.fed if name in before.imputed), 0)
        factors = before.factors
        if factors is not None and not task.step.takes_negative_weights and (factors < 0).any():
            negative = (factors < 0) & self.reached.present
            self.spoilt = first_failure(self.spoilt, negative.any(axis=1) * Failure.NEGATIVE_WEIGHTS)
            self.reached = self.reached.with_weights(np.where(negative, -1.0, 1.0), (), frozenset())

    def column(self, name: str) -> np.ndarray:
        return self.before.column(name)

    def by_products(self) -> dict[str, np.ndarray]:
        """The columns that the step made on the way, for a user's variance function. No later step reads them."""
        filled = self.filled.items()
        return {f"{item}_{name}": values for item, own in filled for name, values in own.by_products.items()}

    @property
    def smoothly_fed(self) -> tuple[str, ...]:
        """Those of the variables from earlier steps to which it can pull a derivative back."""
        return tuple(name for name in self.task.fed if self.task.step.follows_smoothly(name))

    def undefined_terms(self) -> np.ndarray | int:
        """A failure code, once the step has built its model matrices."""
        return self.reached.undefined_terms * Failure.UNDEFINED_TERM if self.task.fed else 0

    def history(self) -> list["Stepped"]:
        return [*self.before.history(), self]
