"""Model formulas. Every term is checked and computed as an expression, and the operators join placeholders."""

import ast
import re
from collections.abc import Container, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any

from simstudy.errors import InputError
from simstudy.language.curves import CURVES, Curve
from simstudy.language.expressions import DERIVED, NAME, QUOTED, RUN, Expression, names_in, parse_tree, quoted_name
from simstudy.language.identity import identity

_TOKEN = re.compile(rf"{QUOTED}|{RUN}|{NAME}|\d+|\S")
_CATEGORIES = ("C", "factor", "as.factor")


@dataclass(frozen=True)
class TermForm:
    """How a term's values become columns. Text is a category whatever this says."""

    category: bool = False
    condition: bool = False  # a category with the levels FALSE and TRUE
    curve: Curve | None = None
    label: str = field(default="", compare=False)  # as it is written

    def settings(self) -> Any:
        return self.curve or ("condition" if self.condition else self.category)


class Formula:
    """`item ~ terms` or `~ terms`. Its key names the right side alone, so equal matrices are shared."""

    def __init__(self, text: str, factors: Mapping[str, Any]) -> None:
        left, tilde, right = (part.strip() for part in text.partition("~"))
        if not tilde or not right or (left and not re.fullmatch(NAME, left)):
            raise InputError(
                f'"{text}" is not a formula',
                'Expected the form "y ~ z1 + z2" or "~ z1", with a plain variable, if any, on the left.',
            )
        self.text, self.item = text, left.strip("`")
        self.terms: list[Expression] = []
        self.readings: list[TermForm] = []
        self.shape = " ".join(_with_intercept_as_in_r(self._mask(right, factors)))  # t0, t1, ... stand for the terms
        self.variables = [name for term in self.terms for name in term.variables]
        self.key = identity(self)

    @classmethod
    def additive(cls, item: str, predictors: list[str], derived: Mapping[str, Expression] | None = None) -> "Formula":
        left, *right = map(quoted_name, [item, *predictors])
        return cls(f"{left} ~ {' + '.join(right) or 1}", {DERIVED: derived or {}})

    def settings(self) -> dict[str, Any]:
        return {"formula": self.shape, "terms": self.terms, "categorical": self.readings}

    @property
    def main_effects_only(self) -> bool:
        """Whether it is a sum of plain variables."""
        curved = any(reading.curve for reading in self.readings)
        return not curved and not re.search(r"[:*/^]", self.shape) and all(term.is_variable for term in self.terms)

    def through_origin(self) -> "Formula":
        """The same terms with no intercept. A condition is then one column of 0 and 1."""
        formula = copy(self)
        formula.shape += " - 1"
        formula.key += " - 1"
        formula.readings = [replace(reading, condition=False) for reading in self.readings]
        return formula

    def with_categories(self, keys: Container[str]) -> "Formula":
        """The terms of these keys are as in factor(), and keep their labels."""
        formula = copy(self)
        pairs = zip(self.terms, self.readings, strict=True)
        formula.readings = [replace(reading, category=True) if term.key in keys else reading for term, reading in pairs]
        formula.key = identity(formula)
        return formula

    def _mask(self, right: str, factors: Mapping[str, Any]) -> list[str]:
        tokens = list(_TOKEN.finditer(right))
        shape: list[str] = []
        while tokens:
            first = last = tokens.pop(0)
            word = first.group()
            if re.fullmatch(RUN, word):
                run = [self._placeholder(f"`{name}`", factors) for name in names_in(word, factors) if name != self.item]
                shape += ["(", " + ".join(run) or "1", ")"]
            elif not re.fullmatch(NAME, word):
                _check_operator(word, shape)
                shape.append(word)
            elif word.strip("`") == self.item and _stands_alone(shape, tokens):
                # As in R, the item is dropped from its own predictors, and one plus sign with it.
                if shape:
                    shape.pop()
                elif tokens and tokens[0].group() == "+":
                    tokens.pop(0)
                else:
                    shape.append("1")
            else:
                depth = 0
                while tokens and (depth or (last is first and tokens[0].group() == "(")):
                    last = tokens.pop(0)
                    depth += (last.group() == "(") - (last.group() == ")")
                shape.append(self._placeholder(right[first.start() : last.end()], factors))
        return shape

    def _placeholder(self, text: str, factors: Mapping[str, Any]) -> str:
        term, reading = _read_term(text, factors)
        known = [(other.key, its_reading) for other, its_reading in zip(self.terms, self.readings, strict=True)]
        if (term.key, reading) in known:
            return f"t{known.index((term.key, reading))}"
        self.terms.append(term)
        self.readings.append(reading)
        return f"t{len(known)}"


def _read_term(text: str, factors: Mapping[str, Any]) -> tuple[Expression, TermForm]:
    tree, label = parse_tree(text, factors), text.replace("`", "")
    match tree:
        case ast.Call(ast.Name(name)) if name in CURVES:
            curve = Curve.parse(name, tree)
            return Expression(tree.args[0]), TermForm(curve=curve, label=label)
        case ast.Call(ast.Name(name), [inside], []) if name in _CATEGORIES:
            term = Expression(inside)
            return term, TermForm(category=True, label=label)
        case ast.Call(ast.Name("I"), [inside], []):
            term = Expression(inside)
            return term, TermForm(condition=term.is_condition, label=label)
        case ast.Call(ast.Name(name)) if name in (*_CATEGORIES, "I"):
            raise InputError(f"{name}() takes one unnamed argument")
    return Expression(tree), TermForm(label=label)


def _check_operator(word: str, before: list[str]) -> None:
    if not re.fullmatch(r"[-+*:/()^0-9]", word):
        hint = "Join terms with + - * : / and put arithmetic inside I(...). x[1:20] names x1 to x20."
        raise InputError(f'"{word}" is not allowed in a formula', hint)
    if word == "^" and before[-1:] != [")"] or [word, *before[-1:]] == ["*", "*"]:
        raise InputError("a power in a formula is not a square", "Write I(x**2).")


def _stands_alone(before: list[str], after: list[re.Match[str]]) -> bool:
    outside_brackets = before.count("(") == before.count(")")
    return outside_brackets and before[-1:] in ([], ["+"]) and (not after or after[0].group() in "+-")


def _with_intercept_as_in_r(shape: list[str]) -> list[str]:
    """In R the last 0 or 1 decides, inside brackets too, where formulaic would overlook it."""
    signs, sign, closing = [1], 1, []
    for before, word in zip(["", *shape], shape, strict=False):
        if word in ("+", "-"):
            sign = signs[-1] * (1 if word == "+" else -1)
        elif word == "(":
            signs.append(sign)
        elif word == ")" and len(signs) > 1:
            sign = signs.pop()
        elif word in ("0", "1") and before != "^":
            intercept = (word == "1") == (sign > 0)
            closing = ["+" if intercept else "-", "1"] if len(signs) > 1 else []
    return shape + closing
