"""The options that several methods share, as base classes that bring them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from simstudy.errors import InputError
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, OptionalExpression, at, parse_formula, parsed_by
from simstudy.methods.base import Method
from simstudy.methods.models.classes import (
    FixedClasses,
    ScoreClasses,
    check_class_count,
    check_covariates,
    parse_classes,
)
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.methods.models.response import (
    RESPONSE_MODELS,
    ResponseModel,
    check_response_model,
    fits_with_weights,
    is_robust,
    parse_response_model,
)
from simstudy.methods.properties import Properties, Smoothness
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


def _parse_models(value: Any, factors: Factors) -> dict[str, Formula]:
    formulas = [parse_formula(text, factors) for text in (value if isinstance(value, list) else [value])]
    models = {formula.item: formula for formula in formulas}
    if "" in models or len(models) < len(formulas):
        raise InputError('each formula needs an item of its own on the left, as in "y ~ z1"')
    return models


Models = Annotated[dict[str, Formula], parsed_by(_parse_models)]


class FormulaModel(Method):
    """A method with a formula for each item."""

    model: Models = Field(description="a formula, or a list with one for each item")

    def formula(self, item: str) -> Formula:
        if item not in self.model:
            hint = f"The model is for {', '.join(self.model)}. Give a list of formulas, one an item."
            raise InputError(f'no formula has "{item}" on its left', hint)
        return self.model[item]

    def predictors(self, item: str) -> set[str] | None:
        return set(self.formula(item).variables)

    def check_formula(self, population: Population, item: str) -> None:
        hint = "To impute from a variable that has gaps itself, give the method a fallback."
        check_covariates(self.formula(item), population, hint)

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
                if wrong := (population.values(function) <= 0).sum():
                    raise InputError(f'the model variance "{function.text}" is not positive for {wrong} units')


class Classed(Method):
    """A method that may work within classes."""

    classes: Annotated[FixedClasses | ScoreClasses | None, parsed_by(parse_classes)] = Field(
        default=None, description="a variable, { classes_of, cuts }, or { score, model, count }"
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
        return {*(super().predictors(item) or []), *(self.classes.variables if self.classes else [])}

    def with_classes(self, properties: Properties) -> Properties:
        """A method's properties, with what its classes change in them."""
        properties = replace(properties, within_classes=bool(self.classes))
        fitted = isinstance(self.classes, ScoreClasses) and self.classes.count > 1
        if fitted and properties.smoothness is Smoothness.SMOOTH:
            return replace(properties, smoothness=Smoothness.STEPPED)
        return properties

    def grouping(self, sample: Sample, item: str) -> Grouping:
        classes = self.classes
        if classes is None:
            return one_class(sample)
        return sample.shared(("classes", classes.key, item), lambda: classes.group(sample, item))


class WeightedModel(Classed, LinearModel):
    """A linear model that may be fitted within classes and weighted by a response model."""

    response_model: Annotated[ResponseModel | None, parsed_by(parse_response_model)] = Field(
        default=None, description=RESPONSE_MODELS
    )

    def check_setting(self, population: Population, sample_size: int) -> None:
        super().check_setting(population, sample_size)
        if isinstance(self.response_model, FixedClasses):
            with at("response_model"):
                check_class_count(self.response_model, sample_size)

    def takes_weights(self, sample: Sample, replicate: int, variables: Sequence[str]) -> bool:
        return fits_with_weights(self.response_model)

    def check(self, population: Population, item: str) -> None:
        super().check(population, item)
        if self.response_model:
            with at("response_model"):
                check_response_model(self.response_model, population, item)
        if self.classes and is_robust(self.response_model, item):
            raise InputError("the robust iteration fits one model", "Put the classes into the formula.", "classes")


class Repeatable(Method):
    """A method that can impute several times, drawing its parameters anew each time."""

    imputations: int = Field(default=1, ge=1, le=1000, description="above 1, proper multiple imputation")
