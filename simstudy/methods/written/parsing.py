"""Reading a line, `name = expression`, into its operations."""

import ast
import re
from functools import reduce
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.language.expressions import NAME, QUOTED, Expression, derived_in, never_imputed, parse_tree
from simstudy.language.formulas import Formula
from simstudy.language.functions import ACROSS_UNITS, DISTRIBUTIONS, FUNCTIONS, draw
from simstudy.language.options import Factors
from simstudy.methods.models.trees import TreeOptions
from simstudy.methods.written.estimating import PREDICTOR
from simstudy.methods.written.fit import MEANS, Fit
from simstudy.methods.written.learn import Learn
from simstudy.methods.written.line import Line
from simstudy.methods.written.operations import (
    DESIGN_WEIGHT,
    WEIGHT,
    DesignVariance,
    Draw,
    Operation,
    Pointwise,
    PopulationTotal,
    Statistic,
    observed_name,
)
from simstudy.methods.written.solve import Solve
from simstudy.survey.estimands import Estimand, Mean, Quantile, Ratio, Total

_STATISTICS: dict[str, type[Estimand]] = {own.kind: own for own in (Total, Mean, Ratio, Quantile)}
_POINTWISE = FUNCTIONS.keys() - ACROSS_UNITS
_DISTRIBUTIONS = DISTRIBUTIONS.keys() - {"with_noise"}
_OWN = ["observed", "population_total", "population_size", "fit", "solve"]
_OF_LEARNER = [*TreeOptions.model_fields, "folds"]
_USAGE = {
    "fit": "m = fit(y ~ x, family='gaussian', where=..., weights=...)",
    "solve": "g = solve(equation, ~ terms, against=~ terms, start=...)",
}


def parse_line(text: str, factors: Factors) -> Line:
    found = re.fullmatch(rf"\s*({NAME})\s*=(?!=)(.*)", text, re.S)
    if not found:
        raise InputError(f'"{text}" is not a line', 'Write "name = expression", with one =.')
    name = found[1].strip("`")
    if name == DESIGN_WEIGHT:
        raise InputError("the design's weights cannot be changed", "Assign to weight.")
    if name in derived_in(factors):
        raise never_imputed(name)
    return parse_value(name, found[2], factors, " ".join(text.split()))


def parse_value(name: str, expression: Any, factors: Factors, text: str = "", of_variance: bool = False) -> Line:
    """A line whose name the study does not write, such as one of `estimates`."""
    if type(expression) not in (str, int, float):
        raise InputError(f"expected an expression in quotes, not {expression!r}")
    reader, right = _Reader(name, factors, of_variance), str(expression).strip()
    try:
        model = re.match(r"(fit|solve)\s*\(", right)
        arguments = _arguments(right[model.end() :]) if model else None
        if model and arguments:
            (reader.fit if model[1] == "fit" else reader.solve)(*arguments)
        elif re.search(r"(?<![\w.])(fit|solve)\s*\(", re.sub(QUOTED, "", right)):
            raise InputError(
                "a fit or a solve is a whole right-hand side", "Give it a line of its own, and use its name."
            )
        else:
            reader.pointwise(parse_tree(right, factors))
    except RecursionError:
        raise InputError("the expression is nested too deeply") from None
    return Line(text or " ".join(right.split()), name, reader.operations, list(dict.fromkeys(reader.observed)))


