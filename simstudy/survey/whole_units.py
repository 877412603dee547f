"""Bootstrap samples that are made of whole copies of one sample's units."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from simstudy.kernels.pseudo_population import fix_sample_sizes
from simstudy.survey.replicate_weights import multiplicities, to_elements
from simstudy.survey.stages import Draw, Stage


class Copies(NamedTuple):
    counts: np.ndarray  # (sets, units): how often each unit is in each bootstrap sample
    gains: np.ndarray  # the factor on the weight of each of its copies


def drawn_with_replacement(draw: Draw, count: int, rng: Generator) -> Copies:
    """n − 1 of each stratum's n sampling units, at n/(n − 1) times their weight (McCarthy and Snowden, 1985)."""
    (stage,) = draw.with_replacement().stages
    return Copies(*(to_elements(stage, values) for values in _with_replacement(stage, count, rng)))


def _with_replacement(stage: Stage, count: int, rng: Generator) -> Copies:
    factors = multiplicities(stage, np.ones(stage.strata.shape[1]), count, rng)
    scaled_up = stage.random & (not stage.independent)
    gains = np.where(scaled_up, stage.peers / np.maximum(stage.peers - 1, 1), 1.0) * np.ones(factors.shape)
    return Copies(np.rint(factors / gains).astype(np.int64), gains)


def drawn_from_pseudo_population(draw: Draw, count: int, rng: Generator) -> Copies:
    """`count` samples by the same design from one pseudo-population (Gross, 1980; Booth, Butler and Hall, 1994).

    The first stage already shows the share 1 − f of the variance within clusters. So a cluster's elements
    are drawn again only as often as makes up the rest (after Chauvet, 2007), and its copies share that draw.
    """
    first, *later = draw.stages
    counts, gains = (to_elements(first, values) for values in _from_pseudo_population(first, count, rng))
    for stage in later:
        if stage.random.any() or stage.uncentred:
            within = _from_pseudo_population(stage, count, rng)
            chance = stage.scale / (2 - stage.scale)  # a cluster's count has a mean square of 2 − f
            again = rng.random((count, stage.strata_count))[:, stage.strata[0]] < chance
            counts = counts * to_elements(stage, np.where(again, within.counts, 1))
            gains = gains * to_elements(stage, np.where(again, within.gains, 1.0))
    return Copies(counts, gains)


def _from_pseudo_population(stage: Stage, count: int, rng: Generator) -> Copies:
    """Each sampling unit has 1/f copies in the pseudo-population, rounded at random.

    Samples of n from it have only (n − 1)/n of the design's variance, which is half of it with two clusters a
    stratum. So now and then a stratum is drawn with replacement instead, which has more than the design's.
    """
    random, strata = stage.random[0], stage.strata[0]
    fraction = np.where(random, np.maximum(stage.fraction[0], 1e-9), 1.0)
    copies = np.floor(1 / fraction + rng.random(len(fraction))).astype(np.int64)
    copies[~random] = 1
    counts = rng.binomial(copies, fraction, (count, len(fraction)))
    if stage.independent:
        return Copies(counts, np.ones(counts.shape))
    fix_sample_sizes(counts, copies, fraction, *stage.by_stratum, rng)

    size = np.maximum(stage.peers[0], 1)
    wanted = stage.stratum_sums(1 - fraction[None])[0] / size  # the mean of 1 − f
    population_size = size / np.maximum(1 - wanted, 1e-9)
    reached = wanted * (size - 1) / size * population_size / np.maximum(population_size - 1, 1e-9)
    instead = random & (rng.random((count, stage.strata_count))[:, strata] * (1 - reached) < wanted - reached)
    if stage.uncentred:
        instead |= stage.alone & (rng.random(counts.shape) > stage.fraction)
    replaced = _with_replacement(stage, count, rng)
    return Copies(np.where(instead, replaced.counts, counts), np.where(instead, replaced.gains, 1.0))
