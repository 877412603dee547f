"""Response probabilities as a method estimates them: `response_model` in the study file."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from simstudy.errors import InputError, unknown
from simstudy.kernels.robust_iteration import iterate_rates
from simstudy.kernels.sampling import masked
from simstudy.language.formulas import Formula
from simstudy.language.options import Factors, parse_formula
from simstudy.methods.base import Facts
from simstudy.methods.classes import FixedClasses, check_covariates, logistic_odds
from simstudy.methods.grouping import Grouping, one_class
from simstudy.methods.learners import ResponseLearner
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

ResponseModel = Formula | FixedClasses | ResponseLearner | Literal["known", "uniform"]
EMPTY_CLASSES = "response classes without respondents"


@dataclass
class Propensity:
    odds: np.ndarray  # (1 − p)/p for respondents, 0 for the rest
    failure: np.ndarray | int = 0
    facts: Facts = field(default_factory=dict)
    # Where p solves Σ w u (a − p) = 0: the odds of every unit, the matrix u, and the classes of the fit.
    equations: tuple[np.ndarray, np.ndarray, Grouping] | None = None


def parse_response_model(value: Any, factors: Factors) -> ResponseModel:
    if isinstance(value, dict):
        return (ResponseLearner if value.keys() & ResponseLearner.model_fields else FixedClasses).parse(value, factors)
    if value in ("known", "uniform"):
        return value
    if isinstance(value, str) and "~" not in value:
        raise unknown("response model", value, ["known", "uniform", "~ a formula"])
    return parse_formula(value, factors)


def is_robust(model: ResponseModel | None, item: str) -> bool:
    return isinstance(model, FixedClasses) and model.classes_of == item


def check_response_model(model: ResponseModel, population: Population, item: str) -> None:
    if isinstance(model, ResponseLearner):
        check_response_model(model.model, population, item)
        if not model.model.terms or (model.classifies and not model.gives_probabilities):
            raise InputError("a response model needs a covariate, and an estimator that gives probabilities")
    elif isinstance(model, Formula):
        if model.item:
            raise InputError("a response model has nothing on the left of ~")
        check_covariates(model, population, "For nonignorable response, use classes of the item itself.")
    elif isinstance(model, FixedClasses):
        if not is_robust(model, item):
            model.check(population)
        elif not model.cuts:
            raise InputError("classes of the missing item itself need cuts")
    elif model == "known" and item not in population.response_probabilities:
        raise InputError("the true response probabilities of a real sample are not known")
    elif model == "known" and np.isnan(population.response_probabilities[item]).any():
        raise InputError("with two nonignorable sources the true response probabilities have no closed form")


def class_rates(sample: Sample, item: str, grouping: Grouping) -> Propensity:
    """Weighted response rates. A class without respondents has nobody to weight up, and is counted."""
    responded, weights = sample.response[item], sample.weights
    answered, missing = weights * responded, weights * ~responded
    empty = ((grouping.totals(answered) == 0) & (grouping.totals(missing) != 0)).sum(axis=1)
    odds = grouping.ratio(missing, answered)
    odds = np.where(grouping.sums(answered) == 0, np.inf, odds) if empty.any() else odds
    return Propensity(
        masked(responded, odds, 0.0),
        facts={EMPTY_CLASSES: empty} if grouping.count > 1 else {},
        equations=(odds, np.ones(weights.shape)[:, None, :].copy(), grouping),
    )


def fit_response(
    model: ResponseModel, sample: Sample, item: str, x: np.ndarray, variances: np.ndarray | float
) -> Propensity:
    """`x` and `variances` are the imputation model's; only the robust iteration reads them."""
    responded = sample.response[item]
    if isinstance(model, FixedClasses) and is_robust(model, item):
        uniforms = sample.stream(f"cycles:{item}").random(len(x))
        y, cuts, v = sample.zero_filled(item), np.array(model.cuts), np.ones(responded.shape) * variances
        odds, passes, periods, empty = iterate_rates(x, y, responded, sample.weights, v, cuts, uniforms)
        facts = {"iterations": passes, "cycles": periods > 1, "iteration cap reached": periods == 0}
        return Propensity(odds, facts=facts | {EMPTY_CLASSES: empty})
    return fit_propensity(model, sample, item)


def fit_propensity(model: ResponseModel, sample: Sample, item: str) -> Propensity:
    """Any response model but the robust iteration, once a block."""
    responded = sample.response[item]
    if isinstance(model, ResponseLearner):
        return sample.shared((model.key, item, sample.wanted.tobytes()), lambda: Propensity(*model.odds(sample, item)))

    def fit() -> Propensity:
        single = one_class(sample)
        if isinstance(model, Formula):
            odds, failure = logistic_odds(sample, model, item)
            return Propensity(masked(responded, odds, 0.0), failure, {}, (odds, sample.matrix(model), single))
        if model == "known":
            p = sample.known_probabilities(item)
            return Propensity(np.where(responded & (p > 0), (1 - p) / p, 0.0))
        return class_rates(sample, item, model.assign(sample) if isinstance(model, FixedClasses) else single)

    return sample.shared(("response", repr(model), item), fit)
