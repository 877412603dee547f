"""Sampling designs. Each prepares a population once, and returns a function that draws blocks."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal

import numpy as np
from numpy.random import Generator
from pydantic import Field, field_validator

from simstudy.errors import InputError, unknown
from simstudy.kernels.sampling import floyd, random_systematic
from simstudy.language.options import Factors, Options, at, parsed_by
from simstudy.survey.allocation import allocate, inclusion_probabilities
from simstudy.survey.population import Population
from simstudy.survey.stages import Draw, Stage

Sampler = Callable[[int, Generator], Draw]


class Design(Options):
    strata: str | None = None

    def variables(self) -> list[str]:
        keys = ["strata", "allocation_by", "proportional_to", "clusters"]
        return [name for key in keys if (name := getattr(self, key, None))]

    def typical_size(self, population_size: int) -> int:
        """Roughly how many elements a sample holds; it sets the number of replicates in a block."""
        return population_size

    def first_stage_size(self, population_size: int) -> int:
        return self.typical_size(population_size)

    def prepare(self, population: Population) -> Sampler:
        raise NotImplementedError

    def _strata(self, population: Population) -> tuple[np.ndarray, list[str]]:
        if self.strata is None:
            return np.zeros(population.size, np.int64), [""]
        with at("strata"):
            codes, labels = population.codes(self.strata)
        return codes[0], labels


class Census(Design):
    kind = "census"

    def prepare(self, population: Population) -> Sampler:
        self._strata(population)

        def draw(replicates: int, rng: Generator) -> Draw:
            units = np.tile(np.arange(population.size), (replicates, 1))
            return Draw(units, np.ones(units.shape), [Stage(np.zeros_like(units), np.ones(units.shape))])

        return draw


class Independent(Design):
    """Each replicate generates `size` new units. The engine holds them as a population, of which this takes all."""

    kind = "iid"
    size: int = Field(ge=2)

    @field_validator("strata")
    @classmethod
    def _no_strata(cls, strata: str) -> None:
        raise InputError("independent units have no strata", 'Use design = "srswor" with a large population.')

    def typical_size(self, population_size: int) -> int:
        return self.size

    def prepare(self, population: Population) -> Sampler:
        @cache
        def constants(replicates: int) -> tuple[np.ndarray, np.ndarray, Stage]:
            units = np.tile(np.arange(self.size), (replicates, 1))
            weights = np.full(units.shape, population.size / self.size)
            return units, weights, Stage(np.zeros_like(units), np.zeros(units.shape))

        def draw(replicates: int, rng: Generator) -> Draw:
            units, weights, stage = constants(replicates)
            return Draw(units, weights, [stage])

        return draw


def _parse_size(value: Any, factors: Factors) -> int | dict[str, int]:
    for size in value.values() if isinstance(value, dict) else [value]:
        if type(size) is not int or size < 1:
            raise InputError(f"must be a whole number of at least 1, not {size!r}")
    return value


class Sized(Design):
    """A design with a sample size: a total to allocate, or a table with one size a stratum."""

    size: Annotated[int | dict[str, int], parsed_by(_parse_size)]
    allocation: Literal["proportional", "neyman", "equal"] | None = None
    allocation_by: str | None = None

    def typical_size(self, population_size: int) -> int:
        return sum(self.size.values()) if isinstance(self.size, dict) else self.size

    def _sizes(
        self,
        population: Population,
        strata: np.ndarray,
        labels: list[str],
        clusters: np.ndarray | None = None,
    ) -> np.ndarray:
        """The sample size of each stratum. `strata` has one entry a sampling unit."""
        available = np.bincount(strata)
        noun = "units" if clusters is None else "clusters"
        if self.strata is None and (self.allocation or isinstance(self.size, dict)):
            raise InputError("an allocation, or a size for each stratum, needs strata", place="strata")
        if (self.allocation == "neyman") != (self.allocation_by is not None):
            raise InputError('allocation = "neyman" and allocation_by go together', place="allocation")
        if isinstance(self.size, dict):
            if self.allocation:
                raise InputError("the sizes are given, so there is nothing to allocate", place="allocation")
            for label in self.size:
                if label not in labels:
                    raise unknown("stratum", label, labels, "size")
            for label, count in zip(labels, available, strict=True):
                if not 1 <= self.size.get(label, 0) <= count:
                    raise InputError(f'stratum "{label}" needs a size from 1 to its {count} {noun}', "", "size")
            return np.array([self.size[label] for label in labels])
        if self.size > available.sum():
            raise InputError(f"{self.size} is more than the population's {available.sum()} {noun}", "", "size")
        if len(labels) == 1:
            return np.array([self.size])
        if self.size < (least := np.minimum(available, 2).sum()):
            hint = f"An allocation gives each stratum two {noun}."
            hint += " A size for each stratum can be 1, which leaves no variance."
            raise InputError(f"{len(labels)} strata need at least {least} {noun}", hint, "size")
        measure = np.ones(len(labels)) if self.allocation == "equal" else 1.0 * available
        if self.allocation_by:
            with at("allocation_by"):
                values = population.numeric(self.allocation_by)[0]
            values = values if clusters is None else np.bincount(clusters, values)
            deviations = values - (np.bincount(strata, values) / available)[strata]
            measure *= np.sqrt(np.bincount(strata, deviations**2) / np.maximum(available - 1, 1))
        return allocate(measure, self.size, available)


def _positions(counts: np.ndarray) -> np.ndarray:
    """0, 1, ... within each of consecutive runs of the given lengths."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def _pad(values: np.ndarray, counts: np.ndarray, fill: float) -> np.ndarray:
    """Consecutive runs as the rows of a matrix."""
    padded = np.full((len(counts), max(counts.max(), 1)), fill, values.dtype)
    padded[np.arange(padded.shape[1]) < counts[:, None]] = values
    return padded


