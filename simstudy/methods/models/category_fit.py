"""Drawing categories from a logistic model of two or more of them."""

from dataclasses import dataclass

import numpy as np

from simstudy.errors import InputError
from simstudy.kernels.failures import Failure
from simstudy.kernels.least_squares import PIVOT_TOLERANCE
from simstudy.kernels.multinomial import category_probabilities, fit_multinomial, information
from simstudy.language.formulas import Formula
from simstudy.methods.base import Facts
from simstudy.methods.models.grouping import one_class
from simstudy.methods.models.parameter_draw import Draws, redrawn_weights
from simstudy.methods.models.quick_posterior import COLLINEAR
from simstudy.survey.population import Population
from simstudy.survey.sample import Sample

MAX_CATEGORIES = 50
PERFECT_PREDICTION = "fits steadied against perfect prediction"


@dataclass
class DrawnCategories:
    codes: np.ndarray  # for every unit
    failure: np.ndarray
    facts: Facts


@dataclass
class _Data:
    x: np.ndarray  # (replicates, terms, units)
    outcomes: np.ndarray  # (replicates, categories less the first, units)
    weights: np.ndarray
    squared_weights: np.ndarray


def check_level_count(population: Population, item: str) -> None:
    if (count := len(population.levels(item))) > MAX_CATEGORIES:
        problem = f'"{item}" has {count} different values, and the limit for categories is {MAX_CATEGORIES}'
        raise InputError(problem, 'Use impute = "hot_deck", without a model, or for a number impute = "pmm".')


def draw_categories(
    sample: Sample, item: str, codes: np.ndarray, count: int, formula: Formula, draws: Draws, stream: str
) -> DrawnCategories:
    """`codes` number the respondents' categories. The posterior is the normal approximation to it."""
    weights = sample.weights * sample.response[item]
    respondents = sample.respondent_counts(item)
    if draws == "bootstrap":
        weights = redrawn_weights(draws, sample, stream, weights, one_class(sample))
    weights = np.nan_to_num(weights * (respondents / weights.sum(axis=1))[:, None])
    x = sample.matrix(formula)
    data = _Data(x, 1.0 * (codes[:, None] == np.arange(1, count)[:, None]), weights, weights**2)
    coefficients, converged = fit_multinomial(x, data.outcomes, weights)
    noise = sample.stream(f"{stream}:coefficients").standard_normal(coefficients.shape)
    change = np.zeros(coefficients.shape)
    if draws == "posterior":
        change[converged] = _posterior_change(_rows(data, converged), coefficients[converged], noise[converged])
    needed = sample.recipients(item).any(axis=1)
    separated = ~converged & needed & (respondents > 0)
    if separated.any():
        steadied = _with_pseudo_units(_rows(data, separated))
        coefficients[separated], converged[separated] = fit_multinomial(steadied.x, steadied.outcomes, steadied.weights)
        if draws == "posterior":
            change[separated] = _posterior_change(steadied, coefficients[separated], noise[separated])
    passed = category_probabilities(x, coefficients + change).cumsum(axis=1)
    drawn = (passed < sample.stream(f"{stream}:categories").random(weights.shape)[:, None]).sum(axis=1)
    failure = (needed & ~converged) * np.where(respondents, Failure.NOT_CONVERGED, Failure.NO_RESPONDENTS)
    collinear = one_class(sample).ranks(x, weights)[:, 0] < len(sample.reference.coding(formula).columns)
    return DrawnCategories((drawn + 1) % count, failure, {PERFECT_PREDICTION: separated, COLLINEAR: collinear})


def _rows(data: _Data, rows: np.ndarray) -> _Data:
    return (
        data if rows.all() else _Data(data.x[rows], data.outcomes[rows], data.weights[rows], data.squared_weights[rows])
    )


def _with_pseudo_units(data: _Data) -> _Data:
    """White, Daniel and Royston (2010): every category is seen one SD above and below the mean of each term.

    Together those units weigh as much as there are terms, which keeps the coefficients finite.
    """
    replicates, terms, _ = data.x.shape
    categories = data.outcomes.shape[1] + 1
    shares = (data.weights / data.weights.sum(axis=1, keepdims=True))[:, None]
    means = (shares * data.x).sum(axis=2, keepdims=True)
    spreads = np.sqrt((shares * (data.x - means) ** 2).sum(axis=2, keepdims=True))
    points = means + spreads * np.hstack([np.eye(terms), -np.eye(terms)])
    outcomes = np.repeat(np.eye(categories)[1:], 2 * terms, axis=1)
    weights = np.full((replicates, outcomes.shape[1]), 1 / (2 * categories))
    return _Data(
        np.concatenate([data.x, np.tile(points, categories)], axis=2),
        np.concatenate([data.outcomes, np.tile(outcomes, (replicates, 1, 1))], axis=2),
        np.hstack([data.weights, weights]),
        np.hstack([data.squared_weights, weights]),
    )


def _posterior_change(data: _Data, coefficients: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """With the variance that the weighted fit has under the model. A pseudo-unit counts for its weight."""
    if not coefficients.size:
        return noise
    shares = category_probabilities(data.x, coefficients)
    bread = np.nan_to_num(information(data.x, data.weights, shares))
    meat = np.nan_to_num(information(data.x, data.squared_weights, shares))
    values, vectors = np.linalg.eigh(meat)
    root = (vectors * np.sqrt(values.clip(0))[:, None]) @ vectors.mT
    inverse = np.linalg.pinv(bread, rcond=PIVOT_TOLERANCE, hermitian=True)
    return (inverse @ root @ noise.reshape(len(noise), -1, 1)).reshape(noise.shape)
