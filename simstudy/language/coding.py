"""How a formula's terms become the columns of a model matrix. Levels and knots are fixed once, on a population."""

import itertools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.files.column import shown
from simstudy.kernels.memory import require_memory
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula, TermForm

MAX_LEVELS, MAX_MATRIX = 500, 500_000_000
INTERCEPT = "(Intercept)"
Column = tuple[tuple[int, int], ...]  # a product, with a term's number and one of its parts for each factor


def level_labels(levels: np.ndarray) -> list[str]:
    return [shown(level) for level in levels]


def alphabetical(level: str) -> tuple[str, str]:
    """R's order, in which case only breaks ties."""
    return level.casefold(), level.swapcase()


def in_order_of_r(levels: np.ndarray, declared: list[Any] | None) -> np.ndarray:
    """Sorted levels, in their declared order if they have one."""
    if declared is not None:
        present = set(levels.tolist())
        return np.array([level for level in declared if level in present])
    return levels if levels.dtype.kind == "f" else np.array(sorted(levels, key=alphabetical))


@dataclass
class _Parts:
    """The columns of one term: its values, the indicators of its levels, or its curves."""

    names: list[str]
    of: Callable[[np.ndarray], Sequence[np.ndarray]]
    levels: np.ndarray | None = None


class Coding:
    """With `full_rank`, categories have R's treatment contrasts, and otherwise a column for every level."""

    def __init__(
        self, formula: Formula, values: list[np.ndarray], full_rank: bool, declared: Mapping[str, list[Any]]
    ) -> None:
        """`values` are the flat values of each term, without gaps. `declared` has the levels of categorical columns."""
        self.formula = formula
        self._parts = [
            _parts(term.text, reading, known, full_rank, declared.get(term.variables[0]) if term.is_variable else None)
            for term, reading, known in zip(formula.terms, formula.readings, values, strict=True)
        ]
        self._require_room(max(map(len, values), default=1))
        self.columns = [column for product in self._products(full_rank) for column in self._expanded(product)]
        if not self.columns:
            raise InputError(f'the formula "{formula.text}" has no terms')
        self.names = [":".join(self._parts[t].names[k] for t, k in column) or INTERCEPT for column in self.columns]

    def _require_room(self, units: int) -> None:
        """Before the columns are listed, which alone can take minutes. A fit also holds their cross-products."""
        if not re.search(r"[:*/^]", self.formula.shape):
            count = 1 + sum(len(parts.names) for parts in self._parts)
        else:
            import formulaic

            try:
                products = [re.findall(r"t(\d+)", str(term)) for term in formulaic.Formula(self.formula.shape)]
            except formulaic.errors.FormulaicError:
                return  # `_products` says so.
            count = sum(math.prod(len(self._parts[int(t)].names) for t in product) for product in products)
        what = f'"{self.formula.text}", with up to {count:,} terms on {units:,} units,'
        require_memory(8 * count * (3 * units + 2 * count), what, "Use fewer levels or interactions.")

    def _products(self, full_rank: bool) -> list[list[tuple[int, int | None]]]:
        """The columns, with a level for each category and None for any other term."""
        shape = self.formula.shape
        # The commonest formulas need no formulaic, whose import is a good part of a short run.
        plain = re.fullmatch(r"(0 \+ )?t\d+( \+ t\d+)*( - 1)?|1", shape)
        if plain and all(parts.levels is None for parts in self._parts):
            main_effects: list[list[tuple[int, int | None]]] = [[(t, None)] for t in range(len(self._parts))]
            return main_effects if plain[1] or plain[3] else [[], *main_effects]
        import formulaic
        import pandas as pd

        one_row = pd.DataFrame(index=[0])
        for t, parts in enumerate(self._parts):
            one_row[f"t{t}"] = 1.0 if parts.levels is None else pd.Categorical([0], range(len(parts.levels)))
        try:
            names = formulaic.model_matrix(shape, one_row, context={}, ensure_full_rank=full_rank).columns
        except formulaic.errors.FormulaicError:
            raise InputError(f'cannot read the formula "{self.formula.text}"', "Check its operators.") from None
        factors = (re.findall(r"t(\d+)(?:\[(?:T\.)?(\d+)\])?", name) for name in names)
        return [[(int(t), int(level) if level else None) for t, level in product] for product in factors]

    def _expanded(self, product: list[tuple[int, int | None]]) -> list[Column]:
        choices = [[(t, k) for k in range(len(self._parts[t].names)) if level in (None, k)] for t, level in product]
        return list(itertools.product(*choices))

    def spelled_names(self) -> list[str]:
        """As in "sex = f", where R has "sexf"."""

        def spelled(term: int, part: int) -> str:
            name, label = self._parts[term].names[part], self.formula.readings[term].label
            return name if self._parts[term].levels is None else f"{label} = {name.removeprefix(label)}"

        return [" and ".join(spelled(*factor) for factor in column) or INTERCEPT for column in self.columns]

    def position(self, name: str) -> int:
        """Of the column that R calls so, or of a term's only column. Spaces and the order of a product do not count."""

        def normal(text: str) -> list[str]:
            return sorted(re.sub(r"[\s`]", "", text).replace("**", "^").replace('"', "'").split(":"))

        labels = [":".join(self.formula.readings[t].label for t, _ in column) or "1" for column in self.columns]
        for candidates in (self.names, labels):
            found = [k for k, candidate in enumerate(candidates) if normal(candidate) == normal(name)]
            if len(found) == 1:
                return found[0]
        raise unknown("term", name, self.names)

    def has_plainly(self, variables: Collection[str]) -> bool:
        """Whether each column has a name of its own, and is one of these variables itself or is free of them."""
        for name, column in zip(self.names, self.columns, strict=True):
            used = [variable for t, _ in column for variable in self.formula.terms[t].variables]
            if (name in variables or set(used).intersection(variables)) and used != [name]:
                return False
        return len(set(self.names)) == len(self.names)

    def categories(self) -> Iterator[tuple[Expression, np.ndarray]]:
        """The terms that have levels, with those."""
        pairs = zip(self.formula.terms, self._parts, strict=True)
        return ((term, parts.levels) for term, parts in pairs if parts.levels is not None)

    def at_unknown_levels(self, values: list[np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
        """Each category, with the units whose value is none of its levels."""
        for term, parts, own in zip(self.formula.terms, self._parts, values, strict=True):
            if parts.levels is not None:
                yield term.text, ~np.isin(own, parts.levels)

    def matrix(self, values: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
        """(rows, columns, units), from the values of each term, which are (rows, units)."""
        rows, units = shape
        if len(self.columns) > len(self._parts) + 1 and len(self.columns) * rows * units > MAX_MATRIX:
            size = f"{len(self.columns):,} terms on {rows * units:,} units"
            raise InputError(f'"{self.formula.text}" has {size}; the limit is {MAX_MATRIX:,} values')
        parts = [own.of(term_values) for own, term_values in zip(self._parts, values, strict=True)]
        matrix = np.empty((rows, len(self.columns), units))
        for k, column in enumerate(self.columns):
            first, *others = [parts[t][part] for t, part in column] or [np.ones(1)]
            matrix[:, k] = first
            for factor in others:
                matrix[:, k] *= factor
        return matrix


def _parts(text: str, reading: TermForm, known: np.ndarray, full_rank: bool, declared: list[Any] | None) -> _Parts:
    numeric = known.dtype.kind == "f"
    if reading.curve:
        if not numeric:
            raise InputError(f'"{reading.label}" needs numbers, and "{text}" holds text')
        curves = reading.curve.fixed_on(known)
        count = len(curves(known[:1]))
        names = [f"{reading.label}{k + 1}" for k in range(count)] if count > 1 else [reading.label]
        return _Parts(names, lambda values: list(curves(values.ravel()).reshape(count, *values.shape)))
    category = reading.category or declared is not None
    if numeric and not (category or reading.condition):
        return _Parts([reading.label], lambda values: [values])
    levels = np.array([0.0, 1.0]) if reading.condition else np.unique(known)
    if not numeric and not category:
        _refuse_spoilt_numbers(text, levels.tolist())
    if full_rank:
        levels = in_order_of_r(levels, declared)
    if len(levels) > MAX_LEVELS:
        raise InputError(f'"{text}" has {len(levels)} levels; the limit is {MAX_LEVELS}')
    labels = ["FALSE", "TRUE"] if reading.condition else level_labels(levels)
    names = [reading.label + label for label in labels]
    return _Parts(names, lambda values: [values == level for level in levels], levels)


def _refuse_spoilt_numbers(name: str, levels: list[str]) -> None:
    """One stray cell makes a column of numbers text, and it must not then pass for a category."""
    odd = [level for level in levels if not re.fullmatch(r"0\d+", level)]  # Identifiers are categories.
    numeric = [level for level in odd if re.fullmatch(r"[-+$€£]?[\d\s.,']*\d\s?[%€]?", level)]
    if len(odd) == len(levels) and 2 * len(numeric) >= len(levels):
        culprit = next((level for level in levels if not re.fullmatch(r"-?[0-9.]+", level)), levels[0])
        hint = f"Mend the data, or write C({name}) if it is a category."
        raise InputError(f'"{name}" looks numeric but holds text, such as "{culprit}"', hint)
