"""Reading an estimand: a call such as `mean(y, by=region)`, or arithmetic on such calls."""

import ast
import json
from typing import Any

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import Expression, parse_tree
from simstudy.language.functions import ACROSS_UNITS, FUNCTIONS, NAME_IT_FIRST, OVER_THE_POPULATION
from simstudy.language.options import Factors
from simstudy.survey.combinations import Combination, placeholder
from simstudy.survey.estimands import ESTIMANDS, Estimand, Quantile

_SWITCHES: dict[str, list[Any]] = {"weighted": [True, False], "of": ["population", "sample"]}  # default first
_OF_NUMBERS = FUNCTIONS.keys() - ACROSS_UNITS - {"sum", "dot", "pick"}


def parse_estimand(text: Any, factors: Factors) -> Estimand:
    formula, parts = parse_arithmetic(str(text), factors)
    if not parts:
        raise InputError(f'expected a call such as "total(y)", not {text!r}')
    if formula.is_variable:
        return parts[0]
    if formula.jumps_in(formula.variables):
        raise InputError("an estimate that is compared or rounded moves in jumps", "Put conditions inside the calls.")
    return Combination.of(formula, parts)


def parse_arithmetic(text: str, factors: Factors) -> tuple[Expression, list[Estimand]]:
    """An expression with a placeholder for each estimand in it, and those estimands."""
    parts: list[Estimand] = []

    class Extract(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.expr:
            name = ast.unparse(call.func)
            if name in _OF_NUMBERS:
                return ast.Call(call.func, [self.visit(argument) for argument in call.args], call.keywords)
            if name not in ESTIMANDS:
                error = unknown("estimand", name, ESTIMANDS)
                raise InputError(error.problem, f'{error.hint} A coefficient is {{ model = "y ~ x", term = "x" }}.')
            parts.append(_parse_call(call))
            return ast.Name(placeholder(len(parts) - 1), ast.Load())

        def visit_Name(self, node: ast.Name) -> ast.expr:
            raise InputError(f'expected a call such as "total({node.id})", not {text!r}')

    try:
        return Expression(Extract().visit(parse_tree(text, factors))), parts
    except RecursionError:
        raise InputError("the expression is nested too deeply") from None


def parse_by(tree: ast.expr) -> list[Expression]:
    """One variable or expression, or a list of them to cross."""
    crossed = [Expression(node) for node in (tree.elts if isinstance(tree, ast.List) else [tree])]
    if not crossed or not all(own.variables for own in crossed):
        raise InputError("by= takes a variable without quotes, as in by=region, or a list of them")
    return crossed


def _parse_call(call: ast.Call) -> Estimand:
    text, kind = ast.unparse(call), ESTIMANDS[ast.unparse(call.func)]
    named = {keyword.arg: keyword.value for keyword in call.keywords}
    where = Expression(named.pop("where")) if "where" in named else None
    options: dict[str, Any] = {"by": parse_by(named.pop("by"))} if "by" in named else {}
    if kind is Quantile:
        p = named.pop("p", None) or (call.args.pop() if call.args else None)
        if not (isinstance(p, ast.Constant) and isinstance(p.value, float) and 0 < p.value < 1):
            raise InputError(f'a quantile needs a share between 0 and 1, as in "{kind.usage}"')
        options["p"] = p.value
    for key, choices in _SWITCHES.items():
        given = named.pop(key, ast.Constant(choices[0]))
        if not isinstance(given, ast.Constant) or given.value not in choices:
            raise InputError(f"{key}= takes {' or '.join(map(json.dumps, choices))}")
        if given.value == choices[1]:
            options |= {"of_sample": True} | ({"weighted": False} if key == "weighted" else {})
    names = [node.id if isinstance(node, ast.Name) else f"({ast.unparse(node)})" for node in call.args]
    if named or not len(set(names)) == len(call.args) == kind.arity:
        hint = "Its arguments must differ. The further options are where=, by=, of= and weighted=."
        raise InputError(f'expected the form "{kind.usage}", not "{text}"', hint)
    pairs = zip(names, call.args, strict=True)
    derived = {name: Expression(node) for name, node in pairs if not isinstance(node, ast.Name)}
    if not all(expression.pointwise for expression in derived.values()):
        raise InputError(f"{OVER_THE_POPULATION} cannot stand inside an estimand", NAME_IT_FIRST)
    return kind(names, where, derived, **options)
