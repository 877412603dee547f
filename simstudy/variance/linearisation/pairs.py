"""What the nonresponse variance gains where a cluster's units respond alike: the products of their errors.

Two units count with the share π₁π₂/π₁₂ of their product that the design's estimator leaves out. That is 1 if they
were drawn apart, and the sampling fraction of their cluster if they were drawn together.
"""

from dataclasses import replace

import numpy as np

from simstudy.methods.completed import Completed
from simstudy.methods.derivative import ErrorTerm
from simstudy.methods.models.grouping import Grouping, one_class
from simstudy.survey.estimands import Estimand
from simstudy.survey.sample import Sample
from simstudy.survey.stages import Draw, Stage
from simstudy.variance.linearisation.cells import cells_of
from simstudy.variance.linearisation.terms import Linearisation

NEGLIGIBLE_FRACTION = 0.1  # of the clusters
MAX_CORRELATION = 0.999


class Pairs:
    """The pairs of different units in one cluster: of those that share their response, or else of the design's."""

    def __init__(self, clusters: Grouping, design: Draw, of_sample: bool) -> None:
        self.clusters = clusters
        # Each grouping's pairs, with what their share gains on that of the pairs of the grouping before.
        self._levels: list[tuple[Grouping, np.ndarray | float]] = [(clusters, 1.0)]
        share: np.ndarray | float = 1.0
        for number, stage in enumerate([] if of_sample else design.stages):
            grouping, share_before = self._levels[-1][0], share
            if stage.members is not None:
                grouping = grouping.crossed(Grouping(stage.members, stage.strata.shape[1]))
                share = share * stage.spread(stage.fraction)
            elif number:  # Elements of one cluster, which keep each other out of its subsample.
                share = share * (1 + (1 - stage.fraction) / np.maximum(stage.peers - 1, 1))
            else:
                continue
            self._levels.append((grouping, share - share_before))

    @classmethod
    def of(cls, sample: Sample, design: Draw, of_sample: bool) -> "Pairs | None":
        """None where there are none, or where the design's estimator has nearly all of their products."""
        population, first = sample.reference, sample.draw.stages[0]
        if population.responding_together:
            largest = min(population.responding_together, key=lambda name: len(population.levels(name)))
            return cls(one_class(sample).crossed(Grouping(*sample.codes(largest))), design, of_sample)
        if first.members is None or not sample.draw.clustered:
            return None
        left_out = design.stages[0].spread(design.stages[0].fraction) * sample.present
        matters = of_sample or (left_out > NEGLIGIBLE_FRACTION).any()
        return cls(Grouping(first.members, first.strata.shape[1]), design, of_sample) if matters else None

    def correlation(self, responded: np.ndarray, among: np.ndarray) -> np.ndarray:
        """1 − p²/p₁₂ over 1 − p, for each replicate: 1 if a cluster responds as one, and 0 if its units do apart."""
        units, respondents = 1.0 * among, 1.0 * (responded & among)
        count = products(self.clusters, units, units)
        one, both = (products(self.clusters, respondents, other) / count for other in (units, respondents))
        return np.nan_to_num((1 - one**2 / both) / (1 - one), nan=1.0).clip(0, 1)[:, None]

    def with_cluster_effects(self, error: ErrorTerm) -> ErrorTerm:
        """A fit takes up part of what a cluster's residuals have in common. This gives it back."""
        if error.fit is None:
            return error
        shape = (len(error.residuals), self.clusters.count)
        apart = Stage(np.zeros(shape, np.int64), np.zeros(shape), self.clusters.codes, independent=True)
        gains = error.fit.cluster_gains(error.fit.curvature * error.residuals, apart)
        return replace(error, residuals=error.residuals + error.known * gains)

    def left_out(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The part of the sum of their products that the design's estimator leaves out."""
        return np.sum([products(grouping, share * first, second) for grouping, share in self._levels], 0)


def products(grouping: Grouping, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Their sum over the pairs of different units in each group."""
    return (first * (grouping.sums(second) - second)).sum(axis=1)


def between_units(completed: Completed, estimand: Estimand, linearisation: Linearisation, pairs: Pairs) -> np.ndarray:
    sample = completed.start.sample
    _, *cells = cells_of(completed, estimand, linearisation.classes)
    variance = np.zeros(len(sample.weights))
    for response_stage in linearisation.stages:
        # A pair has passed the earlier stages with the chance of one unit if they go together, or else with its square.
        reached = response_stage.errors[0].sample.present
        root = np.sqrt(1 - pairs.correlation(reached, sample.present) * (1 - response_stage.chance))
        expected = np.zeros(reached.shape)
        for error in map(pairs.with_cluster_effects, response_stage.errors):
            coefficients = root * _with_neighbours(error, pairs)
            expected += coefficients * error.residuals
            if not error.known.all():
                predicted, rest = _of_unknown(error, coefficients, _typical_sizes(error, cells), pairs)
                expected, variance = expected + predicted, variance + rest
        variance += pairs.left_out(expected, expected)
    return variance


def _of_unknown(
    error: ErrorTerm, coefficients: np.ndarray, sizes: np.ndarray, pairs: Pairs
) -> tuple[np.ndarray, np.ndarray]:
    """The best linear prediction of each error that is not known, and what their products add to the predictions'.

    Its residual has the size of those in its cell, and the correlation that the known ones have within clusters.
    A negative one, such as a term for each cluster leaves, predicts nothing.
    """
    clusters, seen = pairs.clusters, error.known & error.sample.present
    standardised = seen * error.residuals / np.where(sizes > 0, sizes, 1)
    found = np.nan_to_num(products(clusters, standardised, standardised) / products(clusters, 1.0 * seen, 1.0 * seen))
    correlation = found.clip(0, MAX_CORRELATION)[:, None]
    shrinkage = correlation / (1 + (clusters.sums(1.0 * seen) - 1) * correlation)
    errors, unknown = coefficients * sizes, coefficients * sizes * ~seen
    of_effect = pairs.left_out(unknown * shrinkage * (1 - correlation), unknown)
    if_negative = found.clip(-1, 0) * pairs.left_out(unknown, errors * (1.0 + seen))
    return unknown * shrinkage * clusters.sums(standardised), of_effect + if_negative


def _with_neighbours(error: ErrorTerm, pairs: Pairs) -> np.ndarray:
    """Its coefficients, as they enter the products."""
    if error.rates_of is None:
        return error.coefficients
    return error.coefficients * np.sqrt(pairs.correlation(error.rates_of, error.sample.present))


def _typical_sizes(error: ErrorTerm, cells: list[Grouping]) -> np.ndarray:
    """The root mean square of the known residuals in each unit's finest cell that has some."""
    weights = error.known * np.abs(error.sample.weights)
    squares = np.zeros(weights.shape)
    for grouping in reversed(cells):
        own = grouping.ratio(weights * error.residuals**2, weights * error.variances)
        squares = np.where(own > 0, own, squares)
    return np.sqrt(squares * error.variances)
