"""What the nonresponse variance gains where whole households respond as one: the products of their units' errors.

Two units count with the share π₁π₂/π₁₂ of their product that the design's estimator leaves out. That is 1 if they
were drawn apart, and the sampling fraction of their cluster if they were drawn together.
"""

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import ErrorTerm
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw
from simstudy.variance.linearisation.cells import cells_of
from simstudy.variance.linearisation.terms import Linearisation


class Pairs:
    """The pairs of different units that respond as one."""

    def __init__(self, sample: Sample, design: Draw, of_sample: bool) -> None:
        population = sample.reference
        largest = min(population.responding_together, key=lambda name: len(population.levels(name)))
        self.households = one_class(sample).crossed(Grouping(*sample.codes(largest)))
        # Each grouping's pairs, with what their share gains on that of the pairs of the grouping before.
        self._levels: list[tuple[Grouping, np.ndarray | float]] = [(self.households, 1.0)]
        share: np.ndarray | float = 1.0
        for stage in [] if of_sample else design.stages:
            if stage.members is not None:
                together = self._levels[-1][0].crossed(Grouping(stage.members, stage.strata.shape[1]))
                self._levels.append((together, share * (stage.spread(stage.fraction) - 1)))
                share = share * stage.spread(stage.fraction)

    def left_out(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The part of the sum of their products that the design's estimator leaves out."""
        return np.sum([products(grouping, share * first, second) for grouping, share in self._levels], 0)


def products(grouping: Grouping, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their sum over the pairs of different units in each group."""
    return (first * (grouping.sums(second) - second)).sum(axis=1)


def between_units(completed: Completed, estimand: Estimand, linearisation: Linearisation, design: Draw) -> np.ndarray:
    """A residual that is not known has the size of those in its cell, and the correlation of those that are known."""
    sample = completed.start.sample
    pairs = Pairs(sample, design, estimand.of_sample)
    _, *cells = cells_of(completed, estimand, linearisation.classes)
    variance = np.zeros(len(sample.weights))
    for response_stage in linearisation.stages:
        root = np.sqrt(response_stage.chance)
        known = root * sum(error.coefficients * error.residuals for error in response_stage.errors)
        variance += pairs.left_out(known, known)
        for error in (error for error in response_stage.errors if not error.known.all()):
            sizes = _typical_sizes(error, cells)
            seen = error.known & error.sample.present
            standardised = seen * error.residuals / np.where(sizes > 0, sizes, 1)
            correlation = products(pairs.households, standardised, standardised) / products(
                pairs.households, 1.0 * seen, 1.0 * seen
            )
            errors = root * error.coefficients * sizes
            variance += np.nan_to_num(correlation).clip(-1, 1) * pairs.left_out(errors * ~seen, errors * (1.0 + seen))
    return variance


def _typical_sizes(error: ErrorTerm, cells: list[Grouping]) -> np.ndarray:
    """The root mean square of the known residuals in each unit's finest cell that has some."""
    weights = error.known * np.abs(error.sample.weights)
    squares = np.zeros(weights.shape)
    for grouping in reversed(cells):
        own = grouping.ratio(weights * error.residuals**2, weights * error.variances)
        squares = np.where(own > 0, own, squares)
    return np.sqrt(squares * error.variances)
