"""Expressions: parsed to a tree, checked against what is allowed, and walked. Nothing reaches `eval`."""

import ast
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from keyword import iskeyword
from typing import Any

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError, unknown
from simstudy.language.functions import (
    ACROSS_UNITS,
    DISTRIBUTIONS,
    FUNCTIONS,
    STATISTICS,
    draw,
    rank_among,
    spread_of_signal,
)
from simstudy.language.identity import identity

DERIVED = "[derived]"  # the key under which a scenario's factors carry its derived variables
MAX_DEPTH = 150
MAX_RUN = 1000  # of numbered variables
QUOTED = r"\"[^\"]*\"|'[^']*'"
NAME = r"`[^`]+`|[^\W\d][\w.]*"
RUN = rf"(?:{NAME})\[[^]]*:[^]]*\]"
_TOKEN = re.compile(rf"{QUOTED}|\d[\w.]*|\$\w+|{NAME}|\s+")
_WORDS = {"and", "or", "not", "in", "if", "else", "for", "is"}
_TRUTH_VALUES = {"true", "false", "True", "False", "TRUE", "FALSE"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: np.isin,
    ast.NotIn: lambda values, listed: ~np.isin(values, listed),
}


def factor_value(name: str, factors: Mapping[str, Any]) -> Any:
    """The value of `$name`."""
    if name[1:] not in factors:
        raise unknown("factor", name, [f"${known}" for known in factors if known != DERIVED])
    return factors[name[1:]]


def derived_in(factors: Mapping[str, Any]) -> dict[str, Any]:
    """The expression of each derived variable, by its name."""
    return factors.get(DERIVED, {})


def never_imputed(name: str) -> InputError:
    problem = f'"{name}" is derived, so it is never lost or imputed itself'
    return InputError(problem, "Name the variables that it is made from.")


def _literal(value: Any) -> ast.expr:
    return ast.List([_literal(v) for v in value], ast.Load()) if isinstance(value, list) else ast.Constant(value)


def numbered(stem: str, first: Any, last: Any) -> list[str]:
    """The names that `x[1:3]` stands for."""
    if type(first) is not int or type(last) is not int or not 0 <= first <= last < first + MAX_RUN:
        raise InputError(f"{stem}[first:last] needs two whole numbers in order, for at most {MAX_RUN} variables")
    return [f"{stem}{number}" for number in range(first, last + 1)]


def names_in(text: str, factors: Mapping[str, Any]) -> list[str]:
    """Those of a run such as `x[1:3]`. Any other text is one name."""
    if not re.fullmatch(RUN, text):
        return [text]
    return Expression(parse_tree(text, {**factors, DERIVED: {}})).variables


def quoted_name(name: str) -> str:
    """In backticks, where it would otherwise be read as something else."""
    reserved = name in {*_WORDS, *_TRUTH_VALUES, "C", "I"} or iskeyword(name)
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) and not reserved else f"`{name}`"


