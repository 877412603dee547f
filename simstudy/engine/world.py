"""A population made ready to sample, and one block of samples from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from simstudy.engine.frames import Columns, CompleteColumns, to_columns
from simstudy.engine.streams import stream
from simstudy.errors import InputError
from simstudy.language.options import at
from simstudy.methods.base import Completed, Full
from simstudy.methods.procedure import Procedure
from simstudy.study.schema import PopulationSpec
from simstudy.survey.designs import Design
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population, require_finite
from simstudy.survey.response import Mechanism, Patterns
from simstudy.survey.sample import Sample

# These fix which random numbers a replicate gets, so changing them changes every result.
BLOCK_VALUES, MAX_BLOCK, REDRAW_VALUES = 2**15, 256, 2**17
MAX_BYTES, WORKING_ARRAYS = 8 * 2**30, 40


@dataclass
class Setting:
    """What decides the samples. Scenarios with equal settings share their samples and their fits."""

    seed: int
    population: PopulationSpec
    digest: str
    size: int
    design: Design
    response: dict[str, Mechanism]
    patterns: Patterns | None

    @property
    def block_size(self) -> int:
        size = min(MAX_BLOCK, BLOCK_VALUES // self.design.typical_size(self.size))
        if self.population.redraw:
            size = 1 if self.design.variables() else min(size, REDRAW_VALUES // self.size)
        return max(size, 1)

    def check_memory(self, procedures: list[Procedure]) -> None:
        """Refuse, before anything is generated, what no ordinary worker could hold."""
        copies = self.block_size if self.population.redraw else 1
        arrays = WORKING_ARRAYS + 8 * max(procedure.method.completions for procedure in procedures)
        sizes = {
            "population": copies * self.size * (len(self.population.variables) + 2 * len(self.response)),
            "sample": self.block_size * min(self.design.typical_size(self.size), self.size) * arrays,
        }
        for place, values in sizes.items():
            if 8 * values > MAX_BYTES:
                problem = f"it would take about {8 * values / 2**30:.1f} GiB on each worker"
                raise InputError(f"{problem}; the limit is {MAX_BYTES / 2**30:g} GiB", place=place)


class World:
    """One numbered population of a setting. Where the study redraws it, those of one block."""

    def __init__(self, setting: Setting, frame: Columns, number: int, block: int = 0) -> None:
        self.setting, self.frame, self.number = setting, frame, number
        self.population = _generate(setting, frame, partial(stream, setting.seed, number, block))
        for item, mechanism in setting.response.items():
            with at(f"response.{item}"):
                self.population.column(item)
                self.population.response_probabilities[item] = mechanism.probabilities(self.population)
                for name, top in mechanism.variables().items():
                    if name in self.population.columns or name in self.population.drawn:
                        raise InputError(f'there is already a variable "{name}"', "Choose another name.", "variable")
                    self.population.drawn[name] = top
        for item, rate in setting.patterns.rates().items() if setting.patterns else []:
            with at("response_patterns.items"):
                self.population.column(item)
                if item in setting.response:
                    raise InputError(f'"{item}" has a mechanism of its own in [response]')
                self.population.response_probabilities[item] = np.full(self.population.shape, rate)
        with at("sample"):
            self.sampler = setting.design.prepare(self.population)

    def check(self, procedures: list[Procedure]) -> None:
        """Find every mistake that needs the data, by building all that the procedures will use."""
        draw = self.sampler(1, stream(self.setting.seed, self.number, 0, "sample"))
        size = max(self.setting.design.typical_size(self.setting.size), draw.units.shape[1])
        for procedure in procedures:
            procedure.check(self.population, size)
            for name, estimand in procedure.estimands.items():
                if not estimand.of_sample:
                    with at(f"estimands.{name}"):
                        self._truth(estimand)
            if procedure.variances and draw.stages[0].lone.all():
                problem = "a stratum has one sampled unit and is not take-all, so no variance can be estimated"
                raise InputError(problem, "Sample two units in it, or merge it with another.", "sample.size")

    def _truth(self, estimand: Estimand) -> np.ndarray:
        return self.population.shared(("truth", estimand.key), lambda: estimand.truth(self.population))

    def truth_for(self, estimand: Estimand, sample: Sample) -> np.ndarray:
        """Each replicate's true value."""

        def compute() -> np.ndarray:
            if not estimand.of_sample:
                return np.broadcast_to(self._truth(estimand), self.setting.block_size)[: len(sample.weights)]
            with np.errstate(all="ignore"):
                return Completed(Full(), "", sample, [estimand]).estimate(estimand)[0]

        return sample.shared(("truth", estimand.key, estimand.python and sample.wanted.tobytes()), compute)

    def of_block(self, block: int, procedures: list[Procedure]) -> "World":
        if not self.setting.population.redraw:
            return self
        world = World(self.setting, self.frame, self.number, block)
        world.check(procedures)
        return world

    def sample(self, block: int, count: int, reference: bool = False) -> Sample:
        """The first `count` samples of a block. The whole block is drawn, so they do not depend on `count`.

        `reference` samples are independent of the others.
        """

        def streams(name: str) -> Generator:
            return stream(self.setting.seed, self.number, block, "reference:" * reference + name)

        draw = self.sampler(self.setting.block_size, streams("sample")).rows(slice(count))
        if self.setting.population.redraw:
            draw.units = draw.units + self.setting.size * np.arange(count)[:, None]
        patterns = self.setting.patterns
        response = patterns.respond(streams("response_patterns").random(draw.units.shape)) if patterns else {}
        drawn: dict[str, np.ndarray] = {}
        for item, mechanism in self.setting.response.items():
            response[item], own = mechanism.respond(self.population, item, draw, streams)
            drawn |= own
        padding = draw.weights == 0
        return Sample(self.population, draw, {item: own | padding for item, own in response.items()}, streams, drawn)


def _generate(setting: Setting, frame: Columns, streams: Callable[[str], Generator]) -> Population:
    shape = (setting.block_size if setting.population.redraw else 1, setting.size)
    if generator := setting.population.generator:
        with at("population.generator"):
            copies = [to_columns(generator.generate(shape[1], streams(f"generator:{k}"))) for k in range(shape[0])]
        frame = {name: np.vstack([copy[name] for copy in copies]) for name in copies[0]}
    elif shape[0] > 1:
        frame = {name: np.tile(values, (shape[0], 1)) for name, values in frame.items()}
    columns = CompleteColumns(frame)
    for name, expression in setting.population.variables.items():
        with at(f"population.variables.{name}"):
            values = np.array(expression.evaluate(columns, shape, streams(f"variable:{name}")), order="C")
            require_finite(expression, values)
        columns[name], columns.gaps[name] = values, 0
    return Population(columns, shape, [*setting.response, *(setting.patterns.items if setting.patterns else [])])
