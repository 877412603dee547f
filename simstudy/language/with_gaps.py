"""Computing an expression on values that may be missing. A gap spreads, except that a product with 0 is 0."""

import ast
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from simstudy.kernels.sampling import product_or_zero, select
from simstudy.language.expressions import Evaluation, Expression
from simstudy.language.functions import FUNCTIONS


def evaluate_with_gaps(expression: Expression, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Of a pointwise expression, in the shape that its variables broadcast to."""
    return expression.walked_by(_WithGaps(columns, (), None, {}, None, []))


def times(first: Any, second: Any) -> np.ndarray:
    """Their product, which is 0 where either is."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    if first.size < second.size:
        first, second = second, first
    if second.size < first.size and np.isfinite(second).all() and second.all():
        return first * second
    if first.shape != second.shape:
        shape = np.broadcast_shapes(first.shape, second.shape)
        first, second = np.broadcast_to(first, shape), np.broadcast_to(second, shape)
    flat = (own.reshape(-1) if own.flags.carray else own.flatten() for own in (first, second))
    return product_or_zero(*flat).reshape(first.shape)


def without_gaps(values: np.ndarray) -> np.ndarray:
    """With 0 for each."""
    return np.where(np.isnan(values), 0.0, values) if np.isnan(values.sum()) else values


def _gaps(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values == ""


def _choose(mask: Any, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    whole = all(own.dtype == float and own.shape == np.shape(mask) and own.flags.carray for own in (first, second))
    return select(mask, first, second) if whole and first.ndim == 2 else np.where(mask, first, second)


class _WithGaps(Evaluation):
    def _compute(self, node: ast.AST) -> Any:
        match node:
            case ast.BinOp(left, ast.Mult(), right):
                return times(self.walk(left), self.walk(right))
            case ast.BinOp(left, ast.Div(), right):
                top, bottom = self.walk(left), self.walk(right)
                if np.isnan(np.sum(bottom)):
                    return np.where((top == 0) & np.isnan(bottom), 0.0, np.divide(top, bottom))
                return np.divide(top, bottom)
            case ast.UnaryOp(ast.Not(), operand):
                return 1 - np.abs(np.sign(self.walk(operand)))
            case ast.BoolOp(operator, operands):
                truths = [np.abs(np.sign(self.walk(operand))) for operand in operands]
                if isinstance(operator, ast.And):
                    return reduce(times, truths)
                return 1 - reduce(times, [1 - truth for truth in truths])
            case ast.Compare(left, _, comparators):
                sides = [self.walk(side) for side in [left, *comparators] if not isinstance(side, ast.List)]
                gaps, truth = reduce(np.logical_or, map(_gaps, sides)), super()._compute(node)
                return np.where(gaps, np.nan, truth) if np.any(gaps) else np.asarray(truth, float)
            case ast.Call(ast.Name("where"), [condition, first, second]):
                chooses = self.walk(condition)
                chosen = _choose(chooses != 0, np.asarray(self.walk(first)), np.asarray(self.walk(second)))
                if not np.isnan(np.sum(chooses)):
                    return chosen
                return np.where(np.isnan(chooses), np.nan if chosen.dtype.kind == "f" else "", chosen)
            case ast.Call(ast.Name("pick"), [position, listed]):
                number, values = self.walk(position), self.walk(listed)
                valid = np.isin(number, np.arange(len(values)))
                return np.where(valid, FUNCTIONS["pick"][0](np.where(valid, number, 0), values), np.nan)
        return super()._compute(node)