def _simple_random(strata: np.ndarray, sizes: np.ndarray) -> Sampler:
    available, order = np.bincount(strata), np.argsort(strata, kind="stable")
    slots = np.repeat(np.arange(len(sizes)), sizes)
    start, top = (np.cumsum(available) - available)[slots], (available - sizes)[slots] + _positions(sizes)

    @cache
    def constants(replicates: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, Stage]:
        own = start, top, (available / sizes)[slots], slots, (sizes / available)[slots]
        starts, tops, weights, *stage = (np.tile(values, (replicates, 1)) for values in own)
        return starts, tops, weights, Stage(*stage)  # type: ignore[arg-type]

    def draw(replicates: int, rng: Generator) -> Draw:
        starts, tops, weights, stage = constants(replicates)
        units = floyd(rng.random(starts.shape), starts, tops, len(strata))
        return Draw(units if len(sizes) == 1 else order.take(units), weights, [stage])

    return draw


class SimpleRandom(Sized):
    kind = "srswor"

    def prepare(self, population: Population) -> Sampler:
        strata, labels = self._strata(population)
        return _simple_random(strata, self._sizes(population, strata, labels))


class Poisson(Sized):
    """Independent selection; `size` is the expected size."""

    kind = "poisson"

    proportional_to: str | None = None

    def _probabilities(self, population: Population) -> tuple[np.ndarray, np.ndarray]:
        strata, labels = self._strata(population)
        with at("proportional_to"):
            name = self.proportional_to
            measure = population.numeric(name)[0] if name else np.ones(population.size)
            if wrong := (measure <= 0).sum():
                raise InputError(f'"{name}" is zero or negative for {wrong} units, which could never be drawn')
        probabilities = np.empty(population.size)
        for h, size in enumerate(self._sizes(population, strata, labels)):
            probabilities[strata == h] = inclusion_probabilities(measure[strata == h], size)
        return strata, probabilities

    def prepare(self, population: Population) -> Sampler:
        strata, probabilities = self._probabilities(population)

        def draw(replicates: int, rng: Generator) -> Draw:
            samples = [np.flatnonzero(rng.random(len(strata)) < probabilities) for _ in range(replicates)]
            chosen, counts = np.concatenate(samples), np.array([len(sample) for sample in samples])
            units, fraction = _pad(chosen, counts, 0), _pad(probabilities[chosen], counts, 1)
            stage = Stage(strata[units], fraction, independent=True)
            return Draw(units, _pad(1 / probabilities[chosen], counts, 0), [stage])

        return draw