def _arguments(text: str) -> tuple[list[str], dict[str, str]] | None:
    """Of a call, from after its opening bracket; None if anything follows the closing one."""
    pieces, depth, start = [], 0, 0
    for token in re.finditer(rf"{QUOTED}|`[^`]*`|[][(),]", text):
        depth += (token[0] in "([") - (token[0] in ")]")
        if depth < 0 or (token[0] == "," and not depth):
            pieces.append(text[start : token.start()])
            start = token.end()
        if depth < 0:
            break
    if depth >= 0 or text[start:].strip():
        return None
    named = [re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", piece, re.S) for piece in pieces]
    unnamed = [piece.strip() for piece, found in zip(pieces, named, strict=True) if not found and piece.strip()]
    return unnamed, {found[1]: found[2].strip() for found in named if found}


def _name(name: str) -> ast.Name:
    return ast.Name(name, ast.Load())


def _product(factors: list[ast.expr]) -> ast.expr:
    return reduce(lambda first, second: ast.BinOp(first, ast.Mult(), second), factors)


class _Reader(ast.NodeTransformer):
    """Each call that is not pointwise becomes an operation, and leaves the name of its value in the tree."""

    def __init__(self, name: str, factors: Factors, of_variance: bool) -> None:
        self._name, self._factors, self._of_variance = name, factors, of_variance
        self.operations: list[Operation] = []
        self.observed: list[str] = []

    def _add(self, kind: Any, *arguments: Any) -> str:
        self.operations.append(kind(f"#{len(self.operations)}", *arguments))
        return self.operations[-1].output

    def pointwise(self, tree: ast.expr) -> str:
        return self._add(Pointwise, Expression(self.visit(tree)))

    def _tree(self, text: str) -> ast.expr:
        return parse_tree(text, self._factors)

    def visit_Call(self, call: ast.Call) -> ast.expr:
        name, named = ast.unparse(call.func), {str(keyword.arg): keyword.value for keyword in call.keywords}
        if name in _STATISTICS:
            return _name(self._statistic(_STATISTICS[name], call.args, named))
        if name in _DISTRIBUTIONS:
            return _name(self._draw(call))
        if name in ("sum", "dot"):
            return self.visit(_written_out(call))
        if name in _POINTWISE:
            return ast.Call(call.func, [self.visit(argument) for argument in call.args], call.keywords)
        if name == "design_variance" and not self._of_variance:
            raise InputError(
                "design_variance() is for a variance", 'Write variance = { estimator = "formula", value = "..." }.'
            )
        if name in ACROSS_UNITS:
            raise InputError(
                f"a line has no {name}()", "Over the sample it has total(), mean(), ratio() and quantile()."
            )
        if name not in [*_OWN, "design_variance"]:
            raise unknown("function", name, [*_STATISTICS, *_OWN, *sorted(_POINTWISE), *sorted(_DISTRIBUTIONS)])
        if named or len(call.args) != (name != "population_size"):
            raise InputError(f"{name}() takes {'no' if name == 'population_size' else 'one unnamed'} argument")
        if name == "observed":
            return self._observed(call.args[0])
        if name == "design_variance":
            return _name(self._add(DesignVariance, self.pointwise(call.args[0])))
        return _name(self._add(PopulationTotal, Expression(call.args[0] if call.args else ast.Constant(1))))

    def _observed(self, tree: ast.expr) -> ast.expr:
        """Of an expression, it is that of all its variables."""
        variables = list(dict.fromkeys(Expression(tree).variables))
        if not variables:
            raise InputError("observed() takes a variable, without quotes")
        self.observed += variables
        return _product([_name(observed_name(name)) for name in variables])

    def _statistic(self, kind: type[Estimand], arguments: list[ast.expr], named: dict[str, ast.expr]) -> str:
        options = {}
        if kind is Quantile:
            share = named.pop("p", None) or (arguments.pop() if arguments else None)
            if not (isinstance(share, ast.Constant) and isinstance(share.value, float) and 0 < share.value < 1):
                raise InputError(f'a quantile needs a share between 0 and 1, as in "{kind.usage}"')
            options["p"] = share.value
        where, weighted = named.pop("where", None), named.pop("weighted", ast.Constant(True))
        if named or len(arguments) != kind.arity or not isinstance(getattr(weighted, "value", None), bool):
            raise InputError(
                f'expected the form "{kind.usage}"', "In a line its options are where= and weighted=false."
            )
        names = [self.pointwise(argument) for argument in arguments]
        weights = _name(WEIGHT) if weighted.value else ast.Constant(1)  # type: ignore[attr-defined]
        return self._add(Statistic, kind(names, **options), self.pointwise(_product([weights, *filter(None, [where])])))  # type: ignore[arg-type]

    def _draw(self, call: ast.Call) -> str:
        name = ast.unparse(call.func)
        Expression(
            ast.Call(call.func, call.args, [ast.keyword(own.arg, ast.Constant(1)) for own in call.keywords]),
            random=True,
        )
        if name != "categorical":
            return self._add(Draw, name, {str(own.arg): self.pointwise(own.value) for own in call.keywords}, {})
        try:
            constants = {str(own.arg): np.array(ast.literal_eval(own.value), float) for own in call.keywords}
        except (ValueError, TypeError):
            raise InputError("in a line, categorical() takes lists of numbers") from None
        draw(name, constants, np.random.default_rng(0), (1,))
        return self._add(Draw, name, {}, constants)

    def _options(self, function: str, unnamed: list[str], named: dict[str, str], count: int, keys: list[str]) -> None:
        if len(unnamed) != count or "~" not in unnamed[-1]:
            raise InputError(f'expected the form "{_USAGE[function]}"')
        for key in named.keys() - set(keys):
            raise unknown("key", key, keys)

    def _formula(self, text: str) -> Formula:
        formula = Formula(text, self._factors)
        if formula.item:
            raise InputError(f'"{text}" has only terms, with nothing on the left of ~')
        if {WEIGHT, DESIGN_WEIGHT} & set(formula.variables):
            raise InputError(
                "a formula cannot have the weights as a term", 'Name them in a line first, as in "w = weight".'
            )
        return formula

    def _weights(self, named: dict[str, str]) -> str:
        factors = [named.get("weights", WEIGHT), *([named["where"]] if "where" in named else [])]
        return self.pointwise(_product([self._tree(text) for text in factors]))

    def fit(self, unnamed: list[str], named: dict[str, str]) -> None:
        self._options(
            "fit",
            unnamed,
            named,
            1,
            ["family", "where", "weights", "learner", *(_OF_LEARNER if "learner" in named else [])],
        )
        left, _, right = unnamed[0].partition("~")
        if not left.strip():
            raise InputError("a fit needs its outcome on the left of ~")
        family = getattr(self._tree(named.get("family", "'gaussian'")), "value", named.get("family"))
        if family not in MEANS:
            raise unknown("family", str(family), MEANS)
        match self._tree(left):
            case ast.Call(ast.Name("I"), [tree], []) | tree:
                outcome = self.pointwise(tree)
        residual = parse_tree(f"`{outcome}` - {MEANS[family].format(f'`{PREDICTOR}`')}", {})
        parts = (Pointwise("", Expression(residual)), self._weights(named), outcome, family)
        if "learner" in named:
            self._add(Learn, self._formula(f"~ {right}"), None, *parts, *self._learner(named))
        else:
            self._add(Fit, self._formula(f"~ {right}"), None, *parts)

    def _learner(self, named: dict[str, str]) -> tuple[str, TreeOptions, int]:
        given = {
            key: getattr(self._tree(named[key]), "value", named[key])
            for key in named
            if key in ["learner", *_OF_LEARNER]
        }
        learner, folds = given.pop("learner"), given.pop("folds", 1)
        if learner not in ("tree", "forest"):
            raise unknown("learner", str(learner), ["tree", "forest"])
        given = {
            key: int(own) if key != "complexity" and isinstance(own, float) and own.is_integer() else own
            for key, own in given.items()
        }
        if folds not in range(1, 101):
            raise InputError(f"must be a whole number from 1 to 100, not {folds}", place="folds")
        return learner, TreeOptions.parse(given, self._factors), int(folds)

    def solve(self, unnamed: list[str], named: dict[str, str]) -> None:
        self._options("solve", unnamed, named, 2, ["against", "start", "where", "weights"])
        tree, earlier = self._tree(unnamed[0]), len(self.operations)
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and node.id == self._name:
                node.id = PREDICTOR
        equation = Expression(self.visit(tree))
        if any(PREDICTOR in operation.inputs for operation in self.operations[earlier:]):
            raise InputError(f'"{self._name}" cannot stand inside a sum or a draw of its own equation')
        if PREDICTOR not in equation.variables:
            raise InputError(f'the equation does not have "{self._name}", which it is solved for')
        formulas = self._formula(unnamed[1]), self._formula(named["against"]) if "against" in named else None
        start = self.pointwise(self._tree(named["start"])) if "start" in named else None
        self._add(Solve, *formulas, Pointwise("", equation), self._weights(named), start)


def _written_out(call: ast.Call) -> ast.expr:
    """`sum()` or `dot()` of lists, as a sum of products."""
    lists = [argument.elts for argument in call.args if isinstance(argument, ast.List)]
    if (
        call.keywords
        or not len(lists) == len(call.args) == FUNCTIONS[ast.unparse(call.func)][1]
        or len({*map(len, lists)}) > 1
        or not lists[0]
    ):
        raise InputError("expected sum(x[1:3]) or dot([a, b, c], x[1:3])", "Over the units, use total().")
    terms = [_product(list(factors)) for factors in zip(*lists, strict=True)]
    return _sum(terms)


def _sum(terms: list[ast.expr]) -> ast.expr:
    """By halves, which keeps the tree shallow."""
    middle = len(terms) // 2
    return ast.BinOp(_sum(terms[:middle]), ast.Add(), _sum(terms[middle:])) if middle else terms[0]
