"""What decides the samples: the seed, the population, the design and the response."""

from dataclasses import dataclass
from typing import Any

from simstudy.errors import InputError
from simstudy.files.given_frame import DeclaredLevels
from simstudy.kernels.memory import require_memory
from simstudy.language.expressions import Expression
from simstudy.language.options import at
from simstudy.study.schema import PopulationSpec
from simstudy.survey.designs import Design, Independent
from simstudy.survey.response import Patterns
from simstudy.survey.response_tables import ResponseTable
from simstudy.variance.procedure import Procedure

# These fix which random numbers a replicate gets, so changing them changes every result.
BLOCK_VALUES = 2**15
MAX_BLOCK = 256
REDRAW_VALUES = 2**17

MAX_BYTES = 8 * 2**30
WORKING_ARRAYS = 40
TEMPORARY_COLUMNS = 3


@dataclass
class Setting:
    """Scenarios with equal settings share their samples and their fits."""

    seed: int
    population: PopulationSpec
    frame_key: str  # which of the job's frames it is made from
    data_digest: str  # of the frame's columns that it uses; empty for a generated population
    population_size: int
    design: Design
    response: dict[str, ResponseTable]
    patterns: Patterns | None
    scope: dict[str, Expression]
    declared_levels: DeclaredLevels
    states_truth: bool = False

    def settings(self) -> dict[str, Any]:
        return (
            {
                "seed": self.seed,
                # The content of a file decides the results, and its place does not.
                "population": self.population.changed(file=None),
                "data": self.data_digest,
                "sample": self.design,
                "response": self.response,
                "response_patterns": self.patterns,
            }
            | ({"scope": self.scope} if self.scope else {})
            | ({"totals": "generator"} if self.generators_totals else {})
        )

    @property
    def generators_totals(self) -> bool:
        """A stated truth is that of what generates the independent units, so the population's totals must be too."""
        generated = bool(self.population.variables or self.population.generator)
        return self.independent and self.states_truth and generated

    @property
    def sample_size(self) -> int:
        """Roughly, where it is random."""
        return self.design.typical_size(self.population_size)

    @property
    def independent(self) -> bool:
        return isinstance(self.design, Independent)

    @property
    def block_size(self) -> int:
        size = min(MAX_BLOCK, BLOCK_VALUES // self.sample_size)
        if self.population.redraw:
            size = 1 if self.design.variables() else min(size, REDRAW_VALUES // self.population_size)
        return max(size, 1)

    def check_memory(self, procedures: list[Procedure]) -> None:
        """Refuse, before anything is generated, what no ordinary worker could hold."""
        copies = self.block_size if self.population.redraw else 1
        columns = len(self.population.variable_names()) + 2 * len(self.response)
        completions = max(procedure.method.properties.completions for procedure in procedures)
        units = self.sample_size if self.independent else min(self.sample_size, self.population_size)
        sampled = self.block_size * units
        needed_bytes = {
            "population": 8 * copies * self.population_size * columns,
            "sample": 8 * sampled * (WORKING_ARRAYS + 8 * completions + columns * self.independent),
        }
        for place, needed in needed_bytes.items():
            if needed > MAX_BYTES:
                problem = f"it would take about {needed / 2**30:.1f} GiB on each worker"
                raise InputError(f"{problem}; the limit is {MAX_BYTES / 2**30:g} GiB", place=place)
            with at(place):
                require_memory(needed + 8 * copies * self.population_size * TEMPORARY_COLUMNS, "it")
