"""Multiple imputation by chained equations (van Buuren, Brand, Groothuis-Oudshoorn and Rubin, 2006)."""

import ast
import json
from collections.abc import Collection, Container
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from simstudy.errors import InputError
from simstudy.kernels.chain import from_any_donors, listed
from simstudy.kernels.failures import Failure
from simstudy.language.derived import DerivedVariable, WithInputs
from simstudy.language.expressions import Expression, derived_in, never_imputed
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, Options, at, parsed_by
from simstudy.methods.base import Imputed, first_failure
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.imputation.logistic import LogisticImputation
from simstudy.methods.imputation.normal_steps import whole_chain
from simstudy.methods.imputation.pmm import PredictiveMeanMatching
from simstudy.methods.imputation.regression import Regression
from simstudy.methods.imputation.trees import Forest, Tree
from simstudy.methods.models.categories import Categories
from simstudy.methods.models.category_fit import MAX_CATEGORIES
from simstudy.methods.models.matching import NEIGHBOURS
from simstudy.methods.models.options import Fitted, OnVariables
from simstudy.methods.models.parameter_draw import Draws
from simstudy.methods.models.quick_posterior import COLLINEAR
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

_TREES: dict[str, type[Tree]] = {"tree": Tree, "forest": Forest}


class ItemStep(Options):
    """What the study says of one item. The study file's reader makes it, since it may name any method."""

    for_numbers: Imputer
    for_categories: Imputer | None
    own_model: bool  # or else the method takes all the other variables

    def settings(self) -> dict[str, Any]:
        """An option that is given at its default is not taken from the chain."""
        methods = filter(None, [self.for_numbers, self.for_categories])
        return super().settings() | {"given": [sorted(method.model_fields_set) for method in methods]}


def _parse_steps(value: Any, factors: Factors) -> dict[str, ItemStep]:
    if not isinstance(value, dict) or not all(isinstance(step, ItemStep) for step in value.values()):
        raise InputError('expected a table for each item, as in steps = { y = { impute = "regression" } }')
    for name in (name for name in value if name in derived_in(factors)):
        raise never_imputed(name)
    return value


