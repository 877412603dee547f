"""From a study to groups of scenarios that share their samples, and the size of their tasks."""

import logging
from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from simstudy.analysis.requested import with_measures
from simstudy.analysis.summary import cell_index
from simstudy.engine.effort import guessed_seconds
from simstudy.engine.frames import Frame
from simstudy.engine.group import Group
from simstudy.engine.layout import Layout, ScenarioLabels
from simstudy.engine.levels import unmatched_levels
from simstudy.engine.population import PreparedPopulation
from simstudy.engine.setting import Setting
from simstudy.engine.sources import Sources
from simstudy.errors import InputError
from simstudy.language.derived import check_inputs, refuse_taken_names
from simstudy.language.identity import digest_of, identity
from simstudy.plugins.conformance import population_problem
from simstudy.plugins.r.session import keeping_r
from simstudy.study.domains import settle_domains
from simstudy.study.load import Scenario, Source, Study, load_study, plain
from simstudy.study.measures import POWER, measures_in
from simstudy.study.nulls import null_values
from simstudy.study.roles import Uses, uses_of_file, uses_of_setting
from simstudy.study.schema import Simulation
from simstudy.survey.columns import Columns
from simstudy.survey.population import Population
from simstudy.survey.response_tables import items_of

TASK_BLOCKS = 64
TASK_SECONDS = 10  # by a guess
FEWEST_TASKS = 32  # of a group that is slow, so that a partial run has results
PLUG_IN_TASK = 4096
TASK_ROWS = 250_000
GROUP_CELLS = 2048
LONG_SECONDS = 10

log = logging.getLogger("simstudy")


@keeping_r()
def make_plan(
    study: Source,
    changes: Mapping[str, Any] | None = None,
    patch: Mapping[str, Any] | None = None,
    **counts: int | None,
) -> "Plan":
    """Load a study, and find every mistake that its first population can show."""
    plan = Plan(load_study(plain(study), Simulation, plain(changes), patch=patch, **plain(counts)))
    plan.check()
    return plan


