"""One task's results in memory."""

from dataclasses import dataclass, field

import numpy as np

from simstudy.engine.layout import Layout
from simstudy.kernels.failures import Reasons

VALUES = ["estimate", "variance", "lower", "upper", "truth"]
SAMPLE = ""  # stands for a procedure's digest in facts about the sample itself
MEASURE = "measure: "  # begins the name of a fact that holds an optional measure


def measure_fact(name: str, position: int) -> str:
    """`position` is the cell's among its procedure's outputs."""
    return f"{MEASURE}{name} {position}"


@dataclass
class Results:
    values: np.ndarray  # (VALUES, cells, replicates)
    failures: np.ndarray  # (cells, replicates), as codes of `reasons`
    rows: dict[str, list[int]]  # each procedure's cells, by its digest
    reasons: Reasons = field(default_factory=Reasons)
    # Diagnostics with one value a replicate, by a procedure's digest and their name.
    facts: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    @classmethod
    def empty(cls, layout: Layout, count: int) -> "Results":
        shape = (len(layout.cells), count)
        rows = dict(zip(layout.procedures, layout.rows, strict=True))
        return cls(np.full((len(VALUES), *shape), np.nan), np.zeros(shape, np.int32), rows)

    def fact(self, procedure: str, name: str) -> np.ndarray:
        if (procedure, name) not in self.facts:
            self.facts[procedure, name] = np.full(self.failures.shape[1], np.nan, np.float32)
        return self.facts[procedure, name]

    def part(self, replicates: slice) -> "Results":
        facts = {key: series[replicates] for key, series in self.facts.items()}
        return Results(
            self.values[:, :, replicates].copy(), self.failures[:, replicates].copy(), self.rows, self.reasons, facts
        )

    def absorb(self, other: "Results", procedure: str, mine: np.ndarray, theirs: np.ndarray) -> None:
        """Take one procedure's results from the replicates `theirs`, as the replicates `mine`."""
        codes = np.array([self.reasons.code(text) for text in other.reasons])
        for target, source in zip(self.rows[procedure], other.rows[procedure], strict=True):
            self.values[:, target, mine] = other.values[:, source, theirs]
            self.failures[target, mine] = codes[other.failures[source, theirs]]
        for (owner, name), series in other.facts.items():
            if owner in (procedure, SAMPLE):
                self.fact(owner, name)[mine] = series[theirs]

    def fill_repeated_cells(self, layout: Layout) -> None:
        """Those of scenarios that have a procedure in common with an earlier one."""
        for row, cell in enumerate(layout.cells):
            first = layout.rows[cell.procedure][cell.position]
            if first != row:
                self.values[:, row] = self.values[:, first]
                self.failures[row] = self.failures[first]