def parse_tree(text: str, factors: Mapping[str, Any]) -> ast.expr:
    """The unchecked tree. Names may hold dots or stand in backticks; `$name` becomes a constant.

    A derived variable becomes a copy of its own tree.
    """
    names: list[str] = []
    derived = derived_in(factors)

    def hide(match: re.Match[str]) -> str:
        token = match.group()
        if token.isspace():
            return " "
        if token[0] in "\"'" or token[0].isdigit() or token in _WORDS:
            return token
        names.append(token)
        return f" _{len(names) - 1} "

    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            name = names[int(node.id[1:])]
            if name in _TRUTH_VALUES:
                return ast.Constant(name.lower() == "true")
            if name.startswith("$"):
                return _literal(factor_value(name, factors))
            return ast.Name(name.strip("`"), ast.Load())

        def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
            match self.generic_visit(node):
                case ast.Subscript(ast.Name(stem), ast.Slice(ast.Constant(first), ast.Constant(last), None)):
                    return ast.List([ast.Name(name, ast.Load()) for name in numbered(stem, first, last)], ast.Load())
            return node

        def visit_keyword(self, node: ast.keyword) -> ast.keyword:
            return ast.keyword(node.arg and names[int(node.arg[1:])], self.visit(node.value))

    class WriteOut(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return deepcopy(derived[node.id].tree) if node.id in derived else node

        def visit_Call(self, node: ast.Call) -> ast.expr:
            return ast.Call(node.func, list(map(self.visit, node.args)), list(map(self.visit, node.keywords)))

    try:
        tree = Restore().visit(ast.parse(_TOKEN.sub(hide, text).strip(), mode="eval").body)
        return WriteOut().visit(tree) if derived else tree
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else "it is malformed or nested too deeply"
        raise InputError(f'cannot read "{text[:200]}": {cause}') from None


def _as_lists(node: Any) -> Any:
    """A tree as nested lists. Its text would not do, since that loses the backticks around a name."""
    if isinstance(node, list):
        return [_as_lists(child) for child in node]
    if not isinstance(node, ast.AST):
        return node
    children = [_as_lists(value) for name, value in ast.iter_fields(node) if name not in ("ctx", "kind")]
    return [type(node).__name__, *children]


Statistics = dict[int, np.ndarray]  # by the number of the call in its expression


class Expression:
    """A checked expression. Distributions are allowed only where `random` is true."""

    def __init__(self, tree: ast.expr, *, random: bool = False) -> None:
        self.variables: list[str] = []
        self.pointwise = True  # whether a unit's value depends on that unit alone
        self.tree, self._random = tree, random
        self._calls: list[ast.Call] = []
        self._check(tree, 0)
        self.text = ast.unparse(tree)
        self.key = identity(self)

    def settings(self) -> Any:
        return _as_lists(self.tree)

    @property
    def is_condition(self) -> bool:
        if isinstance(self.tree, ast.UnaryOp):
            return isinstance(self.tree.op, ast.Not)
        return isinstance(self.tree, ast.Compare | ast.BoolOp)

    @property
    def is_variable(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def is_random(self) -> bool:
        return any(map(self.calls, DISTRIBUTIONS))

    def calls(self, function: str) -> bool:
        return any(ast.unparse(call.func) == function for call in self._calls)

    def linear_in(self, names: Collection[str]) -> bool:
        """Whether it is a sum of these variables, each times something that is free of them all."""

        def free(node: ast.AST) -> bool:
            return not any(isinstance(child, ast.Name) and child.id in names for child in ast.walk(node))

        def linear(node: ast.AST) -> bool:
            match node:
                case ast.Name():
                    return True
                case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                    return linear(node.operand)
                case ast.BinOp(op=ast.Add() | ast.Sub()):
                    return linear(node.left) and linear(node.right)
                case ast.BinOp(op=ast.Mult() | ast.Div()) if free(node.right):
                    return linear(node.left)
                case ast.BinOp(op=ast.Mult()) if free(node.left):
                    return linear(node.right)
            return free(node)

        return linear(self.tree)

    def jumps_in(self, names: Collection[str]) -> bool:
        """Whether one of these variables stands in a comparison or is rounded."""

        def jumps(node: ast.AST) -> bool:
            rounds = isinstance(node, ast.Call) and ast.unparse(node.func) in ("floor", "ceil", "round")
            divides = isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod)
            return isinstance(node, ast.Compare) or rounds or divides

        inside = (child for node in ast.walk(self.tree) if jumps(node) for child in ast.walk(node))
        return any(isinstance(child, ast.Name) and child.id in names for child in inside)

    def _check(self, node: ast.AST, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise InputError(f"the expression is nested more than {MAX_DEPTH} deep")
        children: list[Any] = list(ast.iter_child_nodes(node))
        match node:
            case ast.Name(id=name):
                self.variables.append(name)
            case ast.Call(func=ast.Name(id=name)):
                self._check_call(name, node)
                children = [*node.args, *(keyword.value for keyword in node.keywords)]
            case ast.BinOp() | ast.UnaryOp() | ast.BoolOp() | ast.Compare() | ast.List() | ast.Load():
                pass
            case ast.Constant(value=int() | float() | str()):
                pass
            case ast.BitXor():
                raise InputError("^ is not allowed", "Write a power as x**2.")
            case _ if type(node) not in _OPERATORS:
                raise InputError(
                    f"this kind of syntax ({type(node).__name__}) is not allowed in an expression",
                    "Use numbers, variables, + - * / ** // %, comparisons, and, or, not, in, and functions.",
                )
        for child in children:
            self._check(child, depth + 1)

    def _check_call(self, name: str, call: ast.Call) -> None:
        self._calls.append(call)
        if name in FUNCTIONS:
            self.pointwise &= name not in ACROSS_UNITS
            if call.keywords or len(call.args) != FUNCTIONS[name][1]:
                hint = f"For two values of one unit, write {name}imum(a, b)." if name in ("min", "max") else ""
                raise InputError(f"{name}() takes {FUNCTIONS[name][1]} unnamed argument(s)", hint)
            if name == "sum" and not isinstance(call.args[0], ast.List):
                raise InputError("sum() adds a unit's variables, as in sum(x[1:20])", "Over the units, use mean().")
        elif name not in DISTRIBUTIONS:
            raise unknown("function", name, [*FUNCTIONS, *(DISTRIBUTIONS if self._random else [])])
        elif not self._random:
            raise InputError(f"{name}() draws random numbers, which only [population.variables] may do")
        else:
            if name == "with_noise" and call.args:
                call.keywords.insert(0, ast.keyword("signal", call.args.pop(0)))
            given = sorted(str(keyword.arg) for keyword in call.keywords)
            if call.args or given not in map(sorted, DISTRIBUTIONS[name]):
                forms = [f"{name}({', '.join(f'{key}=' for key in form)})" for form in DISTRIBUTIONS[name]]
                raise InputError(f"wrong parameters for {name}()", f"Expected {' or '.join(forms)}.")

    def evaluate(
        self,
        columns: Mapping[str, np.ndarray],
        size: tuple[int, ...],
        rng: Generator | None = None,
        statistics: Statistics | None = None,
        among: np.ndarray | None = None,
    ) -> np.ndarray:
        """One value a unit, as floats (true is 1) or as text.

        What is computed over the units is taken from `statistics`, and is put there if it is not yet. It is over
        those that are `among`, where that is given.
        """
        for name in self.variables:
            if name not in columns:
                raise unknown("variable", name, columns)
        evaluation = Evaluation(columns, size, rng, {} if statistics is None else statistics, among, self._calls)
        return np.broadcast_to(self.walked_by(evaluation), size)

    def walked_by(self, evaluation: "Evaluation") -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return evaluation.walk(self.tree)
        except InputError:
            raise
        except (TypeError, ValueError, OverflowError):
            raise InputError(
                f'cannot compute "{self.text}"', "Is text, a list or a huge value used as a number?"
            ) from None


def joined(operator: ast.boolop, conditions: Sequence[Expression]) -> Expression:
    return conditions[0] if len(conditions) == 1 else Expression(ast.BoolOp(operator, [own.tree for own in conditions]))


@dataclass
class Evaluation:
    """As nested functions, these would refer to each other, and hold the columns until Python next collects cycles."""

    columns: Mapping[str, np.ndarray]
    size: tuple[int, ...]
    rng: Generator | None
    known: Statistics
    among: np.ndarray | None
    calls: list[ast.Call]

    def walk(self, node: ast.AST) -> Any:
        value = np.asarray(self._compute(node))
        return value.astype(float, copy=False) if value.dtype.kind in "biuf" else value

    def _statistic(self, call: ast.Call, find: Callable[[], np.ndarray]) -> np.ndarray:
        if (number := self.calls.index(call)) not in self.known:
            self.known[number] = find()
        return self.known[number]

    def _over_units(self, function: Callable[..., np.ndarray], values: Any, *more: Any) -> np.ndarray:
        if self.among is None:
            return function(values, *more)
        copies = zip(np.broadcast_to(values, self.size), self.among, strict=True)
        return np.array([function(own[counted], *more) for own, counted in copies])

    def _compute(self, node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=value):
                return value if isinstance(value, str) else float(value)  # type: ignore[arg-type]
            case ast.Name(id=name):
                return self.columns[name]
            case ast.List(elts=elements):
                return [self.walk(element) for element in elements]
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](self.walk(node.operand))
            case ast.BinOp():
                return _OPERATORS[type(node.op)](self.walk(node.left), self.walk(node.right))
            case ast.BoolOp():
                return reduce(_OPERATORS[type(node.op)], map(self.walk, node.values))
            case ast.Compare():
                sides = [self.walk(side) for side in [node.left, *node.comparators]]
                if len({side.dtype.kind == "f" for side in sides if side.size}) > 1:
                    raise InputError(f'"{ast.unparse(node)}" compares text with a number', "Put a level in quotes.")
                results = [_OPERATORS[type(op)](*sides[i : i + 2]) for i, op in enumerate(node.ops)]
                return reduce(np.logical_and, results)
            case ast.Call(func=ast.Name(id="row")):
                return np.arange(self.size[-1])
            case ast.Call(func=ast.Name(id="rank")):
                values = np.broadcast_to(self.walk(node.args[0]), self.size)
                ranked = values if self.among is None else np.where(self.among, values, np.inf)
                return rank_among(values, self._statistic(node, lambda: np.sort(ranked)))
            case ast.Call(func=ast.Name(id=name)) if name in STATISTICS:
                return self._statistic(node, lambda: self._over_units(FUNCTIONS[name][0], *map(self.walk, node.args)))
            case ast.Call(func=ast.Name(id=name)) if name in FUNCTIONS:
                return FUNCTIONS[name][0](*map(self.walk, node.args))
            case ast.Call(func=ast.Name(id=name)) if self.rng is not None:
                given = {str(keyword.arg): self.walk(keyword.value) for keyword in node.keywords}
                if name == "with_noise":
                    signal = np.broadcast_to(given["signal"], self.size)
                    given["spread"] = self._statistic(node, lambda: self._over_units(spread_of_signal, signal))
                return draw(name, given, self.rng, self.size)
