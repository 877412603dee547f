"""Reading the population files of a study's scenarios."""

from collections import defaultdict
from functools import reduce
from pathlib import Path

from simstudy.engine.frames import Frame, read_source, to_frame
from simstudy.engine.levels import match_levels
from simstudy.files.reading import Roles
from simstudy.language.derived import refuse_taken_names
from simstudy.study.load import Scenario, Study
from simstudy.study.roles import uses_of_file
from simstudy.study.schema import Simulation


class Sources:
    """Each file is read once, for the columns that any scenario uses."""

    def __init__(self, study: Study[Simulation], every_column: bool) -> None:
        self.frames = [Frame()] * len(study.scenarios)  # by scenario
        self.digests: set[str] = set()  # of the columns that the study uses
        self.notes: list[str] = []
        sharing = defaultdict(list)
        for number, scenario in enumerate(study.scenarios):
            if scenario.spec.population.size is None:
                sharing[scenario.spec.population.changed(variables={}).key].append(number)
        for numbers in sharing.values():
            with study.blame({}):
                frame = self._read([study.scenarios[number] for number in numbers], study.folder, every_column)
            for number in numbers:
                self.frames[number] = frame

    def _read(self, scenarios: list[Scenario[Simulation]], folder: Path, every_column: bool) -> Frame:
        spec = scenarios[0].spec.population
        uses = [uses_of_file(scenario.spec, scenario.procedures) for scenario in scenarios]
        roles = reduce(Roles.__or__, (own.roles for own in uses))
        table = read_source(spec, folder, roles | Roles(everything=every_column))
        for scenario in scenarios:
            refuse_taken_names(scenario.spec.derived, table.header, "a column of the data")
        match_levels([comparison for own in uses for comparison in own.comparisons], table, spec.reading)
        self.notes += table.notes
        frame = to_frame(table, spec, roles)
        self.digests.add(frame.digest_for(roles))
        return frame
