"""A population made ready to sample, and one block of samples from it."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

from simstudy.engine.generation import generate
from simstudy.engine.setting import Setting
from simstudy.engine.streams import stream
from simstudy.errors import InputError
from simstudy.kernels.memory import require_memory
from simstudy.language.options import at
from simstudy.methods.base import Step
from simstudy.methods.completed import Completed
from simstudy.methods.models.options import Classed, FormulaModel
from simstudy.methods.pipeline import Pipeline
from simstudy.methods.weighting.full import Full
from simstudy.survey.cluster_effects import clusters_of_response
from simstudy.survey.columns import Columns
from simstudy.survey.designs import Sampler
from simstudy.survey.estimands import Estimand
from simstudy.survey.population import Population
from simstudy.survey.response_tables import Responding
from simstudy.survey.sample import Sample
from simstudy.survey.scope import population_within, sample_within, scope_key
from simstudy.variance.procedure import Outcome, OutputValues, Procedure

# A population counts as this many replicates in `place_in_run`, so that cautions rest on several populations.
POPULATION_PLACES = 4
FURTHER_SAMPLES, LEAST_FURTHER_UNITS, MOST_FURTHER_UNITS = 10_000, 2**21, 2**24


class PreparedPopulation:
    """One numbered population of a setting. Where the study redraws it, those of one block.

    With a `reference`, it is the independent samples of one block, and has the reference's true values.
    """

    def __init__(
        self,
        setting: Setting,
        frame: Columns,
        number: int,
        block: int = 0,
        reference: "PreparedPopulation | None" = None,
        stream_prefix: str = "",
    ) -> None:
        self.setting = setting
        self.frame = frame
        self.number = number

        streams = partial(_prefixed_stream, setting.seed, number, block, stream_prefix)

        self.population: Population = generate(setting, frame, streams, reference.population if reference else None)
        if setting.generators_totals and not reference:
            self.population.further_units = self._further_units
        self._responding = Responding(setting.response, setting.patterns, self.population)
        if "clusters" not in setting.design.as_dict():
            clusters = clusters_of_response(setting.population.variables, setting.response, self.population)
            self.population.responding_together += clusters
        with at("sample"):
            self.sampler: Sampler = reference.sampler if reference else setting.design.prepare(self.population)

    def _further_units(self) -> Iterator[Population]:
        """So many that the error of their totals is lost in that of a sample, even after a close fit."""
        setting = self.setting
        units = min(max(FURTHER_SAMPLES * setting.sample_size, LEAST_FURTHER_UNITS), MOST_FURTHER_UNITS)
        for block in range(math.ceil(units / (setting.block_size * setting.sample_size))):
            streams = partial(_prefixed_stream, setting.seed, self.number, block, "totals:")
            yield generate(setting, self.frame, streams, self.population)

    def _for(self, variables: list[str]) -> Population:
        """The units to which these variables apply."""
        return population_within(self.population, scope_key(self.population, variables))

    def check(self, procedures: list[Procedure]) -> None:
        """Find every mistake that needs the data, by building all that the procedures will use."""
        draw = self.sampler(1, stream(self.setting.seed, self.number, 0, "sample"))
        sample_size = max(self.setting.sample_size, draw.units.shape[1])
        if self.setting.independent:
            self.of_block(0, [])
        for procedure in procedures:
            procedure.check(self.population, sample_size)
            for name, estimand in procedure.estimands.items():
                if not estimand.of_sample:
                    with at(f"estimands.{name}"):
                        self._truth(estimand)
            with at(f"methods.{procedure.label}"):
                for step in procedure.method.steps:
                    self._require_room_for_fits(step, bool(procedure.variances), draw.units.shape[1])
            if procedure.variances and draw.stages[0].lone.all():
                problem = "a stratum has one sampled unit and is not take-all, so no variance can be estimated"
                raise InputError(problem, "Sample two units in it, or merge it with another.", "sample.size")

    def _require_room_for_fits(self, method: Step, with_variances: bool, sample_size: int) -> None:
        """A block's model matrices and, for each class, their cross-products."""
        classes = 1
        if not isinstance(method, FormulaModel):
            return
        if isinstance(method, Classed) and method.classes:
            given = [name for name in method.classes.held_fixed if name in self.population.columns]
            levels = (len(self._for([name]).levels(name)) for name in given)
            classes = min(method.classes.count * math.prod(levels), sample_size)
        terms = max((self._for([item]).term_count(formula) for item, formula in method.model.items()), default=1)
        what = f"fitting {terms:,} terms" + f" in {classes:,} classes" * (classes > 1)
        samples = self.setting.block_size if with_variances else 1
        require_memory(8 * terms * (2 * self.setting.block_size * sample_size + 3 * samples * classes * terms), what)

    def _truth(self, estimand: Estimand) -> np.ndarray:
        population, estimand = self._for(estimand.needs).reference, estimand.target
        key = ("truth", estimand.key, estimand.is_level)
        return population.shared(key, lambda: estimand.in_population(population).truth(population))

    def failing_without_truth(self, procedure: Procedure, outcome: Outcome, sample: Sample) -> Outcome:
        """A level of `by` fails in the replicates whose population has no true value for it."""
        if not any(estimand.is_level for estimand in procedure.estimands.values()):
            return outcome
        for position, output in enumerate(procedure.outputs()):
            estimand, row = procedure.estimands[output.estimand], outcome.rows[position]
            if not estimand.is_level or estimand.of_sample:
                continue
            if (lacking := np.isnan(self.truth_for(estimand, sample))).any():
                code = sample.reasons.code(
                    "this population has no unit at this level of by=, or too few for a true value"
                )
                outcome.rows[position] = _failed(row, lacking, code)
        return outcome

    def truth_for(self, estimand: Estimand, sample: Sample) -> np.ndarray:
        """Each replicate's true value."""
        estimand = estimand.target

        def compute() -> np.ndarray:
            if not estimand.of_sample:
                return np.broadcast_to(self._truth(estimand), self.setting.block_size)[: len(sample.weights)]
            with np.errstate(all="ignore"):
                in_scope = sample_within(sample, scope_key(self.population, estimand.needs))
                coded = estimand.in_population(in_scope.reference)
                return Completed(Pipeline((Full(),)), "", in_scope, [coded]).estimate(coded).values

        wanted = sample.wanted.tobytes() if estimand.python else None
        return sample.shared(("truth", estimand.key, wanted), compute)

    def of_block(self, block: int, procedures: list[Procedure], reference_run: bool = False) -> "PreparedPopulation":
        if self.setting.independent:
            prefix = "reference:iid:" if reference_run else "iid:"
            return PreparedPopulation(self.setting, self.frame, self.number, block, self, prefix)
        if not self.setting.population.redraw:
            return self
        redrawn = PreparedPopulation(self.setting, self.frame, self.number, block)
        redrawn.check(procedures)
        return redrawn

    def sample(self, block: int, count: int, reference: bool = False) -> Sample:
        """The first `count` samples of a block. The whole block is drawn, so they do not depend on `count`.

        `reference` samples are independent of the others.
        """
        setting = self.setting

        def streams(name: str) -> Generator:
            return stream(setting.seed, self.number, block, f"reference:{name}" if reference else name)

        draw = self.sampler(setting.block_size, streams("sample")).rows(slice(count))
        if setting.population.redraw or setting.independent:
            draw.units = draw.units + self.population.size * np.arange(count)[:, None]
        responses = self._responding.respond(draw, streams)
        sample = Sample(self.population, draw, responses.items, streams, responses.drawn)
        sample.subsamples = responses.subsamples
        sample.place_in_run = block * setting.block_size + POPULATION_PLACES * (self.number - 1)
        return sample


def _prefixed_stream(seed: int, population: int, block: int, prefix: str, name: str) -> Generator:
    return stream(seed, population, block, prefix + name)


def _failed(row: OutputValues, replicates: np.ndarray, code: int) -> OutputValues:
    def blank(series: np.ndarray) -> np.ndarray:
        return np.where(replicates, np.nan, series)

    variance, lower, upper = (None if own is None else blank(own) for own in (row.variance, row.lower, row.upper))
    measures = row.measures and {name: blank(series) for name, series in row.measures.items()}
    return OutputValues(blank(row.estimate), variance, lower, upper, np.where(replicates, code, row.failure), measures)
