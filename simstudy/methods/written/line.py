"""A line, `name = expression`, as a list of operations."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.language.identity import identity
from simstudy.methods.written.estimating import Estimating
from simstudy.methods.written.operations import (
    DESIGN_WEIGHT,
    WEIGHT,
    Operation,
    Pointwise,
    PopulationTotal,
    observed_name,
)

RECORDED = "recorded: "  # begins the name of a line of `record`, and of its diagnostic


@dataclass(frozen=True, eq=False)
class Line:
    text: str
    name: str
    operations: list[Operation]  # the last gives its value
    observed: list[str]  # the variables of which it asks who gave them

    def settings(self) -> dict[str, Any]:
        return {"line": self.text, "operations": [[type(own).__name__, *_settings(own)] for own in self.operations]}

    @cached_property
    def key(self) -> str:
        return identity(self)

    @cached_property
    def inputs(self) -> list[str]:
        """The variables that it reads, with the weights and `observed(y)`."""
        own = {operation.output for operation in self.operations}
        return list(dict.fromkeys(name for one in self.operations for name in one.inputs if name not in own))

    @cached_property
    def variables(self) -> list[str]:
        special = {WEIGHT, DESIGN_WEIGHT, *map(observed_name, self.observed)}
        return [name for name in self.inputs if name not in special]

    @property
    def formulas(self) -> list[Formula]:
        return [formula for own in self.operations if isinstance(own, Estimating) for formula in own.formulas]

    @property
    def expressions(self) -> list[Expression]:
        pointwise = (own.residual if isinstance(own, Estimating) else own for own in self.operations)
        return [own.expression for own in pointwise if isinstance(own, Pointwise | PopulationTotal)]

    @cached_property
    def random(self) -> bool:
        return any(operation.random for operation in self.operations)

    def moving(self, inputs: Collection[str]) -> set[str]:
        """Its values that depend on the whole sample, where these inputs do."""
        moving = set(inputs)
        for operation in self.operations:
            if operation.estimated or moving.intersection(operation.inputs):
                moving.add(operation.output)
        return moving

    def jumps_in(self, inputs: Collection[str]) -> bool:
        moving = self.moving(inputs)
        return any(operation.jumps_in(moving) for operation in self.operations)

    def is_number(self, inputs: Collection[str]) -> bool:
        """Whether it has one value a sample, where these inputs have."""
        numbers = set(inputs)
        for operation in self.operations:
            numbers |= {operation.output} if operation.is_number(numbers) else set()
        return self.output in numbers

    @property
    def output(self) -> str:
        return self.operations[-1].output


def _settings(operation: Operation) -> Iterator[Any]:
    for name, value in vars(operation).items():
        if isinstance(value, Pointwise):
            yield value.expression
        elif name == "constants":
            yield {key: own.tolist() for key, own in value.items()}
        elif not name.startswith("_"):
            yield value
