"""The derivative of an expression by one of its variables, as another expression."""

import ast

from simstudy.errors import InputError
from simstudy.language.expressions import Expression, parse_tree

# By each argument in turn, which are called a, b and c. Whatever is not listed is flat between its jumps.
_RULES: dict[type | str, list[str]] = {
    ast.Add: ["1", "1"],
    ast.Sub: ["1", "-1"],
    ast.Mult: ["b", "a"],
    ast.Div: ["1 / b", "-a / b**2"],
    ast.Pow: ["b * a**(b - 1)", "a**b * log(a)"],
    ast.Mod: ["1", "-(a // b)"],
    ast.USub: ["-1"],
    ast.UAdd: ["1"],
    "exp": ["exp(a)"],
    "log": ["1 / a"],
    "log1p": ["1 / (1 + a)"],
    "log10": ["1 / (a * log(10))"],
    "sqrt": ["0.5 / sqrt(a)"],
    "abs": ["where(a < 0, -1, 1)"],
    "sin": ["cos(a)"],
    "cos": ["-sin(a)"],
    "logistic": ["logistic(a) * logistic(-a)"],
    "normal_cdf": ["exp(-a**2 / 2) / sqrt(2 * 3.141592653589793)"],
    "minimum": ["a <= b", "a > b"],
    "maximum": ["a >= b", "a < b"],
    "clip": ["b <= a <= c", "a < b", "a > c"],
    "where": ["0", "a != 0", "a == 0"],
}


def derivative(expression: Expression, name: str) -> Expression:
    """Of an expression whose value for a unit depends on that unit alone."""
    return Expression(_of(expression.tree, name) or ast.Constant(0))


def _of(node: ast.AST, name: str) -> ast.expr | None:
    """None stands for 0."""
    key: type | str
    match node:
        case ast.Name(found):
            return ast.Constant(1) if found == name else None
        case ast.BinOp(left, operator, right):
            key, arguments = type(operator), [left, right]
        case ast.UnaryOp(operator, operand):
            key, arguments = type(operator), [operand]
        case ast.Call(ast.Name("sum" | "dot" as function)):
            raise InputError(f"{function}() has no derivative here", "Write the sum out.")
        case ast.Call(ast.Name(function), arguments):
            key = function
        case _:
            return None
    total = None
    for rule, argument in zip(_RULES.get(key, []), arguments, strict=False):
        if inner := _of(argument, name):
            term = ast.BinOp(_Substitute(arguments).visit(parse_tree(rule, {})), ast.Mult(), inner)
            total = ast.BinOp(total, ast.Add(), term) if total else term
    return total


class _Substitute(ast.NodeTransformer):
    def __init__(self, arguments: list[ast.expr]) -> None:
        self._arguments = dict(zip("abc", arguments, strict=False))

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._arguments.get(node.id, node)
