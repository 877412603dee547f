"""What a run's files hold. It is plain data, so a stored run can be read without its study or plug-ins."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, NamedTuple


def digest_of(content: Any) -> str:
    return hashlib.sha256(repr(content).encode()).hexdigest()[:16]


class Cell(NamedTuple):
    """One series of results over the replicates."""

    scenario: int  # an index of Layout.scenarios
    method: str
    estimand: str
    variance_estimator: str
    component: bool  # a part of a variance, which has no interval
    procedure: int  # an index of Layout.procedures
    position: int  # among that procedure's outputs


class Labels(NamedTuple):
    """One scenario, and how its measures are defined."""

    number: int  # in the study's order
    levels: dict[str, Any]
    reference: str
    against_mse: bool


@dataclass
class Layout:
    """The scenarios that share their samples. `source` and `procedures` are digests of what decides the numbers."""

    source: str
    procedures: list[str]
    scenarios: list[Labels]
    cells: list[Cell]
    task_size: int
    replicates: int | None = None  # where it differs between layouts, as in estimates made elsewhere

    @cached_property
    def digest(self) -> str:
        return digest_of((self.procedures, [scenario.levels for scenario in self.scenarios], self.cells))

    @cached_property
    def rows(self) -> list[list[int]]:
        """For each procedure, a cell for each of its outputs."""
        found: list[dict[int, int]] = [{} for _ in self.procedures]
        for row, cell in enumerate(self.cells):
            found[cell.procedure].setdefault(cell.position, row)
        return [list(positions.values()) for positions in found]

    def references(self, method: str | None = None) -> list[int]:
        """Each cell's counterpart under the reference method; −1 where that has none."""
        rows = {(cell.scenario, cell.method, cell.estimand): row for row, cell in enumerate(self.cells)}
        return [
            rows.get((c.scenario, method or self.scenarios[c.scenario].reference, c.estimand), -1) for c in self.cells
        ]

    def to_json(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Layout":
        scenarios, cells = [Labels(*row) for row in data["scenarios"]], [Cell(*row) for row in data["cells"]]
        return cls(**data | {"scenarios": scenarios, "cells": cells})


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

    def file(self, layout: Layout) -> str:
        # Readers of Parquet folders skip names that begin with an underscore.
        numbers = f"{self.population:06d}-{self.start + 1:010d}-{self.stop}"
        return f"{'_' * self.reference}{layout.source}-{layout.digest}-{numbers}.parquet"


def tasks(layouts: Iterable[Layout], populations: int, replicates: int, reference_replicates: int) -> Iterator[Task]:
    """In the order in which summaries are merged."""
    for group, layout in enumerate(layouts):
        for population in range(1, populations + 1):
            for reference, count in [(True, reference_replicates), (False, layout.replicates or replicates)]:
                for start in range(0, count, layout.task_size):
                    yield Task(group, population, start, min(start + layout.task_size, count), reference)
