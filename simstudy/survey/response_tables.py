"""The tables of [response]: who passes each, and which items a unit loses when it fails one."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.random import Generator
from pydantic import Field

from simstudy.errors import InputError, unknown
from simstudy.kernels.sampling import first_of_groups, group_sums, spread
from simstudy.language.options import Options, at
from simstudy.survey.population import Gates, Population
from simstudy.survey.response import Mechanism, Patterns, Subsample
from simstudy.survey.sample import Subsampled
from simstudy.survey.scope import population_within, scope_key
from simstudy.survey.stages import Draw

Streams = Callable[[str], Generator]


class StageOptions(Options):
    """The keys that any table of [response] may have beside those of its mechanism."""

    items: list[str] | None = Field(default=None, description="what a unit loses if it fails this stage")
    by: str | None = Field(default=None, description="a variable whose clusters respond as one")
    given: str | None = Field(default=None, description="a stage; whoever failed it fails here too")


@dataclass
class ResponseTable:
    """With `items` it is a stage, and its name a 0/1 variable of the sample. Otherwise its name is an item."""

    mechanism: Mechanism
    items: list[str] | None = None
    by: str | None = None
    given: str | None = None

    def settings(self) -> dict[str, Any]:
        stage = {key: getattr(self, key) for key in ("items", "by", "given") if getattr(self, key) is not None}
        return self.mechanism.settings() | ({"stage": stage} if stage else {})

    @property
    def is_stage(self) -> bool:
        return self.items is not None


def drawn_variables(tables: Mapping[str, ResponseTable]) -> list[str]:
    """Those that the response adds to a sample."""
    stages = [name for name, table in tables.items() if table.is_stage]
    return stages + [name for table in tables.values() for name in table.mechanism.variables()]


def items_of(tables: Mapping[str, ResponseTable], patterns: Patterns | None) -> list[str]:
    """The variables that go missing."""
    lists = [[name] if table.items is None else table.items for name, table in tables.items()]
    return list(dict.fromkeys(item for items in [*lists, patterns.items if patterns else []] for item in items))


def gates_of(tables: Mapping[str, ResponseTable], patterns: Patterns | None) -> Gates:
    gates: Gates = {name: frozenset(_with_those_before(name, tables)) for name in tables}
    for item in patterns.items if patterns else []:
        gates.setdefault(item, frozenset([item]))
    for name, table in tables.items():
        for item in table.items or []:
            gates[item] = gates.get(item, frozenset()) | frozenset(_with_those_before(name, tables))
    return gates


def _with_those_before(name: str, tables: Mapping[str, ResponseTable]) -> list[str]:
    names = [name]
    while (earlier := tables[names[-1]].given) is not None:
        with at(f"response.{names[-1]}.given"):
            if earlier not in tables or not tables[earlier].is_stage:
                raise unknown("stage", earlier, [other for other, table in tables.items() if table.is_stage])
            if earlier in names:
                raise InputError(f'"{earlier}" would come after itself')
        names.append(earlier)
    return names


@dataclass
class Responses:
    """Of a block of samples."""

    items: dict[str, np.ndarray] = field(default_factory=dict)
    drawn: dict[str, np.ndarray] = field(default_factory=dict)
    subsamples: dict[str, Subsampled] = field(default_factory=dict)


class Responding:
    """A study's response in one population, to which it adds the probabilities."""

    def __init__(self, tables: Mapping[str, ResponseTable], patterns: Patterns | None, population: Population) -> None:
        self._tables = tables
        self._patterns = patterns
        self._population = population
        population.gates.update(gates_of(tables, patterns))
        for name, table in tables.items():
            with at(f"response.{name}"):
                self._add_table(name, table)
        for item, rate in patterns.rates().items() if patterns else []:
            with at("response_patterns.items"):
                self._asked([item]).column(item)
                if item in tables:
                    raise InputError(f'"{item}" has a mechanism of its own in [response]')
            population.response_probabilities[item] = np.full(population.shape, rate)

    def _asked(self, names: Iterable[str]) -> Population:
        return population_within(self._population, scope_key(self._population, names))

    def _add_table(self, name: str, table: ResponseTable) -> None:
        population, mechanism = self._asked([name]), table.mechanism
        for item in [name] if table.items is None else table.items:
            with at("items" if table.is_stage else ""):
                self._asked([item]).column(item)
        if table.is_stage and name in population.columns:
            raise InputError(f'there is already a variable "{name}"', "Give the stage another name.")
        for variable, highest in ({name: 1} if table.is_stage else {}).items() | mechanism.variables().items():
            if variable in population.columns or variable in population.drawn:
                raise InputError(f'there is already a variable "{variable}"', "Choose another name.", "variable")
            population.drawn[variable] = highest
        if table.by:
            if mechanism.variables():
                raise InputError("this mechanism draws each unit's own source", "Remove it.", "by")
            population.responding_together.append(table.by)
        if isinstance(mechanism, Subsample):
            population.subsamples.add(name)
            self._measure(name, table)
        else:
            probabilities = mechanism.probabilities(population)
            population.response_probabilities[name] = self._cluster_means(population, table, probabilities)

    def _measure(self, name: str, table: ResponseTable) -> np.ndarray:
        population, mechanism = self._asked([name]), table.mechanism
        assert isinstance(mechanism, Subsample)
        return population.shared(
            ("measure", name), lambda: self._cluster_means(population, table, mechanism.measure(population))
        )

    def _cluster_means(self, population: Population, table: ResponseTable, values: np.ndarray) -> np.ndarray:
        if table.by is None:
            return values
        with at("by"):
            codes, labels = population.codes(table.by)
        counted = population.unit_weights
        sums, sizes = (group_sums(own, codes, len(labels)) for own in (counted * values, counted))
        return spread(sums / np.maximum(sizes, 1), codes)

    def respond(self, draw: Draw, streams: Streams) -> Responses:
        population, responses = self._population, Responses()
        passed = self._patterns.respond(streams("response_patterns").random(draw.units.shape)) if self._patterns else {}
        for name in sorted(self._tables, key=lambda name: len(_with_those_before(name, self._tables))):
            table = self._tables[name]
            passed[name] = self._pass(name, table, draw, passed.get(table.given or ""), streams, responses)
            if table.is_stage:
                responses.drawn[name] = 1.0 * passed[name]
        padding = draw.weights == 0
        in_patterns = self._patterns.items if self._patterns else []
        for item in dict.fromkeys([*in_patterns, *population.items]):
            responded = reduce(np.logical_and, (passed[name] for name in population.gates[item])) | padding
            if item in population.scopes:
                responded |= ~population.scopes[item].applies.take(draw.units)
            responses.items[item] = responded
        return responses

    def _pass(
        self,
        name: str,
        table: ResponseTable,
        draw: Draw,
        reached: np.ndarray | None,
        streams: Streams,
        responses: Responses,
    ) -> np.ndarray:
        """Who passes one table, of those who `reached` it."""
        asked, mechanism = self._asked([name]), table.mechanism
        if asked.inside is not None:
            draw = replace(draw, weights=draw.weights * asked.inside.take(draw.units))
        if reached is not None:
            draw = replace(draw, weights=draw.weights * reached)
        eligible = draw.weights != 0
        # The first of a cluster's units answers for them all.
        heads = _heads(asked, table.by, draw) if table.by else None
        if isinstance(mechanism, Subsample):
            positions = np.broadcast_to(np.arange(eligible.shape[1]), eligible.shape)
            heads = positions.copy() if heads is None else heads
            measure = self._measure(name, table).take(draw.units) * (eligible & (heads == positions))
            passes, probabilities = mechanism.draw(measure, streams(f"response:{name}"))
            sizes = spread(group_sums(1.0 * eligible, heads, eligible.shape[1]), heads)
            responses.subsamples[name] = Subsampled(spread(probabilities, heads), eligible / np.maximum(sizes, 1))
        else:
            passes, recorded = mechanism.respond(asked, name, draw, streams)
            responses.drawn |= recorded
        return (passes if heads is None else spread(passes, heads)) & eligible


def _heads(population: Population, by: str, draw: Draw) -> np.ndarray:
    codes, labels = population.codes(by)
    return first_of_groups(codes.take(draw.units), len(labels), draw.weights != 0)
