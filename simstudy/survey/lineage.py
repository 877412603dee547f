"""Which of a population's variables are computed from its items, and so keep what nonresponse takes away."""

import ast
from collections import Counter
from collections.abc import Collection, Iterator, Mapping

from simstudy.language.expressions import Expression
from simstudy.language.functions import STATISTICS
from simstudy.language.variable_blocks import VariableBlock

Definitions = Mapping[str, Expression | VariableBlock]


def made_from_items(variables: Definitions, items: Collection[str]) -> dict[str, set[str]]:
    """For each variable that is never missing, the items that it is computed from, directly or through others.

    One that has noise of its own is caused by an item, as an outcome is, and could well be known without it.
    """
    expressions = dict(_expressions(variables))
    readers = Counter(name for own in expressions.values() for name in set(own.variables))
    noise = {name for name in _errors(variables, items) if readers[name] == 1}
    made: dict[str, set[str]] = {}
    for name, own in expressions.items():
        reads_item = any(other in items or other in made for other in own.variables)
        if reads_item and name not in items and not own.is_random and noise.isdisjoint(own.variables):
            sources = ({other} if other in items else made.get(other, set()) for other in _of_own_unit(own.tree))
            made[name] = set().union(*sources)
    return {name: sources for name, sources in made.items() if sources}


def _expressions(variables: Definitions) -> Iterator[tuple[str, Expression]]:
    for stem, given in variables.items():
        if isinstance(given, Expression):
            yield stem, given
        elif given.each:
            yield from ((name, given.each) for name in given.names(stem))


def _errors(variables: Definitions, items: Collection[str]) -> Iterator[str]:
    """The variables that look like an error term with a name, as `e = "normal(sd=2)"` does."""
    for stem, given in variables.items():
        if isinstance(given, Expression):
            names, standard = [stem], _is_standard_draw(given.tree)
        else:
            names, standard = given.names(stem), _is_standard_draw(given.each.tree) if given.each else given.mean == 0
        if standard and not any(name in items for name in names):
            yield from names


def _is_standard_draw(node: ast.expr) -> bool:
    """Centred at 0, or uniform from 0 to 1."""
    match node:
        case ast.Call(ast.Name("normal" | "t"), [], keywords):
            return all(own.arg != "mean" or ast.unparse(own.value) in ("0", "0.0") for own in keywords)
        case ast.Call(ast.Name("uniform"), [], []):
            return True
        case ast.BinOp(ast.Constant(), ast.Mult(), draw) | ast.BinOp(draw, ast.Mult(), ast.Constant()):
            return _is_standard_draw(draw)
    return False


def _of_own_unit(node: ast.AST) -> Iterator[str]:
    """The variables, but for those inside a statistic such as mean(y), which tells nothing of one unit."""
    match node:
        case ast.Name(name):
            yield name
        case ast.Call(function, arguments, keywords):
            children = [] if ast.unparse(function) in STATISTICS else [*arguments, *keywords]
            yield from (name for child in children for name in _of_own_unit(child))
        case _:
            yield from (name for child in ast.iter_child_nodes(node) for name in _of_own_unit(child))
