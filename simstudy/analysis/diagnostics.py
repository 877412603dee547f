"""What happened in the replicates besides their estimates: response rates, iterations, reasons for failure."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.rows import ScenarioRow
from simstudy.engine.layout import Layout, ScenarioLabels
from simstudy.engine.results import MEASURE, SAMPLE, Results
from simstudy.variance.cautions.remarks import Remark, standing_remarks

DIAGNOSTIC_COLUMNS = ["method", "diagnostic", "diagnostic_mean", "diagnostic_max", "nonzero", "replicates"]
FAILED = "failed: "
OTHER_REASONS = "failed: other reasons"
MAX_REASONS = 10


@dataclass(frozen=True)
class Tally:
    total: float = 0.0
    largest: float = 0.0
    nonzero: int = 0
    count: int = 0

    @classmethod
    def of(cls, series: np.ndarray) -> "Tally":
        known = series[~np.isnan(series)].astype(float)
        return cls(known.sum(), known.max(initial=0), int(np.count_nonzero(known)), len(known))

    def __add__(self, other: "Tally") -> "Tally":
        largest = max(self.largest, other.largest)
        return Tally(self.total + other.total, largest, self.nonzero + other.nonzero, self.count + other.count)


def tally(results: Results) -> dict[tuple[str, str], Tally]:
    """By procedure and name."""
    facts = {key: results.facts[key] for key in sorted(results.facts) if not key[1].startswith(MEASURE)}
    for procedure, rows in results.rows.items():
        codes = results.failures[rows]
        if codes.any():
            for code in sorted(np.unique(codes[codes != 0]), key=results.reasons.__getitem__):
                facts[procedure, FAILED + results.reasons[code]] = (codes == code).any(axis=0)
    return {key: Tally.of(series) for key, series in facts.items()}


class Diagnostics:
    """The running tallies of one layout."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._tallies: dict[str, dict[str, Tally]] = defaultdict(dict)  # by procedure, then by name

    def add(self, tallies: dict[tuple[str, str], Tally]) -> None:
        for (procedure, name), new in tallies.items():
            so_far = self._tallies[procedure]
            new_reason = name.startswith(FAILED) and name not in so_far
            if new_reason and sum(other.startswith(FAILED) for other in so_far) >= MAX_REASONS:
                name = OTHER_REASONS
            so_far[name] = so_far.get(name, Tally()) + new

    def _owners(self) -> Iterator[tuple[ScenarioLabels, str, str]]:
        """Each scenario's sample, and then its methods, with the digests of their procedures."""
        layout = self._layout
        for scenario in layout.scenarios:
            yield scenario, "", SAMPLE
        for scenario_index, method, number in dict.fromkeys((c.scenario, c.method, c.procedure) for c in layout.cells):
            yield layout.scenarios[scenario_index], method, layout.procedures[number]

    def rows(self, replicates: int) -> Iterator[ScenarioRow]:
        for scenario, method, procedure in self._owners():
            for name, tallied in self._tallies[procedure].items():
                if Remark.named(name):
                    continue
                # A reason is tallied only in the tasks where it came up.
                count = replicates if name.startswith(FAILED) else tallied.count
                mean = tallied.total / count if count else np.nan
                yield ScenarioRow(scenario, [method, name, mean, tallied.largest, tallied.nonzero, count])

    def remarks(self) -> dict[str, list[Remark]]:
        """Those that stand, by procedure."""
        return {
            procedure: standing_remarks((name, tallied.total) for name, tallied in tallies.items())
            for procedure, tallies in self._tallies.items()
        }