class Plan:
    """A study's groups, and the population files that they read."""

    def __init__(self, study: Study[Simulation], every_column: bool = False) -> None:
        self.study = study
        self.groups: list[Group] = []
        self._nulls: list[dict[str, float]] = []  # by scenario and estimand
        sources = Sources(study, every_column)
        self.frames = {frame.digest: frame.columns for frame in sources.frames}
        self.data_digests = sorted(sources.digests)
        self._notes_on_files = sources.notes
        self._last_made: tuple[str, Population] | None = None
        open_groups: dict[str, Group] = {}
        for number, (scenario, frame) in enumerate(zip(study.scenarios, sources.frames, strict=True)):
            setting = self._setting(scenario.spec, frame)
            with study.blame(scenario.labels if number else {}):
                setting.check_memory(scenario.procedures)
                key = identity([setting, frame.digest])
                items = items_of(setting.response, setting.patterns)
                settle_domains(scenario, items, partial(self._first_population, key, setting, frame))
                self._nulls.append(null_values(scenario))
            if key not in open_groups or len(open_groups[key].cells) >= GROUP_CELLS:
                open_groups[key] = Group(setting)
                self.groups.append(open_groups[key])
            data = [frame.digest and frame.digest_for(Uses().add(one).roles) for one in scenario.procedures]
            open_groups[key].add(self._labels(number, scenario), scenario.procedures, data)
        self._last_made = None

    def _first_population(self, key: str, setting: Setting, frame: Frame) -> Population:
        if not self._last_made or self._last_made[0] != key:
            self._last_made = key, PreparedPopulation(setting, frame.columns, 1).population
        return self._last_made[1]

    def _setting(self, spec: Simulation, frame: Frame) -> Setting:
        return Setting(
            self.study.header.seed,
            spec.population.changed(data=None),
            frame.digest,
            frame.digest and frame.digest_for(uses_of_file(spec, []).roles),
            spec.population.size or frame.size,
            spec.sample,
            spec.response,
            spec.response_patterns,
            spec.scope,
            frame.levels,
            any(estimand.stated_truth for estimand in spec.estimands.values()),
        )

    def _labels(self, number: int, scenario: Scenario[Simulation]) -> ScenarioLabels:
        levels = {name: _as_column(level, self.study.swept[name]) for name, level in scenario.labels.items()}
        reference = scenario.spec.reference or next(iter(scenario.spec.methods))
        return ScenarioLabels(number, levels, reference, against_mse=scenario.spec.variance_target == "mse")

    def check(self) -> None:
        """It also warns of what may not be read as it was meant."""
        notes = dict.fromkeys(self._notes_on_files)
        try:
            for group in self.groups:
                population = None
                for labels in group.scenarios:
                    scenario = self.study.scenarios[labels.number]
                    with self.study.blame(labels.levels if labels.number else {}):
                        if population is None:
                            population = PreparedPopulation(group.setting, self.frame(group), 1)
                            notes |= dict.fromkeys(self._unrepeatable(group, population))
                        notes |= dict.fromkeys(_notes(scenario, population.population, self.frame(group)))
                        _check_derived(scenario.spec, population.population)
                        population.check(scenario.procedures)
        except MemoryError:
            problem = "it does not fit in this machine's memory with its variables and model matrices"
            raise InputError(problem, "Use fewer units or terms.", f"{self.study.place}: population") from None
        finally:
            for note in notes:
                log.warning(note)

    def _unrepeatable(self, group: Group, first: PreparedPopulation) -> Iterator[str]:
        """Each worker makes the population for itself, so a plug-in must make the same one each time."""
        if group is self.groups[0] and Uses().add([group.setting.population, group.setting.response]).roles.everything:
            second = PreparedPopulation(group.setting, self.frame(group), 1)
            if problem := population_problem(first.population, second.population):
                yield f"Warning: each worker will have a population of its own, because {problem}."

    def with_populations(self, count: int) -> "Plan":
        plan = copy(self)
        study, header = self.study, self.study.header.changed(populations=count)
        plan.study = replace(study, header=header, data=study.data | {"populations": count})
        return plan

    def frame(self, group: Group) -> Columns:
        return self.frames[group.setting.frame_key]

    def layouts(self, replicates: int = 1) -> list[Layout]:
        """For a run of this many replicates over all populations, which decides only the size of its tasks."""
        asked = measures_in(text for table in self.study.header.tables.values() for text in table.measures)
        asked += [POWER] * any(self._nulls)
        layouts = [with_measures(group.layout(_task_size(group, replicates)), asked) for group in self.groups]
        for layout in layouts if any(self._nulls) else []:
            stated = [self._nulls[scenario.number] for scenario in layout.scenarios]
            layout.nulls = [stated[cell.scenario].get(cell.estimand, 0.0) for cell in layout.cells]
        return layouts

    def cell_index(self) -> pd.DataFrame:
        """The labels of the rows that a run's summary will have."""
        return cell_index(self.layouts(), self.study.swept)

    @property
    def digest(self) -> str:
        """Equal for the same study with more replicates or populations."""
        header = self.study.header.changed(replicates=1, populations=1, factors={})
        groups = [[group.setting, list(group.numbers), group.scenarios] for group in self.groups]
        return digest_of([header, groups, *filter(None, self._nulls)])

    @property
    def python(self) -> bool:
        return any(group.python for group in self.groups)

    @property
    def long(self) -> bool:
        header = self.study.header
        replicates = header.populations * (header.replicates + header.reference_replicates)
        return replicates * sum(map(guessed_seconds, self.groups)) > LONG_SECONDS


def _check_derived(spec: Simulation, population: Population) -> None:
    if spec.derived:
        refuse_taken_names(spec.derived, population.columns, "a column of the data")
        drawn = {name: np.zeros(population.shape) for name in population.drawn}
        check_inputs(spec.derived, dict(population.columns.items()) | drawn)


def _notes(scenario: Scenario[Simulation], population: Population, frame: Columns) -> Iterator[str]:
    spec, columns = scenario.spec, population.columns
    uses = uses_of_setting(spec, scenario.procedures)
    yield from (note for name, note in population.notes.items() if name in uses.roles.names)
    yield from unmatched_levels(uses.comparisons, columns)
    # A variable's own expression is about the columns before it, one of which it may replace.
    yield from unmatched_levels(Uses().add(spec.population.variables).comparisons, dict(columns.items()) | frame)


def _task_size(group: Group, replicates: int) -> int:
    """Of its files. Summaries are merged by file, so it must depend on the study alone, and never on measured time."""
    most = max(TASK_ROWS // len(group.cells), 1)
    if group.python:
        return min(PLUG_IN_TASK, 2 ** max((replicates // FEWEST_TASKS).bit_length(), 2), max(most, 256))
    block = group.setting.block_size
    blocks = min(TASK_BLOCKS, most // block, int(TASK_SECONDS / guessed_seconds(group)) // block)
    if any(procedure.slow for procedure in group.procedures):
        blocks = min(blocks, 2 ** (replicates // FEWEST_TASKS // block).bit_length())
    size = block * max(blocks, 1)
    return 2 * size if replicates > 100 * size else size


def _as_column(level: object, levels: list[object]) -> object:
    """A whole number among fractions becomes a float, so that every file gives the factor one type."""
    return float(level) if type(level) is int and any(type(other) is float for other in levels) else level
