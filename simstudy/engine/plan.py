"""From scenarios to tasks. Scenarios that share a setting are computed together."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from simstudy._version import __version__
from simstudy.engine.frames import Columns, read_frame
from simstudy.engine.world import Setting, World
from simstudy.methods.procedure import Output, Procedure
from simstudy.study.load import Scenario, Study
from simstudy.study.schema import Simulation

TASK_REPLICATES, TASK_ROWS, TASK_BLOCKS = 4096, 500_000, 32


class Cell(NamedTuple):
    """One series of results over the replicates."""

    scenario: int  # a key of Group.scenarios
    method: str
    output: Output
    procedure: int  # an index of Group.procedures
    position: int  # among that procedure's outputs


@dataclass
class Group:
    """The scenarios of one setting, and the distinct procedures among them."""

    setting: Setting
    swept: dict[str, list[Any]]
    scenarios: dict[int, dict[str, Any]] = field(default_factory=dict)
    procedures: list[Procedure] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)

    def add(self, index: int, scenario: Scenario[Simulation]) -> None:
        self.scenarios[index] = scenario.labels
        for procedure in scenario.procedures:
            keys = [other.key for other in self.procedures]
            if procedure.key not in keys:
                self.procedures.append(procedure)
            number = [*keys, procedure.key].index(procedure.key)
            for position, output in enumerate(procedure.outputs()):
                self.cells.append(Cell(index, procedure.label, output, number, position))

    @cached_property
    def digest(self) -> str:
        content = (__version__, self.setting, self.swept, self.scenarios, self.procedures, self.cells)
        return hashlib.sha256(repr(content).encode()).hexdigest()[:20]

    @cached_property
    def task_size(self) -> int:
        block = self.setting.block_size
        if any(procedure.slow for procedure in self.procedures):
            return block
        return block * max(1, min(TASK_BLOCKS, min(TASK_REPLICATES, TASK_ROWS // len(self.cells)) // block))


class Task(NamedTuple):
    """Whole blocks of one population; replicates `start` to `stop`, counted from 0."""

    group: Group
    population: int
    start: int
    stop: int
    reference: bool = False  # of the independent run that gives the true variance

    @property
    def file(self) -> str:
        # Readers of Parquet folders skip names that begin with an underscore.
        return (
            "_" * self.reference
            + f"{self.group.digest}-{self.population:06d}-{self.start + 1:010d}-{self.stop}.parquet"
        )


class Plan:
    """A study, checked against its first population."""

    def __init__(self, study: Study[Simulation]) -> None:
        self.study = study
        self.frames: dict[str, Columns] = {}
        digests: dict[str, str] = {}
        groups: dict[str, Group] = {}
        for index, scenario in enumerate(study.scenarios):
            spec, source = scenario.spec, repr(scenario.spec.population.model_copy(update={"variables": {}}))
            if source not in digests:
                with study.blame({}):
                    frame, digests[source] = read_frame(spec.population, study.folder)
                self.frames[digests[source]] = frame
            size = spec.population.size or next(iter(self.frames[digests[source]].values())).size
            setting = Setting(
                study.header.seed,
                spec.population,
                digests[source],
                size,
                spec.sample,
                spec.response,
                spec.response_patterns,
            )
            groups.setdefault(repr(setting), Group(setting, study.swept)).add(index, scenario)
        self.groups = list(groups.values())
        for group in self.groups:
            world = None
            for index, labels in group.scenarios.items():
                with study.blame(labels if index else {}):
                    world = world or World(group.setting, self.frames[group.setting.digest], 1)
                    world.check(study.scenarios[index].procedures)

    def tasks(self) -> Iterator[Task]:
        header = self.study.header
        for group in self.groups:
            for population in range(1, header.populations + 1):
                for reference, count in [(True, header.reference_replicates), (False, header.replicates)]:
                    for start in range(0, count, group.task_size):
                        yield Task(group, population, start, min(start + group.task_size, count), reference)
