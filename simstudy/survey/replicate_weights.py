"""Bootstrap and jackknife factors on the design weights of one sample, a batch at a time."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from simstudy.kernels.sampling import bootstrap_counts, group_sums, spread
from simstudy.survey.stages import Draw, Stage

# Batches bound the memory: a delete-one jackknife never holds n × n factors.
BATCH_VALUES = 2**16


def _batches(count: int, draw: Draw) -> Iterator[np.ndarray]:
    step = max(1, BATCH_VALUES // draw.units.shape[1])
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def _to_elements(stage: Stage, values: np.ndarray) -> np.ndarray:
    return values if stage.members is None else values[:, stage.members[0]]


def _multiplicities(stage: Stage, scales: np.ndarray, count: int, rng: Generator) -> np.ndarray:
    """1 + scale × (m n/(n − 1) − 1), where a sampling unit comes up m times in n − 1 draws from its stratum."""
    random = stage.random[0]
    if stage.independent:
        return np.where(random, 1 + scales * (rng.poisson(1.0, (count, len(random))) - 1), 1.0)
    order = np.flatnonzero(random)[np.argsort(stage.strata[0, random], kind="stable")]
    return bootstrap_counts(order, np.bincount(stage.strata[0, order]), scales, rng.bit_generator.random_raw(count))


def _centred(stage: Stage, shift: np.ndarray) -> np.ndarray:
    """Make changes in the factors add up to 0 in each stratum, as they do already where f is equal.

    Otherwise a variable proportional to the selection probabilities would get a variance.
    """
    if stage.independent or not stage.unequal:
        return shift
    strata, mass = np.tile(stage.strata, (len(shift), 1)), 1 - stage.fraction
    share = mass / np.maximum(stage.stratum_sums(mass), 1e-300)
    return shift - share * spread(group_sums(shift, strata, stage.strata_count), strata)


def bootstrap_factors(draw: Draw, count: int, rng: Generator) -> Iterator[np.ndarray]:
    """Rao, Wu and Yue (1992) with n − 1 draws a stratum: 1 + √(1 − f) (m n/(n − 1) − 1).

    A second stage adds the same term within clusters, scaled by √f and by the root of the cluster's
    own m n/(n − 1), so that the variance of a total has the design's estimator as its expectation.
    """
    stages = [stage for stage in draw.stages if stage.random.any()]
    roots = [np.sqrt(stage.scale * (1 - stage.fraction))[0] for stage in stages]
    for batch in _batches(count, draw):
        if len(stages) == 1 and not stages[0].unequal:
            yield _to_elements(stages[0], _multiplicities(stages[0], roots[0], len(batch), rng))
            continue
        factors, earlier = np.ones((2, len(batch), draw.units.shape[1]))
        for stage, root in zip(stages, roots, strict=True):
            counts = _multiplicities(stage, np.ones(len(root)), len(batch), rng)
            factors += np.sqrt(earlier) * _to_elements(stage, _centred(stage, root * (counts - 1)))
            earlier *= _to_elements(stage, counts)
        yield factors


def jackknife_factors(draw: Draw, groups: int | None, rng: Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Factors, and the coefficients of their squared deviations, deleting one first-stage unit or group.

    Groups are dealt in rotation after a shuffle within strata, and the units that stay are scaled up
    within their stratum. With a second stage the first-stage correction 1 − f is left out, which is
    the conservative ultimate-cluster estimator.
    """
    stage = draw.stages[0]
    if any(later.random.any() for later in draw.stages[1:]):
        sampled = np.bincount(stage.members[0], draw.weights[0], stage.strata.shape[1]) > 0  # type: ignore[index]
        stage = Stage(stage.strata, 1.0 - sampled[None], stage.members)
    random, strata, peers = stage.random[0], stage.strata[0], stage.peers[0]
    units = np.flatnonzero(random)
    if groups is None or groups >= len(units):
        for batch in _batches(len(units), draw):
            deleted = units[batch]
            gain = np.ones(len(batch)) if stage.independent else peers[deleted] / (peers[deleted] - 1)
            factors = np.where(random & (strata == strata[deleted, None]), gain[:, None], 1.0)
            factors[np.arange(len(batch)), deleted] = 0.0
            yield _to_elements(stage, factors), (1 - stage.fraction[0, deleted]) / gain
        return
    group = np.full(len(random), -1)
    group[units[np.lexsort((rng.random(len(units)), strata[units]))]] = np.arange(len(units)) % groups
    # Strata differ in f, so the correction goes into the factors and the coefficient is common.
    root = np.sqrt(1 - stage.fraction[0])
    for batch in _batches(groups, draw):
        out = group == batch[:, None]
        if stage.independent:
            yield _to_elements(stage, 1 - root * out), np.ones(len(batch))
            continue
        lost = np.array([np.bincount(strata, row)[strata] for row in out])
        # Deleting d of a stratum's n units has expected square d/(n − d) times the stratum's variance.
        # The rescaling makes these add up to 1 over the groups; it is 1 where n is a multiple of G.
        touched = np.clip(peers, 1, groups)
        rescale = np.sqrt((peers - lost) / np.maximum(lost, 1) / touched * groups / (groups - 1))
        change = np.where(out, -1.0, lost / np.maximum(peers - lost, 1))
        yield (
            _to_elements(stage, 1 + _centred(stage, root * rescale * change)),
            np.full(len(batch), (groups - 1) / groups),
        )