class Chained(OnVariables, Fitted, Imputer):
    """Each incomplete variable is imputed from the current values of the others, in turn and several times over.

    The chain starts from random respondents' values. A category is imputed by `logistic`, and predicts by its levels.
    That is text, an item of only 0 and 1, and whatever the study treats as a category elsewhere.
    A derived variable brings in its inputs, and predicts each item that it is not made from.
    """

    kind = "chained"
    using: Literal["pmm", "regression", "tree", "forest"] = "pmm"
    imputations: int = Field(default=5, ge=1, le=1000, description="chains")
    iterations: int = Field(default=5, ge=1, le=1000, description="passes over the variables in each")
    neighbours: int = Field(default=5, ge=1, le=1000, description=NEIGHBOURS)
    parameter_draw: Draws = "posterior"
    steps: Annotated[dict[str, ItemStep], parsed_by(_parse_steps)] = Field(
        default={}, description="a method of its own for an item, as a table like this one"
    )

    @model_validator(mode="after")
    def _steps_can_draw(self) -> Self:
        for item, step in self.steps.items():
            with at(f"steps.{item}"):
                self._inheriting(step.for_numbers).in_chain()
        return self

    @cached_property
    def properties(self) -> Properties:
        named = [
            self._inheriting(method).in_chain().properties
            for step in self.steps.values()
            for method in (step.for_numbers, step.for_categories)
            if method
        ]
        smooth = self.using == "regression" and all(step.smoothness is Smoothness.SMOOTH for step in named)
        python = any(step.python for step in named)
        return Properties(
            completions=self.imputations,
            predicts=any(step.predicts for step in named),
            logged=any(step.logged for step in named),
            offers_expectation=False,
            proper=self.parameter_draw != "none" and self.using != "tree" and all(step.proper for step in named),
            noise=Noise.DEPENDENT,
            smoothness=Smoothness.ROUGH if python or not smooth else Smoothness.SMOOTH,
            needs_numbers=False,
            python=python,
            slow=self.using in _TREES or any(step.slow for step in named),
            passes=self.iterations * len(self.variables),
        )

    def settings(self) -> dict[str, Any]:
        """An option that is given at its default still passes to the steps."""
        return super().settings() | {"passed on": sorted(self._passed_on)}

    @property
    def _passed_on(self) -> set[str]:
        return {"neighbours", "parameter_draw", "fit_weights"} & self.model_fields_set

    def _inheriting(self, method: Imputer) -> Imputer:
        """With the chain's options, where it has them too and was not given its own."""
        names = self._passed_on - method.model_fields_set
        shared = {name: getattr(self, name) for name in names & type(method).model_fields.keys()}
        return method.changed(**shared)

    @property
    def own_items(self) -> Collection[str]:
        return self.variables

    def within(self, population: Population) -> Self:
        """Without the variables that some of these units are not asked."""
        outside = {name for name in self.variables if not population.applies_to_all(name)}
        steps = {item: step for item, step in self.steps.items() if item not in outside}
        derived = {name: own for name, own in self._derived.items() if outside.isdisjoint(own.variables)}
        inside = [name for name in self.variables if name not in outside]
        return self.changed(variables=WithInputs([*inside, *derived], derived), steps=steps)

    @property
    def _derived(self) -> dict[str, DerivedVariable]:
        """Those that its `variables` name."""
        return self.variables.derived if isinstance(self.variables, WithInputs) else {}

    def for_item(self, population: Population, item: str) -> Imputer:
        """The step that imputes it."""
        return population.shared(("step", self.key, item), lambda: self._step(population, item))

    def _step(self, population: Population, item: str) -> Imputer:
        others = [name for name in self.variables if name != item]
        passive = {name: own for name, own in self._derived.items() if item not in own.variables}
        formula = Formula.additive(item, [*others, *passive], passive)
        formula = formula.with_categories({term.key for term in formula.terms if self._by_levels(population, term)})
        method = self._method(population, item)
        own_model = item in self.steps and self.steps[item].own_model
        return self._inheriting(method if own_model else method.changed(model={item: formula})).in_chain()

    def _method(self, population: Population, item: str) -> Imputer:
        """Matching keeps codes as codes. It is right for two codes, and takes those too many for `logistic`."""
        codes = self._categories.level_count(population, Expression(ast.Name(item, ast.Load())))
        category = population.is_category(item) or (2 if self.using == "pmm" else 0) < codes <= MAX_CATEGORIES
        if item not in self.steps and self.using in _TREES:
            return _TREES[self.using].model_construct(model={}).for_levels(category)
        if item not in self.steps:
            for_numbers = PredictiveMeanMatching if self.using == "pmm" or codes else Regression
            return (LogisticImputation if category else for_numbers).model_construct(model={})
        step = self.steps[item]
        if step.for_categories is None and population.is_category(item):
            raise InputError("these options do not suit the item's default method", "Name its method with impute.")
        method = step.for_categories if category and step.for_categories else step.for_numbers
        return method.for_levels(category) if isinstance(method, Tree) else method

    def _by_levels(self, population: Population, term: Expression) -> bool:
        """Two codes give the same fit as a slope. An item that its own step takes off its codes is a number."""
        if (
            term.is_variable
            and term.text in self.steps
            and not self._method(population, term.text).in_chain().keeps_levels
        ):
            return False
        return self._categories.level_count(population, term) > 2

    @property
    def _categories(self) -> Categories:
        return Categories()

    def with_categories(self, categories: Categories) -> "Chained":
        return _WithCategories.model_construct(self.model_fields_set, **self.as_dict() | {"categories": categories})

    def _incomplete(self, items: Container[str]) -> list[str]:
        return [name for name in self.variables if name in items]

    def check_setting(self, population: Population, sample_size: int) -> None:
        self.check_variables(population)
        for name in self.steps:
            with at("steps"):
                population.column(name)
            self._require_listed(name, "steps")
        for item in self._incomplete(population.items):
            with at(f"steps.{item}" if item in self.steps else ""):
                step = self.for_item(population, item)
                others_imputed = population.taking_as_complete(set(self.variables) - {item}, self._hint_to_list)
                if step.properties.needs_numbers:
                    population.numeric(item)
                step.check_setting(others_imputed, sample_size)
                step.check(others_imputed, item)

    def check(self, population: Population, item: str) -> None:
        self._require_listed(item, "variables")

    def _require_listed(self, name: str, place: str) -> None:
        if name not in self.variables:
            raise InputError(f'"{name}" is not among the variables of the chain', self._hint_to_list(name), place)

    def _hint_to_list(self, name: str) -> str:
        if name in self.variables:
            return "An item cannot be imputed from itself."
        return f"Set variables = {json.dumps([*self.variables, *self._derived, name], ensure_ascii=False)}."

    def impute_all(self, sample: Sample, items: list[str], label: str) -> dict[str, Imputed]:
        """All the incomplete variables, whichever the estimands need."""
        incomplete = self._incomplete(sample.response)
        steps = {item: self.for_item(sample.reference, item) for item in incomplete}
        start = {item: _starting_values(sample, item, label) for item in incomplete}
        # One incomplete variable has nothing to converge with.
        iterations = self.iterations if len(incomplete) > 1 else 1
        if compiled := whole_chain(sample, steps, start, iterations, f"method:{label}:chain"):
            return compiled
        failure = np.zeros(len(sample.weights), np.int32)
        imputed = {item: Imputed(values, failure) for item, values in start.items()}
        for iteration in range(iterations):
            for item, step in steps.items():
                checkpoint()
                current = sample.with_values({other: imputed[other].values for other in incomplete if other != item})
                new = step.impute_all(current, [item], f"{label}:pass {iteration}")[item]
                _count_collinearity(new)
                failure[:] = first_failure(failure, current.undefined_terms * Failure.UNDEFINED_TERM, new.failure)
                _update(imputed[item], new, sample, step, failure)
        return imputed


