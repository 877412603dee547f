"""A finite population, and the quantities that are computed on it once."""

import re
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from copy import copy
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError, unknown
from simstudy.files.given_frame import DeclaredLevels
from simstudy.kernels.least_squares import orthonormal
from simstudy.kernels.whitening import Whitening
from simstudy.language.coding import Coding, in_order_of_r, level_labels
from simstudy.language.expressions import Expression, Statistics
from simstudy.language.formulas import Formula
from simstudy.survey.columns import Columns, GuardedColumns, is_gap

T = TypeVar("T")
# For each item and stage, the tables of [response] that a unit must still pass to have it.
Gates = dict[str, frozenset[str]]


class Memo:
    """Computes each keyed quantity once, so that methods and scenarios share it."""

    def __init__(self) -> None:
        self._memo: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def forget(self) -> None:
        """A kept value may refer to its keeper, and Python is slow to free such a pair."""
        kept, self._memo = self._memo, {}
        for value in kept.values():
            if isinstance(value, Memo):
                value.forget()


class Scope(NamedTuple):
    key: str  # equal for equal scopes
    applies: np.ndarray


class Population(Memo):
    """Columns of floats or text, shaped (copies, units).

    There is one copy, or one a replicate where a study redraws its population. A real sample given
    to `apply` is held the same way; its `items` are the columns that have gaps. So are a block's
    independent samples, which take all that is computed over a population from their `reference`.
    """

    def __init__(
        self,
        columns: dict[str, np.ndarray],
        shape: tuple[int, int],
        items: Collection[str],
        reference: "Population | None" = None,
    ) -> None:
        super().__init__()
        self._reference = reference
        self._hint_for_gaps: Callable[[str], str] | None = None
        self.columns, self.shape, self.items = columns, shape, items
        self.size = shape[1]
        self.response_probabilities: dict[str, np.ndarray] = {}  # by the name of a table of [response]
        self.gates: Gates = {}
        self.passed: frozenset[str] = frozenset()  # for checking a step, what the units that reach it have passed
        self.original: Any = None  # for checking a step, the population before any
        self.added: frozenset[str] = frozenset()  # by `with_added`
        self.subsamples: set[str] = set()  # the tables that are a second phase of fixed size
        self.responding_together: list[str] = []  # the variables whose clusters respond as one, or alike
        self.further_units: Callable[[], Iterator[Population]] | None = None  # more from its generator, in blocks
        self.drawn: dict[str, int] = {}  # variables that a response mechanism records, and their highest values
        self.declared_levels: DeclaredLevels = {}
        self.real = False  # a real sample, whose population is not known
        self.scopes: dict[str, Scope] = {}  # of the variables that apply to some units only
        self.notes: dict[str, str] = {}  # by variable, for a study that uses it
        self.made_from: dict[str, set[str]] = {}  # the items of each variable that is computed before nonresponse
        self.inside: np.ndarray | None = None  # where it is `restricted`, the units that count

    @property
    def independent_samples(self) -> bool:
        return self._reference is not None

    @property
    def reference(self) -> "Population":
        return self._reference or self

    def taking_as_complete(
        self, names: Collection[str], hint_for_others: Callable[[str], str] | None = None
    ) -> "Population":
        """For checking a method that is given values for these items."""
        population = copy(self)
        population._hint_for_gaps = hint_for_others
        population.items = [item for item in self.items if item not in names]
        return population

    def with_added(self, names: Collection[str]) -> "Population":
        """With variables that only a sample has. Their made-up values serve to check and to code formulas."""

        def make() -> "Population":
            population = copy(self)
            Memo.__init__(population)
            rng = np.random.default_rng(0)
            made_up = {name: rng.uniform(0.1, 0.9, self.shape) for name in sorted(names)}
            population.columns = columns = GuardedColumns(dict(self.columns.items()) | made_up)
            refusals = getattr(self.columns, "refusals", {})
            columns.refusals = {name: error for name, error in refusals.items() if name not in names}
            population.declared_levels = {name: own for name, own in self.declared_levels.items() if name not in names}
            population.added = frozenset(names)
            population._reference = self._reference and self._reference.with_added(names)
            return population

        return self.shared(("with added", frozenset(names)), make) if names else self

    def restricted(
        self, columns: Columns, inside: np.ndarray, items: Collection[str], reference: "Population | None"
    ) -> "Population":
        """To the units `inside`. The others have stand-in values in `columns`."""
        population = copy(self)
        Memo.__init__(population)
        population.columns, population.inside, population.items = columns, inside, items
        population._reference = reference
        return population

    def applies_to_all(self, name: str) -> bool:
        return name not in self.scopes or not (self.unit_weights * ~self.scopes[name].applies).any()

    @property
    def unit_weights(self) -> np.ndarray:
        return np.ones(self.shape) if self.inside is None else 1.0 * self.inside

    def totals(self, of_units: Callable[["Population"], np.ndarray]) -> np.ndarray:
        """Of what is (..., copies, units), by copy. With `further_units` they are the generator's, at this size."""
        if not self.further_units:
            return of_units(self).sum(axis=-1)
        return (
            self.size * np.mean([of_units(block).mean(axis=(-2, -1)) for block in self.further_units()], 0)[..., None]
        )

    def average(self, values: np.ndarray) -> np.ndarray:
        """Of each copy, (copies, 1)."""
        if self.inside is None:
            return values.mean(axis=1, keepdims=True)
        return np.broadcast_to(values, self.shape).mean(axis=1, keepdims=True, where=self.inside)

    def part(self, units: np.ndarray, names: Collection[str]) -> "Population":
        """These variables of some of its units."""
        part = Population({name: self.column(name)[units][None] for name in names}, (1, int(units.sum())), self.items)
        part.declared_levels = self.declared_levels
        return part

    def evaluate(self, expression: Expression, rng: Generator | None = None, variable: str = "") -> np.ndarray:
        """`variable` names a generated variable, which the reference has already computed."""
        return self.evaluate_on(self.columns, self.inside, expression, rng, variable)

    def evaluate_on(
        self, columns: Columns, among: np.ndarray | None, expression: Expression, rng: Generator | None, variable: str
    ) -> np.ndarray:
        """On other columns, with what runs over the population taken `among` some units."""
        if self.independent_samples and not expression.pointwise:
            if expression.calls("row"):
                raise InputError("row() has no meaning for independent units", "Draw it, as with categorical().")
            if not variable:
                self.reference.values(expression, text=True)
        statistics: Statistics = self.reference.shared(("statistics", variable, expression.key), dict)
        return expression.evaluate(columns, self.shape, rng, statistics, among)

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
                hint = (
                    self._hint_for_gaps(name) if self._hint_for_gaps else hint or "Use a variable that every unit has."
                )
                raise InputError(f'"{name}" is missing for some units, so it cannot be used here', hint)

    def values(self, expression: Expression, *, text: bool = False) -> np.ndarray:
        """Finite numbers, or text where that is allowed. Only a gap in the data may give NaN."""

        def compute() -> np.ndarray:
            values = np.ascontiguousarray(self.evaluate(expression))
            require_finite(expression, values, [self.columns[name] for name in expression.variables])
            if values.dtype.kind != "f" and not text:
                raise InputError(f'"{expression.text}" gives text where numbers are needed')
            return values

        return self.shared(("values", expression.key, text), compute)

    def known(self, names: Sequence[str]) -> np.ndarray:
        """The units that have all these variables, flat."""
        known = np.ones(self.shape[0] * self.size, bool) if self.inside is None else self.inside.flatten()
        for name in names:
            known &= ~is_gap(self.columns[name]).ravel()
        return known

    def coding(self, formula: Formula, full_rank: bool = True) -> Coding:
        def compute() -> Coding:
            self._refuse_what_needs_values(formula)
            values = [self.values(term, text=True).ravel()[self.known(term.variables)] for term in formula.terms]
            if not all(map(len, values)):
                raise InputError(f'no unit has all the variables of "{formula.text}"')
            return Coding(formula, values, full_rank, self.declared_levels)

        if self.independent_samples:
            return self.reference.coding(formula, full_rank)
        return self.shared(("coding", formula.key, full_rank, *(own.label for own in formula.readings)), compute)

    def _refuse_what_needs_values(self, formula: Formula) -> None:
        for term, reading in zip(formula.terms, formula.readings, strict=True):
            knots = reading.curve is not None and not reading.label.startswith("poly")
            if self.added.intersection(term.variables) and (reading.category or knots or not term.pointwise):
                hint = "Use conditions such as I(p > 0.5), poly(), or classes."
                raise InputError(
                    f'"{reading.label}" takes its levels or knots from the population, which lacks it', hint
                )

    def term_count(self, formula: Formula) -> int:
        """Of a formula that has been coded, and otherwise 1."""
        codings = (own for own in self._memo.values() if isinstance(own, Coding) and own.formula.key == formula.key)
        return max((len(coding.columns) for coding in codings), default=1)

    def model_matrix(self, formula: Formula, full_rank: bool = True) -> np.ndarray:
        """(columns, copies × units); zero where a term has a gap."""
        coding = self.coding(formula, full_rank)
        values = [self.values(term, text=True).reshape(1, -1) for term in formula.terms]
        (matrix,) = coding.matrix(values, (1, self.shape[0] * self.size))
        matrix[:, ~self.known(formula.variables)] = 0.0
        return matrix

    def whitening(self, formula: Formula) -> Whitening:
        """What takes the model matrix to a well-conditioned basis, at any values of its variables."""

        def compute() -> Whitening:
            coding = self.coding(formula)
            values = [self._without_gaps(term).reshape(1, -1) for term in formula.terms]
            return Whitening.of(coding.matrix(values, (1, self.shape[0] * self.size))[0])

        if self.independent_samples:
            return self.reference.whitening(formula)
        return self.shared(("whitening", formula.key), compute)

    def whitened(self, formula: Formula) -> np.ndarray:
        """The model matrix in the basis of `whitening`, shaped as `basis` is."""
        return self.whitening(formula).apply(self.model_matrix(formula)[None])[0]

    def _without_gaps(self, term: Expression) -> np.ndarray:
        """Other units' values stand in. The complete units alone might make a column look aliased."""
        values = self.values(term, text=True).flatten()
        known = self.known(term.variables)
        if not known.all():
            values[~known] = np.random.default_rng(0).choice(values[known], (~known).sum())
        return values

    def spans(self, formula: Formula, expression: Expression | None) -> bool:
        """Whether the expression, or else a constant, is a linear combination of the formula's terms."""
        basis = self.basis(formula)
        values = (self.unit_weights * (self.values(expression) if expression else 1.0)).ravel()
        return bool(np.abs(values - (basis @ values / len(values)) @ basis).max() <= 1e-8 * values.max())

    def basis(self, formula: Formula) -> np.ndarray:
        """An orthonormal basis (terms, copies × units) of the model matrix; zero where a term has a gap."""

        def compute() -> np.ndarray:
            if not self.known(formula.variables).any():
                raise InputError(f'no unit has all the variables of "{formula.text}"')
            return orthonormal(self.model_matrix(formula))

        self.coding(formula)
        return self.shared(("basis", formula.key), compute)

    def features(self, formula: Formula) -> np.ndarray:
        """The terms as they are, with a row for every level of a category and no intercept."""
        return self.shared(("features", formula.key), lambda: self.model_matrix(formula.through_origin(), False))

    def levels(self, name: str) -> np.ndarray:
        """The distinct values of a column, in order."""
        values = self.column(name)
        return self.shared(("levels", name), lambda: np.unique(values[~is_gap(values)]))

    def ordered_levels(self, name: str) -> np.ndarray:
        """Of text, as R has them."""
        levels, declared = self.levels(name), self.declared_levels.get(name)
        return self.shared(("ordered levels", name), lambda: in_order_of_r(levels, declared))

    def codes(self, name: str) -> tuple[np.ndarray, list[str]]:
        """A column as group numbers, and the groups' labels in sorted order."""
        self.require_complete([name])
        levels = self.levels(name)
        return self.shared(("codes", name), lambda: (levels.searchsorted(self.column(name)), level_labels(levels)))

    def is_category(self, name: str) -> bool:
        """Whether it holds text or only 0 and 1, or was declared one."""
        levels = self.reference.levels(name)
        return levels.dtype.kind != "f" or name in self.declared_levels or bool(np.isin(levels, [0, 1]).all())


def require_finite(expression: Expression, values: np.ndarray, with_gaps: Sequence[np.ndarray] = ()) -> None:
    if values.dtype.kind == "f" and (wrong := ~np.isfinite(values)).any():
        for column in with_gaps:
            wrong &= ~is_gap(column)
        if wrong.any():
            raise InputError(f'"{expression.text}" is not a finite number for {wrong.sum()} units')
