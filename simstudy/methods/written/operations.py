"""What a line is made of. Each operation computes one value, and pulls a derivative back to the values that it read.

A value is (replicates, units), or (replicates, 1) for one number a sample. `weight` is that of one copy of a unit, and
every sum over the sample multiplies it by the unit's count. So any line follows resampling.
"""

from collections.abc import Callable, Collection, MutableMapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from simstudy.errors import InputError
from simstudy.language.derivatives import derivative
from simstudy.language.expressions import Expression
from simstudy.language.functions import draw
from simstudy.language.with_gaps import evaluate_with_gaps, times
from simstudy.methods.base import first_failure
from simstudy.methods.derivative import Form
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

WEIGHT, DESIGN_WEIGHT = "weight", "design_weight"
Values = MutableMapping[str, np.ndarray]
Terms = Callable[[Values], np.ndarray]  # each unit's term in the estimate, through one sum over the sample


def observed_name(item: str) -> str:
    return f"observed({item})"


@dataclass
class Frame:
    """One line at work on a block of samples, which has the design's weights and the items' gaps."""

    sample: Sample
    values: Values  # what the line reads, and what its operations have computed
    changed: Collection[str]  # the variables whose values are no longer the sample's own
    text: str
    stream: str
    failure: np.ndarray | int = 0
    records: dict[str, Any] = field(default_factory=dict)  # that operations keep for the pass back, by their outputs

    def fail(self, rows: Any, cause: str) -> None:
        if rows.any():
            self.failure = first_failure(
                self.failure, rows * self.sample.reasons.code(f'the line "{self.text}": {cause}')
            )

    def full(self, values: np.ndarray) -> np.ndarray:
        shape = self.sample.weights.shape
        return values if values.shape == shape else np.broadcast_to(values, shape).copy()

    def counted(self, weights: np.ndarray) -> np.ndarray:
        """Weights of single copies, times the counts."""
        once = self.sample.shared("each counts once", lambda: (self.sample.counts == 1).all())
        return self.full(weights) if once else times(self.sample.counts, weights)


@dataclass
class Slopes:
    """An estimate's derivatives by a line's values."""

    form: Form
    wanted: Collection[str]
    by_value: dict[str, np.ndarray]

    def add(self, name: str, slopes: np.ndarray, like: np.ndarray) -> None:
        """`like` is the value itself."""
        if like.shape[-1:] != slopes.shape[-1:]:
            slopes = slopes.sum(axis=-1, keepdims=True)
        self.by_value[name] = self.by_value[name] + slopes if name in self.by_value else slopes


@dataclass
class Operation:
    output: str

    estimated: ClassVar[bool] = False  # its value depends on the whole sample
    random: ClassVar[bool] = False

    @property
    def inputs(self) -> list[str]:
        raise NotImplementedError

    def jumps_in(self, moving: Collection[str]) -> bool:
        """Whether it lacks a derivative, where these of its inputs depend on the whole sample."""
        return False

    def is_number(self, numbers: Collection[str]) -> bool:
        """Whether it has one value a sample, where these inputs have."""
        return False

    @property
    def of_population(self) -> list[str]:
        """The variables that it reads there."""
        return []

    def check(self, population: Population) -> None:
        """Refuse what has no meaning in the population, whose items are the variables that ever go missing."""

    def compute(self, frame: Frame) -> np.ndarray:
        raise NotImplementedError

    def pull_back(self, frame: Frame, by_output: np.ndarray, slopes: Slopes) -> Terms | None:
        return None

    def gaps(self, values: Values) -> np.ndarray | bool:
        """For a rehearsal without fits: where its value is missing. It refuses a gap that would reach a sum."""
        return False


@dataclass
class Pointwise(Operation):
    expression: Expression

    @property
    def inputs(self) -> list[str]:
        return self.expression.variables

    def jumps_in(self, moving: Collection[str]) -> bool:
        return self.expression.jumps_in(moving)

    def is_number(self, numbers: Collection[str]) -> bool:
        return all(name in numbers for name in self.inputs)

    def of(self, values: Values) -> np.ndarray:
        return evaluate_with_gaps(self.expression, values)

    def compute(self, frame: Frame) -> np.ndarray:
        values = self.of(frame.values)
        return np.full((len(frame.sample.weights), 1), values) if not values.ndim else values

    @cached_property
    def _derivatives(self) -> dict[str, Expression]:
        return {}

    def slope(self, name: str, values: Values) -> np.ndarray:
        if name not in self._derivatives:
            self._derivatives[name] = derivative(self.expression, name)
        return evaluate_with_gaps(self._derivatives[name], values)

    def pull_back(self, frame: Frame, by_output: np.ndarray, slopes: Slopes) -> None:
        for name in dict.fromkeys(self.inputs):
            if name in slopes.wanted:
                slopes.add(name, times(by_output, self.slope(name, frame.values)), frame.values[name])


