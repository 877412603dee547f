"""Which cells a run has. It is plain data, so a stored run can be read without its study or plug-ins."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

LABELS = ["method", "estimand", "variance_estimator"]  # of a cell, besides its scenario


class Cell(NamedTuple):
    """One series of results over the replicates."""

    scenario: int  # an index of Layout.scenarios
    method: str
    estimand: str
    variance_estimator: str
    component: bool  # a part of a variance, which has no interval
    procedure: int  # an index of Layout.procedures
    position: int  # among that procedure's outputs


class ScenarioLabels(NamedTuple):
    """One scenario, and how its measures are defined."""

    number: int  # in the study's order
    levels: dict[str, Any]
    reference: str
    against_mse: bool

    def within(self, chosen: Mapping[str, list[Any]]) -> bool:
        """Whether each of its levels is among those chosen for that factor."""
        return all(level in chosen[factor] for factor, level in self.levels.items())


@dataclass
class Layout:
    """The scenarios that share their samples. `source` and `procedures` are digests of what decides the numbers."""

    source: str
    procedures: list[str]
    scenarios: list[ScenarioLabels]
    cells: list[Cell]
    task_size: int
    replicates: int | None = None  # where it differs between layouts, as in estimates made elsewhere
    optional: dict[str, list[int]] = field(default_factory=dict)  # the cells that have each optional measure
    counts: list[int] | None = None  # each cell's replicates, where they differ and nothing pairs them
    nulls: list[float] | None = None  # each cell's null value, for its power; None where all are 0

    def paired(self, first: int, second: int) -> bool:
        return not self.counts or self.counts[first] == self.counts[second]

    @cached_property
    def rows(self) -> list[list[int]]:
        """For each procedure, a cell for each of its outputs."""
        found: list[dict[int, int]] = [{} for _ in self.procedures]
        for row, cell in enumerate(self.cells):
            found[cell.procedure].setdefault(cell.position, row)
        return [list(positions.values()) for positions in found]

    @cached_property
    def estimates(self) -> list[int]:
        """The first cell of each estimate. The cells of its other variance estimators follow it."""
        return [row for row, cell in enumerate(self.cells) if row == 0 or self.cells[row - 1][:3] != cell[:3]]

    def references(self, method: str | None = None) -> list[int]:
        """Each cell's counterpart under the reference method; −1 where that has none."""
        rows = {(cell.scenario, cell.method, cell.estimand): row for row, cell in enumerate(self.cells)}
        methods = [method or scenario.reference for scenario in self.scenarios]
        return [rows.get((cell.scenario, methods[cell.scenario], cell.estimand), -1) for cell in self.cells]


class Task(NamedTuple):
    """Replicates `start` to `stop`, counted from 0, of one layout and population."""

    group: int
    population: int
    start: int
    stop: int
    reference: bool = False  # of the independent run that gives the true variance

    @property
    def size(self) -> int:
        return self.stop - self.start
