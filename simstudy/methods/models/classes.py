"""Imputation classes: the levels of a variable, intervals of one, or the score method."""

import math
from dataclasses import replace
from functools import reduce
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, InstanceOf, field_validator

from simstudy.errors import InputError
from simstudy.kernels.classes import kmeans
from simstudy.kernels.logistic import fit_odds
from simstudy.kernels.sampling import spread
from simstudy.language.coding import INTERCEPT
from simstudy.language.derived import DerivedVariable
from simstudy.language.expressions import derived_in
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, Options, parse_formula, parsed_by
from simstudy.methods.models.equations import Equations, ResponseEquations, Score
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample


def logistic_odds(sample: Sample, formula: Formula, item: str) -> tuple[np.ndarray, np.ndarray]:
    """The design-weighted logistic fit of an item's response, done once a block."""
    return sample.shared(
        ("logistic", formula.key, item),
        lambda: fit_odds(sample.matrix(formula), sample.response[item], sample.weights),
    )


def orders_by_fit(sample: Sample, formula: Formula) -> bool:
    """With one covariate the units are in its order, whatever the coefficients."""
    return len(set(sample.reference.coding(formula).names) - {INTERCEPT}) > 1


def check_covariates(formula: Formula, population: Population, hint: str = "") -> None:
    population.require_complete(formula.variables, hint)
    population.basis(formula)


def check_class_count(classes: "Classes", sample_size: int) -> None:
    if classes.count > sample_size:
        raise InputError(f"{classes.count} classes are more than the sample's {sample_size} units")


class FixedClasses(Options):
    """The levels of a variable or, with `cuts`, its intervals. Each includes its lower limit."""

    classes_of: str
    cuts: list[float] | None = Field(default=None, min_length=1)

    @field_validator("cuts")
    @classmethod
    def _increasing(cls, cuts: list[float]) -> list[float]:
        if np.any(np.diff(cuts) <= 0):
            raise InputError(f"must be in increasing order with none repeated, not {cuts}")
        return cuts

    @property
    def variables(self) -> list[str]:
        return [self.classes_of]

    def check(self, population: Population) -> None:
        population.require_complete([self.classes_of])
        if self.cuts:
            population.numeric(self.classes_of)

    @property
    def held_fixed(self) -> list[str]:
        """The variables that have one value in each class."""
        return [] if self.cuts else [self.classes_of]

    @property
    def count(self) -> int:
        """How many classes the study asks for by number."""
        return len(self.cuts or []) + 1

    def assign(self, sample: Sample) -> Grouping:
        if self.cuts is None:
            return Grouping(*sample.codes(self.classes_of))
        return Grouping(np.searchsorted(self.cuts, sample.column(self.classes_of), "right"), self.count)

    def group(self, sample: Sample, item: str) -> Grouping:
        grouping = self.assign(sample)
        return _merge_empty(grouping, sample, item) if self.cuts else grouping


class DerivedClasses(FixedClasses):
    """Of a derived variable, at the current values of its inputs."""

    expression: InstanceOf[DerivedVariable]

    @property
    def variables(self) -> list[str]:
        return self.expression.variables

    @property
    def held_fixed(self) -> list[str]:
        return []

    def check(self, population: Population) -> None:
        population.require_complete(self.variables, f'"{self.classes_of}" is made from it. Impute it first.')
        population.values(self.expression, text=not self.cuts)

    def assign(self, sample: Sample) -> Grouping:
        values = sample.values(self.expression, text=True)
        if self.cuts:
            grouping, undefined = Grouping(np.searchsorted(self.cuts, values, "right"), self.count), np.isnan(values)
        else:
            levels = sample.reference.shared(("levels of", self.expression.key), lambda: self._levels(sample.reference))
            grouping = Grouping(levels.searchsorted(values).clip(max=len(levels) - 1), len(levels))
            undefined = levels[grouping.codes] != values
        sample.undefined_terms |= (undefined & sample.present).any(axis=1)
        return grouping

    def _levels(self, population: Population) -> np.ndarray:
        return np.unique(population.values(self.expression, text=True).ravel()[population.known(self.variables)])


