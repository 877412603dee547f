"""The options that several methods share, as base classes that bring them."""

import json
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.derived import listed_with_inputs
from simstudy.language.expressions import names_in
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, OptionalExpression, at, parse_formula, parsed_by
from simstudy.methods.abilities import MayIgnoreWeights
from simstudy.methods.base import Imputed, Step
from simstudy.methods.imputation.base import Imputer
from simstudy.methods.models.classes import (
    Classes,
    FixedClasses,
    ScoreClasses,
    check_class_count,
    check_covariates,
    parse_classes,
)
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.methods.models.parameter_draw import Draws
from simstudy.methods.models.response import (
    RESPONSE_MODELS,
    ResponseModel,
    check_response_model,
    check_robust_model,
    fits_with_weights,
    is_robust,
    parse_response_model,
)
from simstudy.methods.properties import Noise, Properties, Smoothness
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

CLASSES_AS_TERMS = 'Use impute = "regression" with the classes among the terms, as in "y ~ g" or "y ~ 0 + x:g".'


def _parse_models(value: Any, factors: Factors) -> dict[str, Formula]:
    formulas = [parse_formula(text, factors) for text in (value if isinstance(value, list) else [value])]
    models = {formula.item: formula for formula in formulas}
    if "" in models or len(models) < len(formulas):
        raise InputError('each formula needs an item of its own on the left, as in "y ~ z1"')
    return models


Models = Annotated[dict[str, Formula], parsed_by(_parse_models)]


class FormulaModel(Imputer):
    """A method with a formula for each item."""

    model: Models = Field(description="a formula, or a list with one for each item")

    def formula(self, item: str) -> Formula:
        if item not in self.model:
            hint = f"The model is for {', '.join(self.model)}. Give a list of formulas, one an item."
            raise InputError(f'no formula has "{item}" on its left', hint)
        return self.model[item]

    @property
    def own_items(self) -> Collection[str] | None:
        return self.model.keys() or None

    def predictors(self, item: str) -> set[str] | None:
        return set(self.formula(item).variables)

    def check_formula(self, population: Population, item: str) -> None:
        check_covariates(self.formula(item), population, self.hint_for_gaps(population, item))

    def hint_for_gaps(self, population: Population, item: str) -> str:
        if not self.properties.can_be_step:
            return ""
        variables = json.dumps(list(dict.fromkeys([*self.formula(item).variables, item])), ensure_ascii=False)
        return (
            f'To impute from variables that have gaps, write impute = "chained" with variables = {variables}, and move '
            f"this method's keys, but for variance and imputations, into steps = {{ {json.dumps(item)} = {{ ... }} }}. "
            "Or impute them in an earlier step of a pipeline."
        )

    def check(self, population: Population, item: str) -> None:
        with at("model"):
            self.check_formula(population, item)


class LinearModel(FormulaModel):
    """y = x'β + an error whose variance is proportional to `model_variance`."""

    model_variance: OptionalExpression = Field(
        default=None, description="an expression that the error variance is proportional to"
    )

    def variance_function(self, item: str) -> OptionalExpression:
        return self.model_variance

    @property
    def allows_zero_variance(self) -> bool:
        return False

    def variances(self, sample: Sample, item: str) -> np.ndarray | float:
        function = self.variance_function(item)
        if function is None:
            return 1.0
        variances = sample.values(function)
        return np.where(np.isnan(variances), 1.0, variances)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if function := self.variance_function(item):
            with at("model_variance" if self.model_variance else "model"):
                population.require_complete(set(function.variables) - set(self.formula(item).variables))
                variances = population.values(function)
                if wrong := (variances < 0 if self.allows_zero_variance else variances <= 0).sum():
                    raise InputError(f'the model variance "{function.text}" is not positive for {wrong} units')


class Classed(Imputer):
    """A method that may work within classes."""

    classes: Annotated[Classes | None, parsed_by(parse_classes)] = Field(
        default=None, description="a variable, a list of them, { classes_of, cuts }, or { score, model, count }"
    )

    def check_setting(self, population: Population, sample_size: int) -> None:
        if self.classes:
            with at("classes"):
                check_class_count(self.classes, sample_size)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.classes:
            with at("classes"):
                self.classes.check(population)
                if isinstance(self.classes, ScoreClasses) and self.classes.score == "prediction":
                    population.numeric(item)

    def predictors(self, item: str) -> set[str] | None:
        return {*(super().predictors(item) or []), *(self.classes.held_fixed if self.classes else [])}

    def with_classes(self, properties: Properties) -> Properties:
        """A method's properties, with what its classes change in them."""
        properties = replace(properties, within_classes=bool(self.classes))
        fitted = isinstance(self.classes, ScoreClasses) and self.classes.count > 1
        if fitted:
            properties = replace(properties, refits_by_sums=False)
        if fitted and properties.smoothness is Smoothness.SMOOTH:
            return replace(properties, smoothness=Smoothness.STEPPED)
        return properties

    def grouping(self, sample: Sample, item: str) -> Grouping:
        classes = self.classes
        if classes is None:
            return one_class(sample)
        return sample.shared(("classes", classes.key, item), lambda: classes.group(sample, item))


