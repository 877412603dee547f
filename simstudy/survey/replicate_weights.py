"""Bootstrap and jackknife factors on the design weights of one sample, a batch at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from simstudy.kernels.sampling import bootstrap_counts, group_sums, spread
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.stages import Draw, Stage

# Batches bound the memory: a delete-one jackknife never holds n × n factors.
BATCH_VALUES = 2**16


class WeightSets(NamedTuple):
    factors: np.ndarray  # (sets, units)
    coefficients: np.ndarray  # of each set's squared deviation in the variance


def batches(count: int, draw: Draw) -> Iterator[np.ndarray]:
    step = max(1, BATCH_VALUES // draw.units.shape[1])
    for start in range(0, count, step):
        checkpoint()
        yield np.arange(start, min(start + step, count))


def to_elements(stage: Stage, values: np.ndarray) -> np.ndarray:
    return values if stage.members is None else values[:, stage.members[0]]


def multiplicities(stage: Stage, scales: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """1 + scale × (m n/(n − 1) − 1), where a sampling unit comes up m times in n − 1 draws from its stratum."""
    random = stage.random[0]
    if stage.independent:
        return np.where(random, 1 + scales * (rng.poisson(1.0, (count, len(random))) - 1), 1.0)
    factors = bootstrap_counts(*stage.by_stratum, scales, rng.bit_generator.random_raw(count))
    return factors * multiplicities(stage.uncentred, scales, count, rng) if stage.uncentred else factors


def _centred(stage: Stage, shift: np.ndarray) -> np.ndarray:
    """Make changes in the factors add up to 0 in each stratum, as they do already where f is equal.

    Otherwise a variable proportional to the selection probabilities would get a variance.
    """
    if stage.independent or not stage.unequal:
        return shift
    strata = np.tile(stage.strata, (len(shift), 1))
    mass = (1 - stage.fraction) * stage.random
    share = mass / np.maximum(stage.stratum_sums(mass), 1e-300)
    return shift - share * spread(group_sums(shift, strata, stage.strata_count), strata)


def bootstrap_factors(draw: Draw, count: int, rng: Generator) -> Iterator[np.ndarray]:
    """Rao, Wu and Yue (1992) with n − 1 draws a stratum: 1 + √(1 − f) (m n/(n − 1) − 1).

    A second stage adds the same term within clusters, scaled by √f and by the root of the cluster's
    own m n/(n − 1), so that the variance of a total has the design's estimator as its expectation.
    """
    stages = [stage for stage in draw.stages if stage.random.any() or stage.uncentred]
    roots = [np.sqrt(stage.scale * (1 - stage.fraction))[0] for stage in stages]
    for batch in batches(count, draw):
        if len(stages) == 1 and not stages[0].unequal:
            yield to_elements(stages[0], multiplicities(stages[0], roots[0], len(batch), rng))
            continue
        factors, earlier = np.ones((2, len(batch), draw.units.shape[1]))
        for stage, root in zip(stages, roots, strict=True):
            counts = multiplicities(stage, np.ones(len(root)), len(batch), rng)
            factors += np.sqrt(earlier) * to_elements(stage, _centred(stage, root * (counts - 1)))
            earlier *= to_elements(stage, counts)
        yield factors


def jackknife_factors(draw: Draw, groups: int | None, rng: Generator) -> Iterator[WeightSets]:
    """Each set deletes one sampling unit of `Draw.in_one_stage`, or one of `groups` of them."""
    (stage,) = draw.in_one_stage().stages
    for part in filter(None, [stage, stage.uncentred]):
        yield from _of_stage(part, draw, groups if part is stage else None, rng)


def _of_stage(stage: Stage, draw: Draw, groups: int | None, rng: Generator) -> Iterator[WeightSets]:
    units = np.flatnonzero(stage.random[0])
    if groups is None or groups >= len(units):
        return (_deleting_units(stage, units[batch]) for batch in batches(len(units), draw))
    # Groups are dealt in rotation after a shuffle within strata.
    group_of = np.full(stage.strata.shape[1], -1)
    group_of[units[np.lexsort((rng.random(len(units)), stage.strata[0, units]))]] = np.arange(len(units)) % groups
    if stage.independent:
        signs = rng.choice([-1.0, 1.0], len(group_of))
        return (_varying_groups(stage, group_of == batch[:, None], signs) for batch in batches(groups, draw))
    return (_deleting_groups(stage, group_of == batch[:, None], groups) for batch in batches(groups, draw))


def _deleting_units(stage: Stage, deleted: np.ndarray) -> WeightSets:
    strata, peers = stage.strata[0], stage.peers[0]
    gain = np.ones(len(deleted)) if stage.independent else peers[deleted] / (peers[deleted] - 1)
    factors = np.where(stage.random[0] & (strata == strata[deleted, None]), gain[:, None], 1.0)
    factors[np.arange(len(deleted)), deleted] = 0.0
    return WeightSets(to_elements(stage, factors), (1 - stage.fraction[0, deleted]) / gain)


def _deleting_groups(stage: Stage, deleted: np.ndarray, groups: int) -> WeightSets:
    """The units that stay are scaled up within their stratum. Strata differ in f, so 1 − f goes into the factors."""
    strata, peers = stage.strata[0], stage.peers[0]
    lost = np.array([np.bincount(strata, row)[strata] for row in deleted])
    # Deleting d of a stratum's n units has expected square d/(n − d) times the stratum's variance.
    # The rescaling makes these add up to 1 over the groups; it is 1 where n is a multiple of G.
    touched = np.clip(peers, 1, groups)
    rescale = np.sqrt((peers - lost) / np.maximum(lost, 1) / touched * groups / (groups - 1))
    change = np.where(deleted, -1.0, lost / np.maximum(peers - lost, 1))
    factors = 1 + _centred(stage, np.sqrt(1 - stage.fraction[0]) * rescale * change)
    return WeightSets(to_elements(stage, factors), np.full(len(deleted), (groups - 1) / groups))


def _varying_groups(stage: Stage, chosen: np.ndarray, signs: np.ndarray) -> WeightSets:
    """Under Poisson sampling each unit of a group is deleted or doubled, by the toss of a coin.

    The variance of a total is Σ (1 − f) t². Deleting them all would add the products of their t to it.
    """
    factors = 1 + np.sqrt(1 - stage.fraction[0]) * signs * chosen
    return WeightSets(to_elements(stage, factors), np.ones(len(chosen)))