@dataclass
class Statistic(Operation):
    """`total()` and its like. The estimand's arguments are values of the line, and so are its `weights`."""

    estimand: Estimand
    weights: str

    estimated = True

    @property
    def inputs(self) -> list[str]:
        return [*self.estimand.arguments, self.weights]

    def jumps_in(self, moving: Collection[str]) -> bool:
        return not self.estimand.smooth

    def is_number(self, numbers: Collection[str]) -> bool:
        return True

    def _inside(self, frame: Frame, values: Values) -> tuple[dict[str, np.ndarray], np.ndarray]:
        weights = frame.counted(values[self.weights])
        return {name: times(values[name], weights != 0) for name in self.estimand.arguments}, weights

    def compute(self, frame: Frame) -> np.ndarray:
        columns, weights = self._inside(frame, frame.values)
        finite = np.all([np.isfinite(own.sum(axis=1)) for own in [weights, *columns.values()]], axis=0)
        frame.fail(~finite, f"a value that is missing or infinite reaches {self.estimand.kind}()")
        return np.where(finite, self.estimand.estimate(columns, weights), np.nan)[:, None]

    def gaps(self, values: Values) -> bool:
        for name in self.estimand.arguments:
            refuse_gaps(values[name], values[self.weights], f"{self.estimand.kind}()")
        return False

    def pull_back(self, frame: Frame, by_output: np.ndarray, slopes: Slopes) -> Terms:
        columns, weights = self._inside(frame, frame.values)
        influence, by_argument = self.estimand.linearise(columns, weights)
        if self.weights in slopes.wanted:
            slopes.add(self.weights, times(by_output, frame.counted(influence)), frame.values[self.weights])
        for name in by_argument.keys() & set(slopes.wanted):
            slopes.add(name, times(by_output * by_argument[name], weights), frame.values[name])

        def terms(values: Values) -> np.ndarray:
            if values is frame.values:
                return times(by_output, weights * influence)
            others, other_weights = self._inside(frame, values)
            moved = sum(slope * (others[name] - columns[name]) for name, slope in by_argument.items())
            return times(by_output, other_weights * (influence + moved))

        return terms


def refuse_gaps(values: np.ndarray, weights: np.ndarray | float, what: str) -> None:
    if np.isnan(times(values, weights)).any():
        hint = "Multiply it by observed() of its item, or give the sum where=observed(...)."
        raise InputError(f"a missing value reaches {what}", hint)


@dataclass
class DesignVariance(Operation):
    argument: str

    estimated = True

    @property
    def inputs(self) -> list[str]:
        return [self.argument]

    def is_number(self, numbers: Collection[str]) -> bool:
        return True

    def compute(self, frame: Frame) -> np.ndarray:
        terms = times(frame.sample.weights, frame.values[self.argument])
        frame.fail(~np.isfinite(terms.sum(axis=1)), "a value that is missing or infinite reaches design_variance()")
        return frame.sample.draw.variance_of_sum(terms)[:, None]

    def gaps(self, values: Values) -> bool:
        refuse_gaps(values[self.argument], 1.0, "design_variance()")
        return False


@dataclass
class PopulationTotal(Operation):
    expression: Expression

    @property
    def inputs(self) -> list[str]:
        return []

    def is_number(self, numbers: Collection[str]) -> bool:
        return True

    @property
    def of_population(self) -> list[str]:
        return self.expression.variables

    def check(self, population: Population) -> None:
        if population.real:
            raise InputError("the population of a real sample is not known", "Write the number itself.")
        population.require_complete(self.expression.variables, "A method may not know an item's total.")
        population.values(self.expression)

    def compute(self, frame: Frame) -> np.ndarray:
        return frame.sample.population_total(self.expression)[:, None]


@dataclass
class Draw(Operation):
    """One independent draw a unit."""

    distribution: str
    parameters: dict[str, str]
    constants: dict[str, np.ndarray]  # the lists of categorical()

    estimated = random = True

    @property
    def inputs(self) -> list[str]:
        return list(self.parameters.values())

    def gaps(self, values: Values) -> np.ndarray | bool:
        return ~np.isfinite(sum(values[name] for name in self.inputs))

    def compute(self, frame: Frame) -> np.ndarray:
        shape = frame.sample.weights.shape
        skipped = self.gaps(frame.values) | ~frame.sample.sampled
        given = {key: np.where(skipped, 0.5, frame.values[name]) for key, name in self.parameters.items()}
        try:
            drawn = draw(self.distribution, given | self.constants, frame.sample.stream(frame.stream), shape)
        except InputError:
            self._leave_out_invalid(frame, given)
            drawn = draw(self.distribution, given | self.constants, frame.sample.stream(frame.stream), shape)
        return np.where(skipped, np.nan, drawn)

    def _leave_out_invalid(self, frame: Frame, given: dict[str, np.ndarray]) -> None:
        count, units = frame.sample.weights.shape
        for r in range(count):
            try:
                own = {key: values[r] for key, values in given.items()}
                draw(self.distribution, own | self.constants, np.random.default_rng(0), (units,))
            except InputError as error:
                frame.fail(np.arange(count) == r, error.problem.partition(", not ")[0])
                for values in given.values():
                    values[r] = 0.5
