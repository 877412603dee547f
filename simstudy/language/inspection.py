"""What an expression does with its variables, read from its tree."""

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.language.expressions import Expression
from simstudy.language.functions import STATISTICS


@dataclass
class Comparison:
    """Of one variable with constants, as in `g == 'a'` or `1 <= k < 3`."""

    node: ast.Compare
    variable: str
    literals: list[str | float]

    @property
    def names_levels(self) -> bool:
        """Unlike a limit, as in `date < '2020'`."""
        return _names_levels(self.node)

    def holds_for(self, values: list[Any]) -> list[bool]:
        return (Expression(self.node).evaluate({self.variable: np.array(values)}, (len(values),)) != 0).tolist()

    def substitute(self, others: Mapping[Any, Any]) -> None:
        """Put other constants in place of these. This changes the expression."""
        for node in ast.walk(self.node):
            if isinstance(node, ast.Constant):
                node.value = others[node.value]

    def restate(self, values: list[Any]) -> None:
        """Make it hold for just these values. This changes the expression."""
        self.literals = values
        self.node.left = ast.Name(self.variable, ast.Load())
        self.node.ops = [ast.In()]
        self.node.comparators = [ast.List([ast.Constant(value) for value in values], ast.Load())]


def _names_levels(node: ast.Compare) -> bool:
    return all(isinstance(operator, ast.Eq | ast.NotEq | ast.In | ast.NotIn) for operator in node.ops)


def _constants(node: ast.AST) -> list[str | float] | None:
    try:
        value = ast.literal_eval(node)
    except (ValueError, TypeError):
        return None
    values = value if isinstance(value, list) else [value]
    return values if all(isinstance(one, str | int | float) for one in values) else None


def comparisons(expression: Expression) -> Iterator[Comparison]:
    for node in ast.walk(expression.tree):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            names = [side.id for side in sides if isinstance(side, ast.Name)]
            constants = [found for side in sides if (found := _constants(side)) is not None]
            if len(names) == 1 and len(constants) == len(sides) - 1:
                yield Comparison(node, names[0], [value for found in constants for value in found])


def ranked_together(expression: Expression) -> set[str]:
    """The variables that are compared with each other by their order."""
    nodes = (node for node in ast.walk(expression.tree) if isinstance(node, ast.Compare) and not _names_levels(node))
    sides = ([side.id for side in [node.left, *node.comparators] if isinstance(side, ast.Name)] for node in nodes)
    return {name for names in sides if len(names) > 1 for name in names}


def used_as_numbers(expression: Expression, may_give_text: bool) -> set[str]:
    """The variables for which text would be an error."""

    def within(node: ast.AST, takes_text: bool) -> Iterator[str]:
        match node:
            case ast.Name(name):
                yield from [] if takes_text else [name]
            case ast.Call(ast.Name("where"), [condition, *branches]):
                yield from within(condition, False)
                yield from (name for branch in branches for name in within(branch, takes_text))
            case ast.Call(function, arguments, keywords):
                sorts = ast.unparse(function) == "rank"
                yield from (name for child in [*arguments, *keywords] for name in within(child, sorts))
            case _:
                inherited = isinstance(node, ast.Compare) or (takes_text and isinstance(node, ast.List))
                yield from (name for child in ast.iter_child_nodes(node) for name in within(child, inherited))

    return set(within(expression.tree, may_give_text))


def unknown_units(
    expression: Expression, columns: Mapping[str, np.ndarray], gaps: Mapping[str, np.ndarray], shape: tuple[int, int]
) -> np.ndarray:
    """Those whose value depends on a gap. The branch that is not taken does not count, as in R's `ifelse` and `&`."""

    def unknown(node: ast.AST) -> np.ndarray:
        match node:
            case ast.Name(name) if name in gaps:
                return gaps[name]
            case ast.Call(ast.Name(function)) if function in STATISTICS:
                return np.zeros(shape, bool)
            case ast.Call(ast.Name("where"), [condition, first, second]):
                settled = decides(condition, True) & ~unknown(first) | decides(condition, False) & ~unknown(second)
                return ~settled & any_of([condition, first, second])
            case ast.BoolOp(operator, operands):
                decided = np.any([decides(operand, isinstance(operator, ast.Or)) for operand in operands], axis=0)
                return ~decided & any_of(operands)
        return any_of(ast.iter_child_nodes(node))

    def any_of(nodes: Any) -> np.ndarray:
        return np.any([np.zeros(shape, bool), *map(unknown, nodes)], axis=0)

    def decides(condition: ast.expr, outcome: bool) -> np.ndarray:
        part = Expression(condition, random=True)
        if not part.pointwise or part.is_random:
            return np.zeros(shape, bool)
        return ~unknown(condition) & ((part.evaluate(columns, shape) != 0) == outcome)

    return unknown(expression.tree)
