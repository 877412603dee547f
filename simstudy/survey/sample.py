"""A block of samples after nonresponse: all that a method may see."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.random import Generator

from simstudy.errors import InputError
from simstudy.kernels.failures import Reasons
from simstudy.kernels.sampling import gather, masked, spread
from simstudy.language.coding import Coding
from simstudy.language.expressions import Expression
from simstudy.language.formulas import Formula
from simstudy.language.functions import OVER_THE_POPULATION
from simstudy.survey.columns import blanked
from simstudy.survey.population import Memo, Population
from simstudy.survey.stages import Draw
from simstudy.survey.whole_units import Copies


class Sample(Memo):
    """Arrays are (replicates, units). Padding has weight 0 and counts as having responded.

    `draw.weights` are always the design's own; `weights` are replicate weights under resampling.
    `drawn` holds the variables that a response mechanism records. Code that works one replicate at a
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
        self.wanted, self.reasons = np.ones(len(draw.units), bool), Reasons()
        self.place_in_run = 0  # roughly how many replicates come before its first; only early ones decide the cautions
        self.rounds_at_random = False
        self.scoped = False  # some sampled units are outside the scope, so even the whole is a domain
        self.warnings: dict[str, np.ndarray] = {}  # counts of those that users' estimands gave
        self._current: dict[str, np.ndarray] = {}
        self._before: Sample | None = None  # `with_values` made this one from it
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
    def intercept(self) -> np.ndarray:
        """The model matrix of a constant."""
        return np.ones((len(self.weights), 1, self.weights.shape[1]))

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each unit counts in an unweighted fit: 1, or its factor under resampling."""
        return self.weights / np.where(self.draw.weights > 0, self.draw.weights, 1)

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

    def observed(self, names: list[str]) -> np.ndarray:
        """Whether a unit has all these variables."""
        masks = [self.response[name] for name in names if name in self.response]
        return np.all(masks, axis=0) if masks else np.ones(self.weights.shape, bool)

    def response_rates(self) -> dict[str, np.ndarray]:
        """Unweighted, among those who are asked; NaN where there are none."""
        rates = {}
        for item, responded in self.response.items():
            scope = self._population.scopes.get(item)
            asked = (self.present & self.take(scope.applies) if scope else self.present).sum(axis=1, dtype=np.int32)
            gaps = self.weights.shape[1] - responded.sum(axis=1, dtype=np.int32)
            rates[item] = 1 - gaps / np.where(asked, asked, np.nan)
        return rates

    def recipients(self, item: str) -> np.ndarray:
        return self._sharing([item]).shared(("recipients", item), lambda: ~self.response[item] & self.present)

    def respondent_counts(self, item: str) -> np.ndarray:
        def count() -> np.ndarray:
            return np.count_nonzero(self.response[item] & self.present, axis=1)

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
            levels = self._population.levels(name)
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
            if self._as_in_population(formula):
                return gather(self._population.basis(formula), self.draw.units)
            return self._population.whitening(formula).apply(self.model_columns(self._population.coding(formula)))

        return self.shared(formula.key, compute)

    def features(self, formula: Formula) -> np.ndarray:
        """The terms as they are, with a column for every level of a category and no intercept."""

        def compute() -> np.ndarray:
            if self._as_in_population(formula):
                return gather(self._population.features(formula), self.draw.units)
            return self.model_columns(self._population.coding(formula.through_origin(), full_rank=False))

        return self.shared(("features", formula.key), compute)

    def _as_in_population(self, formula: Formula) -> bool:
        """Then the columns are gathered from the population's, which is quick."""
        return not self.independent and self._current.keys().isdisjoint(formula.variables)

    def model_columns(self, coding: Coding) -> np.ndarray:
        """The model matrix as R has it, (replicates, columns, units)."""
        values = [self.values(term, text=True) for term in coding.formula.terms]
        for term, unknown_level in coding.at_unknown_levels(values):
            if unknown_level.any() and not self._current:
                raise InputError(f'"{term}" has a level that no unit of the population has', "Raise population.size.")
            self.undefined_terms |= (unknown_level & self.present).any(axis=1)
        columns = coding.matrix(values, self.weights.shape)
        if not all(term.is_variable for term in coding.formula.terms) and (wrong := ~np.isfinite(columns)).any():
            self.undefined_terms |= (wrong.any(axis=1) & self.present).any(axis=1)
            columns[wrong] = 0.0
        return columns

    def population_totals(self, formula: Formula) -> np.ndarray:
        """The totals of `matrix` over each replicate's population, (replicates, terms)."""
        population = self.reference

        def compute() -> np.ndarray:
            if not self.independent:
                return population.basis(formula).reshape(-1, *population.shape).sum(axis=2).T
            values = [population.values(term, text=True) for term in formula.terms]
            columns = population.coding(formula).matrix(values, population.shape)
            return np.vecdot(population.whitening(formula).apply(columns), population.unit_weights[:, None])

        totals = population.shared(("totals", formula.key), compute)
        copies = self.draw.units[:, 0] // self._population.size
        return totals[0 * copies if self.independent else copies]

    def spans(self, formula: Formula, expression: Expression | None) -> bool:
        population = self.reference
        key = ("spans", formula.key, expression and expression.key)
        return population.shared(key, lambda: population.spans(formula, expression))

    def known_probabilities(self, item: str) -> np.ndarray:
        return self.take(self._population.response_probabilities[item])

    def _with_response(self, response: dict[str, np.ndarray]) -> "Sample":
        sample = Sample(self._population, self.draw, response, self.stream, self.drawn)
        sample.weights = self.weights
        sample.wanted = self.wanted
        sample.reasons = self.reasons
        sample.place_in_run = self.place_in_run
        sample.rounds_at_random = self.rounds_at_random
        sample.scoped = self.scoped
        sample._current = self._current
        sample.undefined_terms = self.undefined_terms
        return sample

    def within(self, restrict: Callable[[Population], Population]) -> "Sample":
        """The same samples, in which the units outside the restricted population have weight 0."""
        population = restrict(self._population)
        if population.inside is None:
            return self

        def make() -> "Sample":
            weights = self.draw.weights * self.take(population.unit_weights)
            response = {
                item: self.response[item] | (weights == 0) for item in self.response if item in population.items
            }
            sample = Sample(population, replace(self.draw, weights=weights), response, self.stream, self.drawn)
            sample.scoped = not population.reference.unit_weights.all()
            return sample

        sample = self.shared(("within", id(population)), make)
        sample.wanted, sample.reasons, sample.place_in_run = self.wanted, self.reasons, self.place_in_run
        return sample

    def before_nonresponse(self) -> "Sample":
        return self._with_response({})

    def hiding(self, kept: dict[str, np.ndarray]) -> "Sample":
        """The same samples, in which only the units that are `kept` still have these items."""
        return self._with_response(
            self.response | {item: self.response[item] & (kept[item] | ~self.present) for item in kept}
        )

    def with_values(self, columns: dict[str, np.ndarray]) -> "Sample":
        """The same samples, in which these variables are complete and have these values. Formulas follow them."""
        sample = self._with_response({item: mask for item, mask in self.response.items() if item not in columns})
        sample._current = self._current | columns
        sample.undefined_terms = np.zeros(len(self.weights), bool)
        sample.present = self.present
        sample._before = self
        return sample

    def unweighted(self) -> "Sample":
        """The same samples, as a fit without the design weights sees them."""

        def make() -> "Sample":
            sample = self._with_response(self.response)
            sample.weights = sample.counts = self.counts
            return sample

        return self.shared("unweighted", make)

    def _of_one(self, replicate: int, arrange: Callable[[np.ndarray], np.ndarray], name: str) -> "Sample":
        """A block that `arrange` makes from one replicate's row of each array. `name` keys its streams."""

        def each(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {key: arrange(values[replicate]) for key, values in arrays.items()}

        def stream(stage: str) -> Generator:
            return self.stream(f"{stage}:reweighted:{replicate}:{name}")

        draw = Draw(arrange(self.draw.units[replicate]), arrange(self.draw.weights[replicate]), [])
        sample = Sample(self._population, draw, each(self.response), stream, each(self.drawn))
        sample.reasons = self.reasons
        sample._current = each(self._current)
        return sample

    def reweighted(self, replicate: int, factors: np.ndarray, name: str = "") -> "Sample":
        """One replicate's sample, once for each row of factors on its weights."""
        sample = self._of_one(replicate, lambda values: np.tile(values, (len(factors), 1)), name)
        sample.weights = sample.weights * factors
        return sample

    def copied(self, replicate: int, copies: Copies, name: str) -> tuple["Sample", np.ndarray]:
        """Samples made of whole copies of one replicate's units, and the position of each copy's original."""
        counts = copies.counts * self.present[replicate]
        sizes = counts.sum(axis=1)
        filled = np.arange(max(sizes.max(), 1)) < sizes[:, None]
        positions = np.zeros(filled.shape, np.int64)
        positions[filled] = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), counts.ravel())
        sample = self._of_one(replicate, lambda values: values.take(positions), name)
        sample.weights = sample.draw.weights = filled * sample.weights * spread(copies.gains, positions)
        sample.response = {item: responded | ~filled for item, responded in sample.response.items()}
        return sample, positions