class CrossedClasses(Options):
    """Every combination of several kinds of class. They have no order, so an empty one is not merged."""

    parts: list[FixedClasses]

    @property
    def held_fixed(self) -> list[str]:
        return [name for part in self.parts for name in part.held_fixed]

    @property
    def count(self) -> int:
        return math.prod(part.count for part in self.parts)

    def check(self, population: Population) -> None:
        for part in self.parts:
            part.check(population)

    def assign(self, sample: Sample) -> Grouping:
        return reduce(Grouping.crossed, (part.assign(sample) for part in self.parts))

    def group(self, sample: Sample, item: str) -> Grouping:
        return self.assign(sample)


class ScoreClasses(Options):
    """Classes of the fitted response probability or of the prediction: Haziza and Rao (2006), section 3.2."""

    score: Literal["response", "prediction"]
    model: Annotated[Formula, parsed_by(parse_formula)]
    count: int = Field(ge=1)
    by: Literal["kmeans", "quantiles"] = "kmeans"
    updates: int = Field(default=1, ge=0, le=1000)

    @property
    def held_fixed(self) -> list[str]:
        return []

    def check(self, population: Population) -> None:
        check_covariates(self.model, population)

    def group(self, sample: Sample, item: str) -> Grouping:
        single = one_class(sample)
        present = sample.present
        if self.count == 1:
            return single
        equations = prediction = None
        if self.score == "response":
            odds, failure = logistic_odds(sample, self.model, item)
            scores = 1 / (1 + odds)
            equations = ResponseEquations(odds, sample.matrix(self.model), single, sample.weights, sample.by_counts)
        else:
            weights = sample.weights * sample.response[item]
            right = weights * sample.zero_filled(item)
            x = sample.matrix(self.model)
            scores, failure = single.project(x, weights, right, present)
            if orders_by_fit(sample, self.model):
                residuals = sample.response[item] * (sample.zero_filled(item) - scores)
                prediction = Score(Equations(x, single, weights), scores, residuals, sample.by_counts)
        if self.by == "kmeans":
            codes = kmeans(scores, present, self.count, self.updates)
        else:
            ordered = np.sort(np.where(present, scores, np.inf), axis=1)
            ranks = present.sum(axis=1, keepdims=True) * np.arange(1, self.count) // self.count
            cuts = np.take_along_axis(ordered, ranks, 1)
            codes = np.array([np.searchsorted(c, s, "right") for c, s in zip(cuts, scores, strict=True)])
        return _merge_empty(Grouping(codes, self.count, failure, score=equations, prediction=prediction), sample, item)


def _merge_empty(grouping: Grouping, sample: Sample, item: str) -> Grouping:
    """Join each ordered class that has no respondent to the nearest that has one; ties go upward."""
    present = sample.present
    usable = grouping.totals(present & sample.response[item]) > 0
    number = np.arange(grouping.count)
    far = 3 * grouping.count
    below = np.maximum.accumulate(np.where(usable, number, -far), axis=1)
    above = np.minimum.accumulate(np.where(usable, number, far)[:, ::-1], axis=1)[:, ::-1]
    target = np.clip(np.where(above - number <= number - below, above, below), 0, grouping.count - 1)
    merged = ((grouping.totals(present) > 0) & ~usable).sum(axis=1)
    codes = spread(target, grouping.codes)
    return replace(grouping, codes=codes, facts={"merged classes": merged})


Classes = FixedClasses | CrossedClasses | ScoreClasses


def parse_classes(value: Any, factors: Factors) -> Classes:
    if isinstance(value, str):
        return _parse_fixed({"classes_of": value}, factors)
    if isinstance(value, dict) and isinstance(value.get("classes_of"), list) and len(value) == 1:
        return parse_classes(value["classes_of"], factors)
    if isinstance(value, list):
        parts = [parse_classes(part, factors) for part in value]
        fixed = [part for part in parts if isinstance(part, FixedClasses)]
        if not parts or len(fixed) < len(parts):
            raise InputError("a list crosses variables, or tables { classes_of, cuts }")
        return CrossedClasses(parts=fixed) if len(fixed) > 1 else fixed[0]
    by_score = isinstance(value, dict) and bool(value.keys() & ScoreClasses.model_fields)
    return ScoreClasses.parse(value, factors) if by_score else _parse_fixed(value, factors)


def _parse_fixed(value: Any, factors: Factors) -> FixedClasses:
    classes = FixedClasses.parse(value, factors)
    expression = derived_in(factors).get(classes.classes_of)
    return DerivedClasses.model_construct(**classes.as_dict(), expression=expression) if expression else classes
