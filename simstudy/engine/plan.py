"""From scenarios to groups. Scenarios that share a setting are computed together."""

from dataclasses import dataclass, field

from simstudy._version import __version__
from simstudy.engine.frames import Columns, read_frame
from simstudy.engine.layout import Cell, Labels, Layout, digest_of
from simstudy.engine.world import Setting, World
from simstudy.methods.procedure import Procedure
from simstudy.study.load import Study
from simstudy.study.schema import Simulation

TASK_BLOCKS, TASK_ROWS, GROUP_CELLS = 64, 250_000, 2048
LONG_RUN = 5e8  # units × regressions: about ten seconds


@dataclass
class Group:
    """The scenarios of one setting, and the distinct procedures among them."""

    setting: Setting
    procedures: list[Procedure] = field(default_factory=list)
    scenarios: list[Labels] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)
    numbers: dict[str, int] = field(default_factory=dict)  # of the procedures, by digest

    def add(self, labels: Labels, procedures: list[Procedure]) -> None:
        for procedure in procedures:
            number = self.numbers.setdefault(digest_of(procedure.key), len(self.procedures))
            if number == len(self.procedures):
                self.procedures.append(procedure)
            for position, output in enumerate(procedure.outputs()):
                self.cells.append(Cell(len(self.scenarios), procedure.label, *output, number, position))
        self.scenarios.append(labels)

    @property
    def python(self) -> bool:
        return any(procedure.python for procedure in self.procedures)

    def layout(self, replicates: int) -> Layout:
        """Tasks are long enough to hide Dask's cost. A plug-in's speed is unknown, so a short run gets small ones."""
        block = self.setting.block_size
        if self.python:
            size = min(256, 1 << max((replicates // 32).bit_length(), 2))
        elif any(procedure.slow for procedure in self.procedures):
            size = block
        else:
            size = block * max(1, min(TASK_BLOCKS, TASK_ROWS // len(self.cells) // block))
            size *= 2 if replicates > 100 * size else 1
        return Layout(digest_of((__version__, self.setting)), list(self.numbers), self.scenarios, self.cells, size)


class Plan:
    """A study's groups, and the population files that they read."""

    def __init__(self, study: Study[Simulation]) -> None:
        self.study = study
        self.frames: dict[str, Columns] = {}
        self.groups: list[Group] = []
        digests: dict[str, str] = {}
        filling: dict[str, Group] = {}
        for number, scenario in enumerate(study.scenarios):
            spec, source = scenario.spec, repr(scenario.spec.population.model_copy(update={"variables": {}}))
            if source not in digests:
                with study.blame({}):
                    frame, digests[source] = read_frame(spec.population, study.folder)
                self.frames[digests[source]] = frame
            size = spec.population.size or next(iter(self.frames[digests[source]].values())).size
            parts = spec.sample, spec.response, spec.response_patterns
            # The content of a file decides the results, and its place does not.
            population = spec.population.model_copy(update={"file": None})
            setting = Setting(study.header.seed, population, digests[source], size, *parts)
            with study.blame(scenario.labels if number else {}):
                setting.check_memory(scenario.procedures)
            if (key := repr(setting)) not in filling or len(filling[key].cells) >= GROUP_CELLS:
                filling[key] = Group(setting)
                self.groups.append(filling[key])
            levels = {name: _as_column(level, study.swept[name]) for name, level in scenario.labels.items()}
            reference = spec.reference or next(iter(spec.methods))
            filling[key].add(Labels(number, levels, reference, spec.variance_target == "mse"), scenario.procedures)

    @property
    def python(self) -> bool:
        return any(group.python for group in self.groups)

    @property
    def long(self) -> bool:
        header = self.study.header
        work = sum(
            max(group.setting.design.typical_size(group.setting.size), 100) * procedure.effort
            for group in self.groups
            for procedure in group.procedures
        )
        return work * header.populations * (header.replicates + header.reference_replicates) > LONG_RUN

    def check(self) -> "Plan":
        """Find every mistake that the first population can show."""
        for group in self.groups:
            world = None
            for number, levels, *_ in group.scenarios:
                with self.study.blame(levels if number else {}):
                    world = world or World(group.setting, self.frames[group.setting.digest], 1)
                    world.check(self.study.scenarios[number].procedures)
        return self


def _as_column(level: object, levels: list[object]) -> object:
    """A whole number among fractions becomes a float, so that every file gives the factor one type."""
    return float(level) if type(level) is int and any(type(other) is float for other in levels) else level