class WeightedModel(Classed, LinearModel, MayIgnoreWeights):
    """A linear model that may be fitted within classes and weighted by a response model."""

    response_model: Annotated[ResponseModel | None, parsed_by(parse_response_model)] = Field(
        default=None, description=RESPONSE_MODELS
    )

    def check_setting(self, population: Population, sample_size: int) -> None:
        super().check_setting(population, sample_size)
        if isinstance(self.response_model, Classes):
            with at("response_model"):
                check_class_count(self.response_model, sample_size)

    def takes_weights(self, sample: Sample, replicate: int, items: Sequence[str]) -> bool:
        return fits_with_weights(self.response_model)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.response_model:
            with at("response_model"):
                check = check_robust_model if is_robust(self.response_model, item) else check_response_model
                check(self.response_model, population, item)
        predicts_a_constant = not self.formula(item).terms and not isinstance(self.response_model, FixedClasses)
        if predicts_a_constant and is_robust(self.response_model, item):
            problem = "with one prediction for all nonrespondents, a model of the item would correct nothing"
            raise InputError(problem, "Give the imputation model a covariate.", "response_model")
        if self.classes and is_robust(self.response_model, item):
            raise InputError("the robust iteration fits one model", CLASSES_AS_TERMS, "classes")


class Repeatable(Imputer):
    """A method that can impute several times, drawing its parameters anew each time."""

    imputations: int = Field(default=1, ge=1, le=1000, description="above 1, proper multiple imputation")


class Drawing(Repeatable):
    """A method whose parameters may be drawn."""

    parameter_draw: Draws | None = Field(
        default=None, description='"posterior", "bootstrap" or "none"; by default the first for several imputations'
    )

    @property
    def draws(self) -> Draws:
        return self.parameter_draw or ("posterior" if self.imputations > 1 else "none")

    def in_chain(self) -> Imputer:
        return self.changed(parameter_draw=self.parameter_draw or "posterior")


class Fitted(Step):
    """A method whose fits may leave the design weights out."""

    fit_weights: Literal["design", "equal"] = "design"

    def fitting(self, sample: Sample) -> Sample:
        return sample.unweighted() if self.fit_weights == "equal" else sample


def parse_bounds(value: Any, factors: Factors) -> list[float]:
    numbers = isinstance(value, list) and len(value) == 2 and all(type(bound) in (int, float) for bound in value)
    if not numbers or not value[0] < value[1]:
        raise InputError(f"expected [low, high], such as [0, inf], not {value!r}")
    return value


class Bounded(Imputer):
    """A method whose imputed values may be held within limits."""

    bounds: Annotated[list[float] | None, parsed_by(parse_bounds)] = Field(
        default=None, description="[low, high]; an imputed value beyond one is moved to it"
    )

    def with_bounds(self, properties: Properties) -> Properties:
        if not self.bounds:
            return properties
        noise = Noise.DEPENDENT if properties.noise in (Noise.INDEPENDENT, Noise.BALANCED) else properties.noise
        return replace(properties, linear=False, refits_by_sums=False, noise=noise, offers_expectation=False)

    def bounded(self, imputed: Imputed, recipients: np.ndarray) -> Imputed:
        if self.bounds:
            within = np.where(recipients, imputed.values.clip(self.bounds[0], self.bounds[1]), imputed.values)
            imputed.facts = imputed.facts | {
                "values moved to a bound": (np.abs(within - imputed.values) > 0).sum(axis=1)
            }
            imputed.values = within
        return imputed


def parse_variables(value: Any, factors: Factors) -> list[str]:
    if not isinstance(value, list) or not value or not all(isinstance(name, str) for name in value):
        raise InputError(f'expected a list of names, such as ["y", "x[1:20]"], not {value!r}')
    return list(dict.fromkeys(name for text in value for name in names_in(text, factors)))


def _parse_with_inputs(value: Any, factors: Factors) -> list[str]:
    return listed_with_inputs(parse_variables(value, factors), factors)


class OnVariables(Step):
    """A method that works on a list of variables."""

    variables: Annotated[list[str], parsed_by(_parse_with_inputs)] = Field(
        default=[], description="a list of names; by default those of all the estimands"
    )

    def for_estimands(self, estimands: Iterable[Estimand]) -> Self:
        if self.variables:
            return self
        return self.changed(variables=list(dict.fromkeys(name for one in estimands for name in one.variables)))

    def check_variables(self, population: Population) -> None:
        with at("variables"):
            for name in self.variables:
                if population.applies_to_all(name):
                    population.column(name)
