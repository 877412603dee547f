"""Bootstrap and jackknife factors on the design weights of one sample, a batch at a time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from simstudy.kernels.bootstrap import bootstrap_counts, sums_under_counts
from simstudy.kernels.many_fits import distinct_rows
from simstudy.kernels.sampling import group_sums, spread
from simstudy.survey.checkpoint import checkpoint
from simstudy.survey.stages import Draw, Stage

# Batches bound the memory: a delete-one jackknife never holds n × n factors.
BATCH_VALUES = 2**16
COUNTED_BATCHES = 64  # that are drawn at once, where a byte stands for a factor


@dataclass
class WeightSets:
    factors: np.ndarray  # (sets, units)
    # Of each set's squared deviation in the variance, where one is taken.
    coefficients: np.ndarray = field(default_factory=lambda: np.empty(0))

    def batches(self) -> Iterator[np.ndarray]:
        """Of factors."""
        yield self.factors

    def sums(self, products: np.ndarray) -> np.ndarray:
        """Σ factor × product, (rows of products, sets)."""
        return products @ self.factors.T


@dataclass
class CountedSets:
    """Sets whose factors are base + gain × count. Sums need no factors, so those are made only on request."""

    counts: np.ndarray  # (sets, units)
    base: np.ndarray
    gain: np.ndarray
    coefficients: np.ndarray

    def batches(self) -> Iterator[np.ndarray]:
        for rows in _runs(len(self.counts), _batch_size(len(self.base))):
            yield self.base + self.gain * self.counts[rows[0] : rows[-1] + 1]

    def sums(self, products: np.ndarray) -> np.ndarray:
        return sums_under_counts(products, self.counts, self.base, self.gain)


Sets = WeightSets | CountedSets


def factors_of(sets: Iterable[Sets]) -> Iterator[np.ndarray]:
    """In batches."""
    return (factors for some in sets for factors in some.batches())


def sums_under(products: np.ndarray, sets: Iterable[Sets]) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the distinct products, (rows, sets), of which the first is 0; and each product's row."""
    distinct, rows = distinct_rows(products)
    sums = [some.sums(distinct) for some in sets]
    return sums[0] if len(sums) == 1 else np.hstack(sums), rows


def _batch_size(units: int) -> int:
    return max(1, BATCH_VALUES // units)


def _runs(count: int, step: int) -> Iterator[np.ndarray]:
    for start in range(0, count, step):
        checkpoint()
        yield np.arange(start, min(start + step, count))


def batches(count: int, draw: Draw) -> Iterator[np.ndarray]:
    return _runs(count, _batch_size(draw.units.shape[1]))


def to_elements(stage: Stage, values: np.ndarray) -> np.ndarray:
    return values if stage.members is None else values.take(stage.members[0], axis=-1)


def multiplicities(stage: Stage, scales: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """1 + scale × (m n/(n − 1) − 1), where a sampling unit comes up m times in n − 1 draws from its stratum."""
    random = stage.random[0]
    if stage.independent:
        return np.where(random, 1 + scales * (rng.poisson(1.0, (count, len(random))) - 1), 1.0)
    counts, base, gain = _counted(stage, scales, count, rng)
    factors = base + gain * counts
    return factors * multiplicities(stage.uncentred, scales, count, rng) if stage.uncentred else factors


def _counted(stage: Stage, scales: np.ndarray, count: int, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The m of `multiplicities` for each set; a unit's factor where m is 0; and what each draw adds to that."""
    counts = bootstrap_counts(*stage.by_stratum, len(scales), rng.bit_generator.random_raw(count))
    return counts, 1 - scales * stage.random[0], scales * stage.gain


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


def bootstrap_sets(draw: Draw, count: int, rng: Generator) -> Iterator[Sets]:
    """Rao, Wu and Yue (1992) with n − 1 draws a stratum: 1 + √(1 − f) (m n/(n − 1) − 1).

    A second stage adds the same term within clusters, scaled by √f and by the root of the cluster's
    own m n/(n − 1), so that the variance of a total has the design's estimator as its expectation.
    """
    stages = [stage for stage in draw.stages if stage.varies]
    coefficients = np.full(count, 1 / (count - 1))
    only = stages[0] if len(stages) == 1 and not stages[0].unequal else None
    if only and not only.independent and not only.uncentred:
        for batch in _runs(count, COUNTED_BATCHES * _batch_size(draw.units.shape[1])):
            parts = _counted(only, only.root_share, len(batch), rng)
            counts, base, gain = (to_elements(only, part) for part in parts)
            yield CountedSets(counts, base, gain, coefficients[batch])
        return
    for batch in batches(count, draw):
        if only:
            factors = multiplicities(only, only.root_share, len(batch), rng)
            yield WeightSets(to_elements(only, factors), coefficients[batch])
            continue
        factors, earlier = np.ones((2, len(batch), draw.units.shape[1]))
        for stage in stages:
            counts = multiplicities(stage, np.ones(len(stage.root_share)), len(batch), rng)
            factors += np.sqrt(earlier) * to_elements(stage, _centred(stage, stage.root_share * (counts - 1)))
            earlier *= to_elements(stage, counts)
        yield WeightSets(factors, coefficients[batch])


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
