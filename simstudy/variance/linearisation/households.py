"""What the nonresponse variance gains where whole households respond as one: the products of their units' errors.

Two units count with the share π₁π₂/π₁₂ of their product that the design's estimator leaves out. That is 1 if they
were drawn apart, and the sampling fraction of their cluster if they were drawn together.
"""

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import ErrorTerm
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.estimands import Estimand
from simstudy.survey.stages import Draw
from simstudy.variance.linearisation.cells import cells_of
from simstudy.variance.linearisation.terms import Linearisation


def between_units(completed: Completed, estimand: Estimand, linearisation: Linearisation, design: Draw) -> np.ndarray:
    """A residual that is not known has the size of those in its cell, and the correlation of those that are known."""
    sample = completed.start.sample
    population = sample.reference
    largest = min(population.responding_together, key=lambda name: len(population.levels(name)))
    households = one_class(sample).crossed(Grouping(*sample.codes(largest)))
    # Each grouping's pairs, with what their share gains on that of the pairs of the grouping before.
    levels: list[tuple[Grouping, np.ndarray | float]] = [(households, 1.0)]
    share: np.ndarray | float = 1.0
    for stage in [] if estimand.of_sample else design.stages:
        if stage.members is not None:
            together = levels[-1][0].crossed(Grouping(stage.members, stage.strata.shape[1]))
            levels.append((together, share * (stage.spread(stage.fraction) - 1)))
            share = share * stage.spread(stage.fraction)

    _, *cells = cells_of(completed, estimand, linearisation.classes)
    variance = np.zeros(len(sample.weights))
    for response_stage in linearisation.stages:
        root = np.sqrt(response_stage.chance)
        known = root * sum(error.coefficients * error.residuals for error in response_stage.errors)
        variance += _pairs(levels, known, known)
        for error in (error for error in response_stage.errors if not error.known.all()):
            sizes = _typical_sizes(error, cells)
            seen = error.known & error.sample.present
            standardised = seen * error.residuals / np.where(sizes > 0, sizes, 1)
            correlation = _pairs(levels[:1], standardised, standardised) / _pairs(levels[:1], 1.0 * seen, 1.0 * seen)
            errors = root * error.coefficients * sizes
            variance += np.nan_to_num(correlation).clip(-1, 1) * _pairs(levels, errors * ~seen, errors * (1.0 + seen))
    return variance


def _pairs(levels: list[tuple[Grouping, np.ndarray | float]], first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of products over pairs of different units."""
    return np.sum([(share * first * (grouping.sums(second) - second)).sum(axis=1) for grouping, share in levels], 0)


def _typical_sizes(error: ErrorTerm, cells: list[Grouping]) -> np.ndarray:
    """The root mean square of the known residuals in each unit's finest cell that has some."""
    weights = error.known * np.abs(error.sample.weights)
    squares = np.zeros(weights.shape)
    for grouping in reversed(cells):
        own = grouping.ratio(weights * error.residuals**2, weights * error.variances)
        squares = np.where(own > 0, own, squares)
    return np.sqrt(squares * error.variances)
