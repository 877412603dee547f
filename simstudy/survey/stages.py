"""A drawn sample's design, in the one form that every design and every real sample reduces to."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from simstudy.kernels.sampling import centred_squares, group_sums, spread
from simstudy.survey.supplied_weights import SuppliedWeights

LONELY = ["fail", "certainty", "adjust", "average"]


@dataclass
class Stage:
    """One stage of selection. Arrays are (replicates, sampling units), except `members`.

    It adds Σ scale (1 − f) n/(n − 1) (t − t̄)² to the variance of a total. Here t is a sampling unit's
    weighted total, f its selection probability, and n and t̄ the count and the (1 − f)-weighted mean
    over the units of its stratum with f < 1. This is exact for simple random sampling, and Hájek's
    (1964) approximation for unequal f. An `independent` (Poisson) stage adds Σ (1 − f) t².

    A unit that is `alone` in its stratum is treated as `lonely` says, after R survey 4.1. It adds nothing, or with
    "adjust" its (1 − f) t². With "average" the other strata make up for it, through `Draw.lonely_factor`.
    """

    strata: np.ndarray
    fraction: np.ndarray  # 1 for certainty units and for padding
    members: np.ndarray | None = None  # each element's sampling unit, where those are clusters
    scale: np.ndarray | float = 1.0  # the selection probability at the earlier stages
    independent: bool = False
    lonely: str = "fail"

    @cached_property
    def strata_count(self) -> int:
        return int(self.strata.max()) + 1

    def stratum_sums(self, values: np.ndarray) -> np.ndarray:
        return spread(group_sums(values, self.strata, self.strata_count), self.strata)

    @cached_property
    def random(self) -> np.ndarray:
        """The sampling units that add to the variance by their differences."""
        return self._by_chance if self.lonely == "fail" else self._by_chance & ~self.alone

    @cached_property
    def _by_chance(self) -> np.ndarray:
        return (self.fraction < 1) & (self.scale > 0)

    @cached_property
    def alone(self) -> np.ndarray:
        peers = self.peers if self.lonely == "fail" else self.stratum_sums(1.0 * self._by_chance)
        return self._by_chance & (peers == 1) & (not self.independent)

    @cached_property
    def uncentred(self) -> "Stage | None":
        """The units that are alone, where they add their own squares as those of a Poisson sample do."""
        if self.lonely != "adjust" or not self.alone.any():
            return None
        return replace(self, fraction=np.where(self.alone, self.fraction, 1.0), independent=True, lonely="fail")

    @cached_property
    def peers(self) -> np.ndarray:
        return self.stratum_sums(1.0 * self.random)

    @cached_property
    def coefficients(self) -> np.ndarray:
        correction = 1.0 if self.independent else self.peers / np.maximum(self.peers - 1, 1)
        return self.scale * (1 - self.fraction) * correction

    @cached_property
    def unequal(self) -> bool:
        """Whether the random units of some stratum differ in their selection probability."""
        gap = self.fraction * self.peers - self.stratum_sums(self.fraction * self.random)
        return bool((np.abs(gap) > 1e-9 * self.peers)[self.random].any())

    @cached_property
    def by_stratum(self) -> tuple[np.ndarray, np.ndarray]:
        """The first replicate's random units in the order of their strata, and the count in each."""
        order = np.flatnonzero(self.random[0])[np.argsort(self.strata[0, self.random[0]], kind="stable")]
        return order, np.bincount(self.strata[0, order])

    @cached_property
    def root_share(self) -> np.ndarray:
        """√(scale (1 − f)) for the first replicate."""
        return np.sqrt(self.scale * (1 - self.fraction))[0]

    @cached_property
    def gain(self) -> np.ndarray:
        """n/(n − 1) for the first replicate's random units, and 0 for the others."""
        return (self.random * self.peers / np.maximum(self.peers - 1, 1))[0]

    @cached_property
    def varies(self) -> bool:
        return bool(self.random.any() or self.uncentred)

    @cached_property
    def lone(self) -> np.ndarray:
        return (self.random & self.alone).any(axis=1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From sampling units to their elements."""
        return values if self.members is None else spread(values, self.members)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """From elements to their sampling units."""
        return values if self.members is None else group_sums(values, self.members, self.strata.shape[1])

    def has_any(self, elements: np.ndarray) -> np.ndarray:
        """The sampling units that have one of these."""
        return elements if self.members is None else self.totals(1.0 * elements) > 0

    def variance(self, weighted: np.ndarray) -> np.ndarray:
        totals = self.totals(weighted)
        if self.independent:
            return (self.coefficients * totals**2).sum(axis=1)
        variance = centred_squares(totals, self.coefficients, self.strata, self.strata_count)
        return variance + self.uncentred.variance(weighted) if self.uncentred else variance

    @cached_property
    def diagonal(self) -> np.ndarray:
        c = self.coefficients
        if not self.independent:
            c = c - c**2 / np.maximum(self.stratum_sums(c), 1e-300)
        return self.spread(c) + (self.uncentred.diagonal if self.uncentred else 0.0)

    def rows(self, index: slice) -> "Stage":
        if len(self.strata[index]) == len(self.strata):
            return self  # with what it has already computed
        return replace(
            self,
            strata=self.strata[index],
            fraction=self.fraction[index],
            members=None if self.members is None else self.members[index],
            scale=self.scale[index] if isinstance(self.scale, np.ndarray) else self.scale,
        )


@dataclass
class Draw:
    """A block of samples, (replicates, units). Samples of random size are padded with weight 0."""

    units: np.ndarray
    weights: np.ndarray
    stages: list[Stage]
    supplied: SuppliedWeights | None = None

    @property
    def known_by(self) -> SuppliedWeights | None:
        """The supplied weights, where `stages` do not hold the design."""
        return self.supplied if self.supplied and self.supplied.whole_design else None

    def unit_columns(self) -> dict[str, np.ndarray]:
        """Each unit's first-stage stratum and cluster, numbered from 1, where they are known."""
        if self.known_by:
            return {}
        first = self.stages[0]
        clusters = np.indices(self.weights.shape)[1] if first.members is None else first.members
        return {"strata": first.spread(first.strata) + 1, "clusters": clusters + 1}

    def variance(self, values: np.ndarray) -> np.ndarray:
        """The design's estimator of the variance of Σ w values, in time linear in the sample size."""
        return self.variance_of_sum(self.weights * values)

    def variance_of_sum(self, weighted: np.ndarray, inside: Callable[[], np.ndarray] | None = None) -> np.ndarray:
        """`inside` gives the units of the estimate's domain."""
        if self.known_by:
            return self.known_by.variance_of_sum(weighted)
        first, *later = (stage.variance(weighted) for stage in self.stages)
        return sum(later, first * self.lonely_factor(inside))

    def lonely_factor(self, inside: Callable[[], np.ndarray] | None) -> np.ndarray | float:
        """The domain's strata over those of them that have a variance, where the others take their average."""
        first = self.stages[0]
        if first.lonely != "average":
            return 1.0
        has_units = first.totals(1.0 * (inside() if inside else self.weights != 0)) > 0
        strata = (group_sums(1.0 * has_units, first.strata, first.strata_count) > 0).sum(axis=1)
        with_variance = strata - (has_units & first.alone).sum(axis=1)
        return strata / np.where(with_variance, with_variance, np.nan)

    @cached_property
    def fractions(self) -> np.ndarray:
        """The share of each unit's variance that the finite-population corrections take out."""
        return reduce(np.multiply, (stage.spread(stage.fraction) for stage in self.stages))

    @cached_property
    def clustered(self) -> bool:
        first = self.stages[0]
        return bool(self.known_by) or (first.members is not None and first.totals(1.0 * (self.weights != 0)).max() > 1)

    def in_one_stage(self) -> "Draw":
        """The ultimate-cluster form of a design whose clusters are subsampled.

        The clusters are taken as drawn with replacement. One that was taken with certainty has no variance
        of its own, so it becomes a stratum whose sampling units are its elements.
        """
        return self._in_one_stage if len(self.stages) > 1 else self

    @cached_property
    def _in_one_stage(self) -> "Draw":
        first, second = self.stages
        assert first.members is not None
        clusters = first.strata.shape[1]
        certain = first.spread(first.fraction == 1)
        subsampled = second.spread(second.random)
        # The elements that become sampling units are listed after the clusters.
        splits = certain & subsampled
        elements = np.broadcast_to(np.arange(self.units.shape[1]), splits.shape)
        members = np.where(splits, clusters + (elements if second.members is None else second.members), first.members)
        of_certain = np.asarray(second.scale) == 1
        corrected = ~(subsampled & ~certain).any(axis=1, keepdims=True)
        fraction = np.where(corrected | (first.fraction == 1), first.fraction, 0.0)
        strata = np.hstack([first.strata, first.strata_count + second.strata])
        fractions = np.hstack([fraction, np.where(of_certain, second.fraction, 1.0)])
        return Draw(self.units, self.weights, [Stage(strata, fractions, members, lonely=first.lonely)])

    def with_replacement(self) -> "Draw":
        """`in_one_stage`, with no finite-population correction except that take-all units stay so."""
        (stage,) = self.in_one_stage().stages
        return Draw(self.units, self.weights, [replace(stage, fraction=1.0 * (stage.fraction == 1))])

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (self.variance(first + second) - self.variance(first - second)) / 4

    def diagonal(self) -> np.ndarray:
        """The coefficient of each squared value in `variance`."""
        if self.known_by:
            return self.weights**2 * self.known_by.diagonal()
        return self.weights**2 * sum(stage.diagonal for stage in self.stages)

    def varies(self) -> np.ndarray:
        """Samples that are not a census."""
        return np.any([stage.random.any(axis=1) | bool(stage.uncentred) for stage in self.stages], axis=0)

    def lone(self) -> np.ndarray:
        """Samples with no variance estimate, because a stratum has one random sampling unit."""
        return np.any([stage.lone for stage in self.stages], axis=0)

    def degrees_of_freedom(self, inside: np.ndarray | None = None) -> np.ndarray:
        """Random first-stage units less their strata; the next stage's where the first adds no variance.

        For a domain, only the units and strata with an element `inside` it count, as in R survey. That would
        leave none where no two of its units share a stratum, and there is then one.
        """
        inside = self.weights != 0 if inside is None else inside
        if self.known_by:
            return np.array([max(self.known_by.degrees_of_freedom(inside[0]), 1.0)])
        degrees = np.full(len(self.units), np.inf)
        for stage in reversed(self.stages):
            counted = (stage.random | stage.alone) & stage.has_any(inside)
            in_strata = group_sums(1.0 * counted, stage.strata, stage.strata_count)
            units_less_strata = np.maximum(in_strata - 1, 0).sum(axis=1)
            degrees = np.where(in_strata.any(axis=1), np.maximum(units_less_strata, 1), degrees)
        return degrees

    def in_one_unit(self, inside: np.ndarray) -> np.ndarray:
        """Whether a domain lies in one random first-stage unit."""
        if self.known_by:
            return np.array([self.known_by.degrees_of_freedom(inside[0]) == 0])
        first = self.stages[0]
        has_units = first.has_any(inside)
        return (has_units.sum(axis=1) == 1) & (has_units & (first.random | first.alone)).any(axis=1)

    def design_of(self, replicate: int) -> "Draw":
        """One replicate, for making its sets of weights. Where all have one design they share what it computes."""
        return self._first if self._one_design else self.rows(slice(replicate, replicate + 1))

    @cached_property
    def _first(self) -> "Draw":
        return self.rows(slice(1))

    @cached_property
    def _one_design(self) -> bool:
        parts = (part for stage in self.stages for part in (stage.strata, stage.fraction, stage.members, stage.scale))
        return all((part == part[0]).all() for part in parts if isinstance(part, np.ndarray))

    def rows(self, index: slice) -> "Draw":
        return Draw(self.units[index], self.weights[index], [stage.rows(index) for stage in self.stages], self.supplied)