class ProportionalToSize(Poisson):
    """Fixed size, by systematic sampling from a list in random order, which gives exact probabilities."""

    kind = "pps"

    proportional_to: str
    approximation: Literal["hajek", "with_replacement"] = "hajek"

    def prepare(self, population: Population) -> Sampler:
        strata, probabilities = self._probabilities(population)
        certain = probabilities == 1
        lists = [np.flatnonzero((strata == h) & ~certain) for h in np.unique(strata[~certain])]
        fraction = probabilities if self.approximation == "hajek" else 1.0 * certain

        def draw(replicates: int, rng: Generator) -> Draw:
            parts = [np.tile(np.flatnonzero(certain), (replicates, 1))]
            for listed in lists:
                shares = probabilities[listed]
                parts.append(listed[random_systematic(shares, round(shares.sum()), replicates, rng)])
            units = np.hstack(parts)
            return Draw(units, 1 / probabilities[units], [Stage(strata[units], fraction[units])])

        return draw


class Cluster(Sized):
    """A simple random sample of `size` clusters, with all their elements."""

    kind = "cluster"

    clusters: str

    def typical_size(self, population_size: int) -> int:
        return min(population_size, 20 * super().typical_size(population_size))

    def first_stage_size(self, population_size: int) -> int:
        return super().typical_size(population_size)

    def _taken(self, counts: np.ndarray) -> np.ndarray:
        return counts

    def prepare(self, population: Population) -> Sampler:
        strata, labels = self._strata(population)
        with at("clusters"):
            codes, names = population.codes(self.clusters)
        # Clusters are nested in strata, so one label may serve in several of them.
        keys, clusters = np.unique(strata * len(names) + codes[0], return_inverse=True)
        cluster_strata = keys // len(names)
        first_stage = _simple_random(cluster_strata, self._sizes(population, cluster_strata, labels, clusters))
        counts, order = np.bincount(clusters), np.argsort(clusters, kind="stable")
        starts, taken = np.cumsum(counts) - counts, self._taken(counts)

        def draw(replicates: int, rng: Generator) -> Draw:
            first = first_stage(replicates, rng)
            runs = taken[first.units]

            def each(values: np.ndarray, fill: float) -> np.ndarray:
                return _pad(np.repeat(np.broadcast_to(values, runs.shape), runs.ravel()), runs.sum(axis=1), fill)

            top = each((counts - taken)[first.units], -1) + _pad(_positions(runs.ravel()), runs.sum(axis=1), 0)
            units = order[floyd(rng.random(top.shape), each(starts[first.units], 0), top, population.size)]
            members, within = each(np.arange(runs.shape[1]), 0), (taken / counts)[first.units]
            top_stage = first.stages[0]
            stages = [
                Stage(top_stage.strata, top_stage.fraction, members),
                Stage(members, each(within, 1), scale=each(top_stage.fraction, 0)),
            ]
            return Draw(units, each(first.weights / within, 0), stages)

        return draw


class TwoStage(Cluster):
    """Then a simple random sample of `within` elements in each cluster, or all of a smaller one."""

    kind = "two_stage"

    within: int = Field(ge=1)

    def _taken(self, counts: np.ndarray) -> np.ndarray:
        return np.minimum(counts, self.within)


DESIGNS: dict[str, type[Design]] = {
    design.kind: design
    for design in (Census, Independent, SimpleRandom, Poisson, ProportionalToSize, Cluster, TwoStage)
}