class _WithCategories(Chained):
    """A chain that knows what its study treats as categories. That is no key of the study file."""

    categories: Any

    @property
    def _categories(self) -> Categories:
        return self.categories

    def settings(self) -> dict[str, Any]:
        """Only its own variables decide its results."""
        own = self._categories.of([*self.variables, *(own.text for own in self._derived.values())])
        settings = {key: value for key, value in super().settings().items() if key != "categories"}
        return settings | ({"categories": own} if own else {})


def _starting_values(sample: Sample, item: str, label: str) -> np.ndarray:
    responded, y = sample.response[item], sample.zero_filled(item)
    donors, recipients = sample.shared(
        ("listed", item), lambda: (listed(responded & sample.present), listed(~responded))
    )
    # The kernel takes numbers, so text goes through it as positions.
    numeric = y.dtype.kind == "f"
    values = y.copy() if numeric else np.arange(y.size).reshape(y.shape)
    from_any_donors(values, donors, recipients, sample.stream(f"method:{label}:start:{item}"))
    if not numeric:
        values = y.take(values)
    # Without respondents the step fails. Till then the other steps need some value that the item can take.
    if (nobody := donors.counts == 0).any():
        values[nobody] = sample.levels(item)[0]
    return values


def _count_collinearity(new: Imputed) -> None:
    """A fit that fails for that has still imputed, without the terms that it could not determine."""
    singular = new.failure == Failure.SINGULAR
    new.facts = {COLLINEAR: singular} | new.facts
    new.failure = np.where(singular, 0, new.failure)


def _update(so_far: Imputed, new: Imputed, sample: Sample, step: Imputer, failure: np.ndarray) -> None:
    """Where the step gave nothing, the earlier values stay, so that every variable remains complete."""
    values = new.values
    if values.dtype.kind == "f":
        failure[(failure == 0) & ~np.isfinite(np.vecdot(values, values))] = Failure.UNDEFINED_TERM
    skipped = (failure != 0) | (~sample.wanted & step.properties.python)
    if skipped.any() or not sample.present.all():
        values = np.where(skipped[:, None] | ~sample.present, so_far.values, values)
    so_far.values = values
    for name, series in new.facts.items():
        so_far.facts[name] = so_far.facts.get(name, 0) + series
