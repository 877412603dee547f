"""Model formulas. Every term is checked and computed as an expression; formulaic sees only placeholders."""

import re
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np

from simstudy.errors import InputError
from simstudy.language.expressions import NAME, QUOTED, Expression, parse_tree
from simstudy.language.identity import identity

MAX_TERMS, MAX_MATRIX = 500, 500_000_000
_TOKEN = re.compile(rf"{QUOTED}|{NAME}|\d+|\S")


def _refuse_spoilt_numbers(name: str, levels: list[str]) -> None:
    """One stray cell makes a column of numbers text, and it must not then pass for a category."""
    odd = [level for level in levels if not re.fullmatch(r"0\d+", level)]  # Identifiers are categories.
    numeric = [level for level in odd if re.fullmatch(r"[-+$€£]?[\d\s.,']*\d\s?[%€]?", level)]
    if len(odd) == len(levels) and 2 * len(numeric) >= len(levels):
        culprit = next((level for level in levels if not re.fullmatch(r"-?[0-9.]+", level)), levels[0])
        hint = f"Mend the data, or write C({name}) if it is a category."
        raise InputError(f'"{name}" looks numeric but holds text, such as "{culprit}"', hint)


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
        self._categorical: list[bool] = []
        self._shape = self._mask(right, factors)
        self.variables = [name for term in self.terms for name in term.variables]
        self.key = identity(self)

    def settings(self) -> dict[str, Any]:
        return {"formula": self._shape, "terms": self.terms, "categorical": self._categorical}

    def through_origin(self) -> "Formula":
        """The same terms with no intercept."""
        formula = copy(self)
        formula._shape += " - 1"
        formula.key += " - 1"
        return formula

    def _mask(self, right: str, factors: Mapping[str, Any]) -> str:
        tokens = list(_TOKEN.finditer(right))
        shape: list[str] = []
        seen = []
        while tokens:
            first = last = tokens.pop(0)
            if not re.fullmatch(NAME, first.group()):
                if not re.fullmatch(r"[-+*:/()^0-9]", first.group()):
                    raise InputError(
                        f'"{first.group()}" is not allowed in a formula',
                        "Join terms with + - * : / and put arithmetic inside I(...).",
                    )
                if first.group() == "^" and shape[-1:] != [")"] or [first.group(), *shape[-1:]] == ["*", "*"]:
                    raise InputError("a power in a formula is not a square", "Write I(x**2).")
                shape.append(first.group())
                continue
            depth = 0
            while tokens and (depth or (last is first and tokens[0].group() == "(")):
                last = tokens.pop(0)
                depth += (last.group() == "(") - (last.group() == ")")
            text = right[first.start() : last.end()]
            wrapper = first.group() if last is not first and first.group() in ("I", "C") else ""
            term = Expression(parse_tree(text[len(wrapper) :], factors))
            key = (term.key, wrapper == "C")
            if key not in seen:
                seen.append(key)
                self.terms.append(term)
                self._categorical.append(wrapper == "C")
            shape.append(f"t{seen.index(key)}")
        return " ".join(shape)

    def matrix(
        self, values: list[np.ndarray], full_rank: bool = True, levels_of: list[np.ndarray] | None = None
    ) -> np.ndarray:
        """The model matrix (terms, units), from the flat values of `self.terms`.

        A category has the levels that it takes in `levels_of`, or else in `values`.
        """
        # The commonest formulas need no formulaic, whose import is a good part of a short run.
        plain = re.fullmatch(r"(0 \+ )?t\d+( \+ t\d+)*( - 1)?|1", self._shape)
        if plain and not any(self._categorical) and all(column.dtype.kind == "f" for column in values):
            ones = [] if plain[1] or plain[3] else [np.ones(len(values[0]) if values else 1)]
            return np.array([*ones, *values])

        import formulaic
        import pandas as pd

        frame = pd.DataFrame(index=range(len(values[0]) if values else 1))
        for i, (column, categorical) in enumerate(zip(values, self._categorical, strict=True)):
            if categorical or column.dtype.kind != "f":
                known = None if levels_of is None else np.unique(levels_of[i])
                if known is not None and not np.isin(column, known).all():
                    raise InputError(f'"{self.terms[i].text}" has a level that no unit of the population has')
                frame[f"t{i}"] = pd.Categorical(column, categories=known)
                if not categorical:
                    _refuse_spoilt_numbers(self.terms[i].text, list(frame[f"t{i}"].cat.categories))
                if (levels := len(frame[f"t{i}"].cat.categories)) > MAX_TERMS:
                    raise InputError(f'"{self.terms[i].text}" has {levels} levels; the limit is {MAX_TERMS}')
            else:
                frame[f"t{i}"] = column
        try:
            head = formulaic.model_matrix(self._shape, frame.head(1), context={}, ensure_full_rank=full_rank)
            if head.shape[1] * len(frame) > MAX_MATRIX:
                size = f"{head.shape[1]:,} terms on {len(frame):,} units"
                raise InputError(f'"{self.text}" has {size}; the limit is {MAX_MATRIX:,} values')
            matrix = formulaic.model_matrix(self._shape, frame, context={}, output="numpy", ensure_full_rank=full_rank)
        except formulaic.errors.FormulaicError:
            raise InputError(f'cannot read the formula "{self.text}"', "Check its operators.") from None
        if not matrix.shape[1]:
            raise InputError(f'the formula "{self.text}" has no terms')
        return np.array(np.asarray(matrix).T, dtype=float, order="C")
