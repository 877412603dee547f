"""A block of samples after nonresponse: all that a method may see."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError
from simstudy.kernels.counting import count_rows
from simstudy.kernels.failures import Reasons
from simstudy.kernels.least_squares import orthonormalising
from simstudy.kernels.sampling import gather, masked, select, spread
from simstudy.language.coding import Coding
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.language.functions import OVER_THE_POPULATION
from simstudy.survey.columns import blanked, is_gap, with_stand_ins
from simstudy.survey.population import Memo, Population
from simstudy.survey.stages import Draw
from simstudy.survey.whole_units import Copies


class Subsampled(NamedTuple):
    """A second phase of fixed size."""

    probabilities: np.ndarray
    shares: np.ndarray  # of each unit in the count that is fixed: 1, or less where whole clusters are drawn


class Sample(Memo):
    """Arrays are (replicates, units). Padding has weight 0 and counts as having responded.

    `draw.weights` are the design's, times the factors of any steps so far. `weights` are those times the `counts`
    of resampling. `drawn` holds the variables that a response mechanism records. Code that works one replicate at a
    time may skip those that are not `wanted`.
    """

    def __init__(
        self,
        population: Population,
        draw: Draw,
        response: dict[str, np.ndarray],
        stream: Callable[[str], Generator],
        drawn: dict[str, np.ndarray] | None = None,
    ) -> None:
        super().__init__()
        self._population, self.draw, self.response, self.stream = population, draw, response, stream
        self.weights, self.drawn = draw.weights, drawn or {}
        self.gates = population.gates
        self.subsamples: dict[str, Subsampled] = {}
        self.by_counts = False  # `unweighted` made it
        self.whole: Sample | None = None  # the same with all its units, for steps that ignore its scope
        self.wanted, self.reasons = np.ones(len(draw.units), bool), Reasons()
        self.place_in_run = 0  # roughly how many replicates come before its first; only early ones decide the cautions
        self.rounds_at_random = False
        self.scoped = False  # some sampled units are outside the scope, so even the whole is a domain
        self.warnings: dict[str, np.ndarray] = {}  # counts of those that users' estimands gave
        self._current: dict[str, np.ndarray] = {}
        self._before: Sample | None = None  # `with_values` made this one from it
        self._original_design: Callable[[], dict[str, np.ndarray]] | None = None  # of the units of a resample
        self.undefined_terms = np.zeros(len(draw.units), bool)  # as log(x) is, where x was imputed below 0

    @property
    def real(self) -> bool:
        return self._population.real

    @property
    def independent(self) -> bool:
        """Whether its units are generated, and not drawn from a finite population."""
        return self._population.independent_samples

    @property
    def reference(self) -> Population:
        """The population that fixes levels and codings. A method must not read values from it."""
        return self._population.reference

    @cached_property
    def present(self) -> np.ndarray:
        return self.weights != 0

    @cached_property
    def sampled(self) -> np.ndarray:
        """Those that are `present`, or would be but for resampling."""
        return self.draw.weights != 0

    @cached_property
    def inverse_weights(self) -> np.ndarray:
        """0 where the weight is."""
        return self.present / (self.weights + ~self.present)

    @cached_property
    def intercept(self) -> np.ndarray:
        """The model matrix of a constant."""
        return np.ones((len(self.weights), 1, self.weights.shape[1]))

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each unit counts in an unweighted fit: 1, or its factor under resampling."""
        return self.weights / np.where(self.draw.weights != 0, self.draw.weights, 1)

    @cached_property
    def repeats(self) -> np.ndarray:
        """`counts` as whole numbers of rows, for code that takes no weights."""
        if self.rounds_at_random:
            return np.floor(self.counts + self.stream("rounding").random(self.counts.shape)).clip(0).astype(int)
        return np.rint(self.counts).clip(0).astype(int)

    def _sharing(self, names: list[str]) -> Memo:
        """Where to keep what depends on these variables alone, so that each step of a chain does not compute it."""
        return self._before if self._before and self._current.keys().isdisjoint(names) else self

    def take(self, values: np.ndarray) -> np.ndarray:
        """A population quantity, at the sampled units."""
        return values.ravel().take(self.draw.units)

    def _filled(self, name: str, fill: float) -> np.ndarray:
        if name in self.drawn:
            return self.drawn[name]
        values = self._current[name] if name in self._current else self.take(self._population.columns[name])
        if name not in self.response:
            return values
        responded = self.response[name]
        return masked(responded, values, fill) if values.dtype.kind == "f" else np.where(responded, values, "")

    def column(self, name: str) -> np.ndarray:
        """A variable, with NaN where it is missing; text has "" there."""
        return self.shared(("column", name), lambda: self._filled(name, np.nan))

    def zero_filled(self, name: str) -> np.ndarray:
        """A variable with 0 where it is missing, for use in weighted sums."""
        return self._sharing([name]).shared(("zero_filled", name), lambda: self._filled(name, 0.0))

    def all_columns(self) -> dict[str, np.ndarray]:
        """Every variable as a method may see it, with the gaps that a population's file has."""
        plain = {name: self.take(values) for name, values in self._population.columns.items()}
        known = plain | self._current | self.drawn
        return known | {item: blanked(known[item], responded) for item, responded in self.response.items()}

    def design_columns(self) -> dict[str, np.ndarray]:
        """Of a sample that no step has changed. In a resample the probabilities follow the weight of each repeat."""

        def compute() -> dict[str, np.ndarray]:
            places = (self._original_design or self.draw.unit_columns)()
            return places | {"probabilities": self.repeats * self.inverse_weights}

        return self.shared("design columns", compute)

    def observed(self, names: list[str]) -> np.ndarray:
        """Whether a unit has all these variables."""
        masks = [self.response[name] for name in names if name in self.response]
        return np.all(masks, axis=0) if masks else np.ones(self.weights.shape, bool)

    def response_rates(self) -> dict[str, np.ndarray]:
        """Unweighted, among those who are asked; NaN where there are none."""
        rates = {}
        stages = {name: (passed != 0) | ~self.present for name, passed in self.drawn.items() if name in self.gates}
        for item, responded in (stages | self.response).items():
            scope = self._population.scopes.get(item)
            asked = count_rows(self.present & self.take(scope.applies) if scope else self.present)
            gaps = self.weights.shape[1] - count_rows(responded)
            rates[item] = 1 - gaps / np.where(asked, asked, np.nan)
        return rates

    def recipients(self, item: str) -> np.ndarray:
        return self._sharing([item]).shared(("recipients", item), lambda: self.present > self.response.get(item, True))

    def respondent_counts(self, item: str) -> np.ndarray:
        def count() -> np.ndarray:
            return count_rows(self.response[item] & self.present).astype(int)

        return self._sharing([item]).shared(("respondents", item), count)

    def values(self, expression: Expression, *, text: bool = False) -> np.ndarray:
        def compute() -> np.ndarray:
            if (self.drawn.keys() | self._current.keys()).isdisjoint(expression.variables):
                return self.take(self._population.values(expression, text=text))
            if not expression.pointwise:
                raise InputError(f'"{expression.text}" has {OVER_THE_POPULATION} beside a variable that is imputed')
            if expression.is_variable:
                return self.column(expression.variables[0])
            return expression.evaluate({name: self.column(name) for name in expression.variables}, self.weights.shape)

        return self._sharing(expression.variables).shared((expression.key, text), compute)

    def codes(self, name: str) -> tuple[np.ndarray, int]:
        if name in self._current:
            added = name in self._population.added
            levels = np.unique(self._current[name]) if added else self._population.levels(name)
            return levels.searchsorted(self._current[name]).clip(max=len(levels) - 1), len(levels)
        codes, labels = self._population.codes(name)
        return self.take(codes), len(labels)

    def levels(self, name: str) -> np.ndarray:
        """The values that a category can take."""
        return self._population.levels(name)

    def levels_drawn(self, name: str | None) -> int:
        """The highest value that a response mechanism can record in this variable, or 0."""
        return self._population.drawn.get(name or "", 0)

    def matrix(self, formula: Formula) -> np.ndarray:
        """A basis of the model matrix, (replicates, terms, units)."""

        def compute() -> np.ndarray:
            if self.as_in_population(formula):
                return gather(self._population.basis(formula), self.draw.units)
            columns = self.model_columns(self._population.coding(formula))
            if self._population.added.isdisjoint(formula.variables):
                return self._population.whitening(formula).apply(columns)
            return orthonormalising(columns, self.sampled) @ columns

        return self.shared(formula.key, compute)

    def features(self, formula: Formula) -> np.ndarray:
        """The terms as they are, with a column for every level of a category and no intercept."""

        def compute() -> np.ndarray:
            if self.as_in_population(formula):
                return gather(self._population.features(formula), self.draw.units)
            return self.model_columns(self._population.coding(formula.through_origin(), full_rank=False))

        return self.shared(("features", formula.key), compute)

    def as_in_population(self, formula: Formula) -> bool:
        """Then the columns are gathered from the population's, which is quick."""
        return not self.independent and self._current.keys().isdisjoint(formula.variables)

    def model_columns(self, coding: Coding) -> np.ndarray:
        """The model matrix as R has it, (replicates, columns, units)."""
        values = [self.values(term, text=True) for term in coding.formula.terms]
        lacking = (
            None
            if self.response.keys().isdisjoint(coding.formula.variables)
            else ~self.observed(coding.formula.variables)
        )
        for term, unknown_level in coding.at_unknown_levels(values):
            if lacking is not None:
                unknown_level = unknown_level & ~lacking
            if unknown_level.any() and not self._current:
                raise InputError(f'"{term}" has a level that no unit of the population has', "Raise population.size.")
            self.undefined_terms |= (unknown_level & self.present).any(axis=1)
        columns = coding.matrix(values, self.weights.shape)
        if lacking is not None:
            columns = np.where(lacking[:, None], 0.0, columns)
        if not all(term.is_variable for term in coding.formula.terms) and (wrong := ~np.isfinite(columns)).any():
            self.undefined_terms |= (wrong.any(axis=1) & self.present).any(axis=1)
            columns[wrong] = 0.0
        return columns

    def slope_by(self, name: str, compute: Callable[["Sample"], Any]) -> np.ndarray:
        """The derivative of something that each unit has, such as its row of `matrix`, by its value of a variable."""
        values = self._current[name]
        step = 1e-5 * (np.abs(values) + 0.01 * np.abs(values).mean(axis=1, keepdims=True)) + 1e-300
        above, below = (compute(self.with_values({name: values + sign * step})) for sign in (1, -1))
        return (above - below) / (2 * step if np.ndim(above) < 3 else 2 * step[:, None])

    def matrix_slope(self, formula: Formula, name: str) -> np.ndarray:
        def compute() -> np.ndarray:
            if self._population.added.isdisjoint(formula.variables):
                return np.nan_to_num(self.slope_by(name, lambda moved: moved.matrix(formula)))
            coding = self._population.coding(formula)
            basis = orthonormalising(self.model_columns(coding), self.sampled)
            return basis @ np.nan_to_num(self.slope_by(name, lambda moved: moved.model_columns(coding)))

        return self.shared(("slope", formula.key, name), compute)

    def population_matrix(self, formula: Formula, population: Population) -> np.ndarray:
        """`matrix` for the units of a population, (terms, copies × units); zero where a term has a gap."""
        return population.basis(formula) if self.as_in_population(formula) else population.whitened(formula)

    def population_totals(self, formula: Formula) -> np.ndarray:
        """The totals of `matrix` over each replicate's population, (replicates, terms)."""
        population, key = self.reference, ("totals", formula.key, self.as_in_population(formula))
        totals = population.shared(
            key, lambda: population.totals(lambda own: self.population_matrix(formula, own).reshape(-1, *own.shape)).T
        )
        return self._of_own_population(totals)

    def population_total(self, expression: Expression) -> np.ndarray:
        population = self.reference
        key = ("total", expression.key)
        return self._of_own_population(
            population.shared(key, lambda: population.totals(lambda own: own.unit_weights * own.values(expression)))
        )

    def _of_own_population(self, by_copy: np.ndarray) -> np.ndarray:
        copies = self.draw.units[:, 0] // self._population.size
        return by_copy[0 * copies if self.independent else copies]

    def spans(self, formula: Formula, expression: Expression | None) -> bool:
        population = self.reference
        key = ("spans", formula.key, expression and expression.key)
        return population.shared(key, lambda: population.spans(formula, expression))

    def known_probabilities(self, item: str) -> np.ndarray:
        """Of passing the tables of [response] that no earlier step has dealt with."""
        tables = self._population.response_probabilities
        return np.prod([np.ones(self.weights.shape), *(self.take(tables[own]) for own in sorted(self.gates[item]))], 0)

    def _changed(self, **changes: Any) -> "Sample":
        """A copy that has computed nothing yet."""
        sample = object.__new__(Sample)
        vars(sample).update(vars(self), _memo={}, warnings={}, _before=None, whole=None, by_counts=False)
        for cached in ("present", "sampled", "inverse_weights", "intercept", "counts", "repeats"):
            vars(sample).pop(cached, None)
        vars(sample).update(changes)
        return sample

    def _with_factors(self, factors: np.ndarray, **changes: Any) -> "Sample":
        """A unit that loses its weight becomes padding."""
        draw = replace(self.draw, weights=self.draw.weights * factors)
        weights = draw.weights if self.weights is self.draw.weights else self.weights * factors
        gone = draw.weights == 0
        response = {item: responded | gone for item, responded in self.response.items()}
        return self._changed(draw=draw, weights=weights, response=response, **changes)

    def within(self, restrict: Callable[[Population], Population]) -> "Sample":
        """The same samples, in which the units outside the restricted population have weight 0."""
        population = restrict(self._population)
        if population.inside is None:
            return self

        def make() -> "Sample":
            inside = self.take(population.inside)  # type: ignore[arg-type]
            current = {name: with_stand_ins(values, inside) for name, values in self._current.items()}
            sample = self._with_factors(1.0 * inside, _population=population, _current=current)
            sample.response = {item: mask for item, mask in sample.response.items() if item in population.items}
            sample.scoped = not population.reference.unit_weights.all()
            sample.undefined_terms = np.zeros(len(inside), bool)
            return sample

        sample = self.shared(("within", id(population)), make)
        sample.wanted, sample.reasons, sample.place_in_run = self.wanted, self.reasons, self.place_in_run
        return sample

    def remembering_whole(self, restrict: Callable[[Population], Population]) -> "Sample":
        """`within`, for a method that also has steps on all the units."""
        return self.within(restrict)._changed(whole=self)

    def _like(self, whole: "Sample") -> "Sample":
        """Another whole sample, within this one's scope."""
        return whole.remembering_whole(lambda _: self._population)

    def before_nonresponse(self) -> "Sample":
        return self._like(self.whole.before_nonresponse()) if self.whole else self._changed(response={})

    def hiding(self, kept: dict[str, np.ndarray]) -> "Sample":
        """The same samples, in which only the units that are `kept` still have these items."""
        if self.whole:
            return self._like(self.whole.hiding(kept))
        hidden = {
            item: self.response[item] & (kept[item] | ~self.present) for item in kept.keys() & self.response.keys()
        }
        return self._changed(response=self.response | hidden)

    def with_values(self, columns: dict[str, np.ndarray]) -> "Sample":
        """The same samples, in which these variables are complete and have these values. Formulas follow them."""
        return self._changed(
            response={item: mask for item, mask in self.response.items() if item not in columns},
            _current=self._current | columns,
            undefined_terms=np.zeros(len(self.weights), bool),
            present=self.present,
            _before=self,
        )

    def with_weights(self, factors: np.ndarray, complete: Collection[str], passed: frozenset[str]) -> "Sample":
        """After a step that has put these factors on the weights.

        The units that keep a weight have all the items in `complete`, and have `passed` those tables of [response].
        """
        current = {item: self._with_stand_ins(item) for item in self.response}
        gates = {name: tables - passed for name, tables in self.gates.items()}
        sample = self._with_factors(factors, _current=self._current | current, gates=gates)
        sample.response = {item: mask for item, mask in sample.response.items() if item not in complete}
        sample.undefined_terms = np.zeros(len(factors), bool)
        return sample

    def _with_stand_ins(self, item: str) -> np.ndarray:
        """The value of a respondent of the same replicate takes the place of each gap."""
        stored = dict(self._population.columns.items())[item]  # which may have a scope
        values = self._current[item] if item in self._current else self.take(stored)
        has_value = self.response[item] & ~is_gap(values)
        known = has_value & self.present
        stand_ins = values[np.arange(len(values)), known.argmax(axis=1)]
        if not known.any(axis=1).all():
            stand_ins = np.where(known.any(axis=1), stand_ins, stored.flat[np.argmin(is_gap(stored))])
        others = np.repeat(stand_ins[:, None], values.shape[1], axis=1)
        return select(has_value, values, others) if values.dtype.kind == "f" else np.where(has_value, values, others)

    def with_written(self, columns: dict[str, np.ndarray]) -> "Sample":
        """With other values of these variables, or with new variables. They may have gaps."""
        population = self._population
        added = population.added | {name for name in columns if name not in population.items}
        sample = self.with_values(columns)
        sample._population = population if added == population.added else population.with_added(added)
        sample._before = None
        for name, values in columns.items():
            if (gaps := is_gap(values) | (values.dtype.kind == "f" and np.isinf(values))).any():
                sample.response[name] = ~gaps
                sample._current[name] = sample._with_stand_ins(name)
                sample.response[name] = ~gaps | ~self.sampled
        return sample

    def with_indicator(self, name: str, responded: np.ndarray, tables: frozenset[str]) -> "Sample":
        """With an item that has no values, so that a model of its response can be fitted."""
        return self._changed(response=self.response | {name: responded}, gates=self.gates | {name: tables})

    def unweighted(self) -> "Sample":
        """The same samples, as a fit without the design weights sees them."""
        return self.shared("unweighted", lambda: self._changed(weights=self.counts, counts=self.counts, by_counts=True))

    def _of_one(self, replicate: int, arrange: Callable[[np.ndarray], np.ndarray], name: str) -> "Sample":
        """A block that `arrange` makes from one replicate's row of each array. `name` keys its streams."""

        def each(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {key: arrange(values[replicate]) for key, values in arrays.items()}

        def stream(stage: str) -> Generator:
            return self.stream(f"{stage}:reweighted:{replicate}:{name}")

        draw = Draw(arrange(self.draw.units[replicate]), arrange(self.draw.weights[replicate]), [])
        sample = Sample(self._population, draw, each(self.response), stream, each(self.drawn))
        sample.reasons, sample.gates = self.reasons, self.gates
        sample._current = each(self._current)
        sample._original_design = lambda: each(self.design_columns())
        sample.subsamples = {table: Subsampled(**each(own._asdict())) for table, own in self.subsamples.items()}
        return sample

    def reweighted(
        self, replicate: int, factors: np.ndarray, name: str = "", rounds_at_random: bool = False
    ) -> "Sample":
        """One replicate's sample, once for each row of factors on its weights."""
        if self.whole:
            return self._like(self.whole.reweighted(replicate, factors, name, rounds_at_random))
        sample = self._of_one(replicate, lambda values: np.tile(values, (len(factors), 1)), name)
        sample.weights, sample.rounds_at_random = sample.weights * factors, rounds_at_random
        return sample

    def copied(self, replicate: int, copies: Copies, name: str) -> tuple["Sample", np.ndarray]:
        """Samples made of whole copies of one replicate's units, and the position of each copy's original."""
        if self.whole:
            whole, positions = self.whole.copied(replicate, copies, name)
            return self._like(whole), positions
        counts = copies.counts * self.present[replicate]
        sizes = counts.sum(axis=1)
        filled = np.arange(max(sizes.max(), 1)) < sizes[:, None]
        # Padding counts as having responded, so it must not take a real sample's gaps.
        padding = self.observed(list(self.response))[replicate].argmax() if self.reference.real else 0
        positions = np.full(filled.shape, padding, np.int64)
        positions[filled] = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), counts.ravel())
        sample = self._of_one(replicate, lambda values: values.take(positions), name)
        sample.weights = sample.draw.weights = filled * sample.weights * spread(copies.gains, positions)
        sample.response = {item: responded | ~filled for item, responded in sample.response.items()}
        return sample, positions
