"""Response probabilities as a method estimates them: `response_model` in the study file."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, Literal

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.kernels.sampling import masked
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, Options, parse_formula, parsed_by
from simstudy.methods.base import Facts
from simstudy.methods.models.classes import (
    Classes,
    CrossedClasses,
    FixedClasses,
    ScoreClasses,
    check_covariates,
    logistic_odds,
    parse_classes,
)
from simstudy.methods.models.equations import ResponseEquations
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.methods.properties import Properties, ResponseFit, Smoothness
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample, Subsampled

RESPONSE_MODELS = 'a formula such as "~ z", "known", "uniform", classes, a tree or forest, or a scikit-learn model'
LOST_WEIGHT_FACT = "percent of the weight that no respondent stands for"
EMPTY_CLASSES = "response classes without respondents"
INTERCEPT_STEPS = 30


@dataclass
class Propensity:
    odds: np.ndarray  # (1 − p)/p for respondents, 0 for the rest
    failure: np.ndarray | int = 0
    facts: Facts = field(default_factory=dict)
    equations: ResponseEquations | None = None
    without_chance: np.ndarray | None = None  # the nonrespondents to whom a learner gives the probability 0
    probabilities: np.ndarray | None = None  # of every unit, where no `equations` have them
    folds: np.ndarray | None = None  # of a learner that is cross-fitted

    def by_products(self, prefix: str = "") -> dict[str, np.ndarray]:
        probabilities = 1 / (1 + self.equations.odds) if self.equations else self.probabilities
        columns = {"response_probability": probabilities, "response_fold": self.folds}
        return {prefix + name: values for name, values in columns.items() if values is not None}


class LearnedResponse(Options):
    """A response model that has no equations: trees, or one that a library fits. The study file's reader makes it."""

    model: Annotated[Formula, parsed_by(parse_formula)]

    def check(self, population: Population) -> None:
        raise NotImplementedError

    @cached_property
    def smoothness(self) -> Smoothness:
        raise NotImplementedError

    @cached_property
    def fits_with_weights(self) -> bool:
        raise NotImplementedError

    def propensity(self, sample: Sample, item: str) -> Propensity:
        raise NotImplementedError


ResponseModel = Formula | Classes | LearnedResponse | Literal["known", "uniform"]


def parse_response_model(value: Any, factors: Factors) -> ResponseModel:
    if isinstance(value, dict | list):
        return parse_classes(value, factors)
    if isinstance(value, LearnedResponse) or value in ("known", "uniform"):
        return value
    if isinstance(value, str) and "~" not in value:
        raise unknown("response model", value, ["known", "uniform", "~ a formula"])
    return parse_formula(value, factors)


def _variables(model: ResponseModel | None) -> list[str]:
    if isinstance(model, Formula):
        return model.variables
    if isinstance(model, LearnedResponse | ScoreClasses):
        return model.model.variables
    parts = model.parts if isinstance(model, CrossedClasses) else [model] if isinstance(model, FixedClasses) else []
    return [name for part in parts for name in part.variables]


def is_robust(model: ResponseModel | None, item: str) -> bool:
    """Whether it is a model of the missing item itself."""
    return item in _variables(model)


def with_response_model(properties: Properties, model: ResponseModel | None) -> Properties:
    """A method's properties, with what its response model changes in them."""
    if model is None:
        return properties
    variables = _variables(model)
    properties = replace(properties, response_variables=tuple(variables))
    if isinstance(model, LearnedResponse):
        return replace(properties, response_fit=ResponseFit.LEARNED, smoothness=model.smoothness, python=True)
    if isinstance(model, ScoreClasses) and model.count > 1:
        properties = replace(properties, smoothness=Smoothness.STEPPED)
    if isinstance(model, Formula):
        variables = [name for name in variables if any(term.jumps_in([name]) for term in model.terms)]
    return replace(properties, response_fit=ResponseFit.EQUATIONS, response_jumps_in=tuple(variables))


def fits_with_weights(model: ResponseModel | None) -> bool:
    return not isinstance(model, LearnedResponse) or model.fits_with_weights


def check_response_model(model: ResponseModel, population: Population, item: str) -> None:
    if isinstance(model, LearnedResponse):
        check_response_model(model.model, population, item)
        model.check(population)
    elif isinstance(model, Formula):
        if model.item:
            raise InputError("a response model has nothing on the left of ~")
        hint = 'For nonignorable response, use impute = "calibrated_regression" with an imputation model.'
        check_covariates(model, population, hint if item in model.variables else "")
    elif isinstance(model, Classes):
        model.check(population)
        if isinstance(model, ScoreClasses) and model.score == "prediction":
            population.numeric(item)
    elif model == "known":
        check_known(population, population.gates.get(item, frozenset()) - population.passed)


