"""A finite population, and the quantities that are computed on it once."""

import re
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.kernels.least_squares import orthonormal
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula

T = TypeVar("T")


class Memo:
    """Computes each keyed quantity once, so that methods and scenarios share it."""

    def __init__(self) -> None:
        self._memo: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]


class Population(Memo):
    """Columns of floats or text, shaped (copies, units).

    There is one copy, or one a replicate where a study redraws its population. A real sample given
    to `apply` is held the same way; its `items` are the columns that have gaps.
    """

    def __init__(self, columns: dict[str, np.ndarray], shape: tuple[int, int], items: Collection[str]) -> None:
        super().__init__()
        self.columns, self.shape, self.items = columns, shape, items
        self.size = shape[1]
        self.response_probabilities: dict[str, np.ndarray] = {}
        self.drawn: dict[str, int] = {}  # variables that a response mechanism records, and their highest values
        self.real = False  # a real sample, whose population is not known

    def column(self, name: str) -> np.ndarray:
        if name in self.drawn:
            raise InputError(f'"{name}" is drawn with the response, so it cannot be used here')
        if name not in self.columns:
            raise unknown("variable", name, self.columns)
        return self.columns[name]

    def numeric(self, name: str) -> np.ndarray:
        values = self.column(name)
        if values.dtype.kind != "f":
            odd = (str(value) for value in values.flat if not re.fullmatch(r"-?[0-9.]*", value))
            raise InputError(f'"{name}" holds text, such as "{next(odd, values.flat[0])}", where numbers are needed')
        return values

    def require_complete(self, names: Collection[str], hint: str = "") -> None:
        for name in names:
            self.column(name)
            if name in self.items:
                raise InputError(f'"{name}" is missing for some units, so it cannot be used here', hint)

    def values(self, expression: Expression, *, text: bool = False) -> np.ndarray:
        """Finite numbers, or text where that is allowed. Only a gap in the data may give NaN."""

        def compute() -> np.ndarray:
            values = np.ascontiguousarray(expression.evaluate(self.columns, self.shape))
            require_finite(expression, values, [self.columns[name] for name in expression.variables])
            if values.dtype.kind != "f" and not text:
                raise InputError(f'"{expression.text}" gives text where numbers are needed')
            return values

        return self.shared(("values", expression.key, text), compute)

    def _known_terms(self, formula: Formula) -> tuple[list[np.ndarray], np.ndarray]:
        """The flat values of each term at the units that have them all, and those units."""
        terms = [self.values(term, text=True).ravel() for term in formula.terms]
        known = np.ones(self.shape[0] * self.size, bool)
        for name in formula.variables:
            known &= ~is_gap(self.columns[name]).ravel()
        if not known.any():
            raise InputError(f'no unit has all the variables of "{formula.text}"')
        return [term[known] for term in terms], known

    def _matrix(self, formula: Formula, full_rank: bool) -> np.ndarray:
        terms, known = self._known_terms(formula)
        matrix = formula.matrix(terms, full_rank)
        full = np.zeros((len(matrix), len(known)))
        full[:, known] = matrix
        return full

    def basis_at(self, formula: Formula, terms: list[np.ndarray]) -> np.ndarray:
        """`basis` at other flat values of the formula's terms, with the population's levels and scaling."""

        def transformation() -> np.ndarray:
            matrix = self._matrix(formula, True)
            sizes = np.maximum(np.abs(matrix).max(axis=1), 1e-300)
            return np.linalg.lstsq(matrix.T / sizes, self.basis(formula).T, rcond=1e-13)[0].T / sizes

        matrix = formula.matrix(terms, True, self._levels(formula))
        return self.shared(("transformation", formula.key), transformation) @ matrix

    def features_at(self, formula: Formula, terms: list[np.ndarray]) -> np.ndarray:
        """`features` at other flat values of the formula's terms."""
        return formula.through_origin().matrix(terms, False, self._levels(formula))

    def _levels(self, formula: Formula) -> list[np.ndarray]:
        return self.shared(("levels", formula.key), lambda: list(map(np.unique, self._known_terms(formula)[0])))

    def spans(self, formula: Formula, expression: Expression | None) -> bool:
        """Whether the expression, or else a constant, is a linear combination of the formula's terms."""
        basis = self.basis(formula)
        values = self.values(expression).ravel() if expression else np.ones(basis.shape[1])
        return bool(np.abs(values - (basis @ values / len(values)) @ basis).max() <= 1e-8 * values.max())

    def basis(self, formula: Formula) -> np.ndarray:
        """An orthonormal basis (terms, copies × units) of the model matrix; zero where a term has a gap."""
        return self.shared(("basis", formula.key), lambda: orthonormal(self._matrix(formula, True)))

    def features(self, formula: Formula) -> np.ndarray:
        """The terms as they are, with a row for every level of a category and no intercept."""
        return self.shared(("features", formula.key), lambda: self._matrix(formula.through_origin(), False))

    def codes(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A column as group numbers, and the groups' labels in sorted order."""

        def compute() -> tuple[np.ndarray, list[str]]:
            self.require_complete([name])
            levels, codes = np.unique(self.column(name), return_inverse=True)
            labels = [f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels]
            return codes.reshape(self.shape), labels

        return self.shared(("codes", name), compute)


def is_gap(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) if values.dtype.kind == "f" else values == ""


def require_finite(expression: Expression, values: np.ndarray, with_gaps: Sequence[np.ndarray] = ()) -> None:
    if values.dtype.kind == "f" and (wrong := ~np.isfinite(values)).any():
        for column in with_gaps:
            wrong &= ~is_gap(column)
        if wrong.any():
            raise InputError(f'"{expression.text}" is not a finite number for {wrong.sum()} units')