def check_known(population: Population, tables: frozenset[str]) -> None:
    """Of the probabilities of passing these tables of [response]."""
    if population.real:
        raise InputError("the true response probabilities of a real sample are not known")
    for table in tables & population.subsamples:
        if len(tables) > 1:
            hint = f'Give it a step of its own, with response = "{table}", after one for each stage that it is given.'
            raise InputError(f'the probabilities of the subsample "{table}" cannot be joined with others', hint)
        in_scope = table in population.drawn and not population.unit_weights.all()
        if in_scope or not population.passed <= population.gates[table]:
            hint = f'Begin with a step with response = "{table}", or name in [response.{table}] the stage it is given.'
            raise InputError("an earlier step or a scope drops units that the subsample was drawn from", hint)
    if any(np.isnan(population.response_probabilities[table]).any() for table in tables - population.subsamples):
        raise InputError("with two nonignorable sources the true response probabilities have no closed form")


def check_robust_model(model: ResponseModel, population: Population, item: str) -> None:
    """For a method that can predict the item, so that its response model may have it."""
    population.numeric(item)
    if isinstance(model, ScoreClasses) and model.score == "prediction":
        raise InputError(f'"{item}" cannot be predicted from itself')
    for part in model.parts if isinstance(model, CrossedClasses) else [model]:
        if isinstance(part, FixedClasses) and part.classes_of == item and not part.cuts:
            raise InputError("classes of the missing item itself need cuts")
        if isinstance(part, FixedClasses) and part.classes_of != item and item in part.variables:
            hint = f'Take classes of "{item}" itself, or write a formula such as "~ {part.classes_of}".'
            raise InputError(f'"{part.classes_of}" is made from the missing item, so it cannot make classes here', hint)
    others = population.taking_as_complete([item], lambda name: "Use a variable that every unit has.")
    check_response_model(model, others, item)


def class_rates(sample: Sample, item: str, grouping: Grouping) -> Propensity:
    """Weighted response rates. A class without respondents has nobody to weight up, and is counted."""
    responded = sample.response[item]
    answered = sample.weights * responded
    missing = sample.weights * ~responded
    empty_classes = ((grouping.totals(answered) == 0) & (grouping.totals(missing) != 0)).sum(axis=1)
    odds = grouping.ratio(missing, answered)
    if empty_classes.any():
        odds = np.where(grouping.sums(answered) == 0, np.inf, odds)
    return Propensity(
        masked(responded, odds, 0.0),
        facts={EMPTY_CLASSES: empty_classes} if grouping.count > 1 else {},
        equations=ResponseEquations(odds, sample.intercept, grouping, sample.weights, sample.by_counts),
    )


def _of_subsample(sample: Sample, responded: np.ndarray, phase: Subsampled) -> Propensity:
    """Its size is fixed, which acts as a fitted intercept does (Hájek, 1964). Only resampling moves that from 0."""
    counts = sample.counts * phase.shares
    odds = np.where(phase.probabilities > 0, 1 / phase.probabilities - 1, 0.0)
    for _ in range(INTERCEPT_STEPS):
        p = 1 / (1 + odds)
        change = np.nan_to_num(np.vecdot(counts, p - responded) / np.vecdot(counts, p * (1 - p)))
        if np.abs(change).max() < 1e-11:
            break
        odds = odds * np.exp(np.where(np.abs(change) < 1e-11, 0.0, change.clip(-1, 1)))[:, None]
    equations = ResponseEquations(odds, sample.intercept, one_class(sample), counts, by_counts=True)
    return Propensity(masked(responded, odds, 0.0), equations=equations)


def fit_propensity(model: ResponseModel, sample: Sample, item: str) -> Propensity:
    """Any response model but the robust iteration, once a block."""
    if isinstance(model, LearnedResponse):
        return sample.shared((model.key, item, sample.wanted.tobytes()), lambda: model.propensity(sample, item))
    responded = sample.response[item]

    def fit() -> Propensity:
        if isinstance(model, Formula):
            odds, failure = logistic_odds(sample, model, item)
            equations = ResponseEquations(
                odds, sample.matrix(model), one_class(sample), sample.weights, sample.by_counts
            )
            return Propensity(masked(responded, odds, 0.0), failure, equations=equations)
        if isinstance(model, FixedClasses | CrossedClasses):
            return class_rates(sample, item, model.assign(sample))
        if isinstance(model, ScoreClasses):
            grouping = model.group(sample, item)
            rates = class_rates(sample, item, grouping)
            return replace(rates, failure=grouping.failure, facts=rates.facts | grouping.facts)
        if model == "uniform":
            return class_rates(sample, item, one_class(sample))
        for table in sample.gates[item] & sample.subsamples.keys():
            return _of_subsample(sample, responded, sample.subsamples[table])
        p = sample.known_probabilities(item)
        return Propensity(np.where(responded & (p > 0), (1 - p) / p, 0.0), probabilities=p)

    return sample.shared(("response", model if isinstance(model, str) else model.key, item), fit)
