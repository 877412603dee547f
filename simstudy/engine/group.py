"""The scenarios of one setting, which are computed together."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

from simstudy._version import __version__
from simstudy.engine.layout import Cell, Layout, ScenarioLabels
from simstudy.engine.setting import Setting
from simstudy.language.identity import digest_of
from simstudy.variance.procedure import Procedure


@dataclass
class Group:
    """Scenarios that have a procedure in common compute it once."""

    setting: Setting
    procedures: list[Procedure] = field(default_factory=list)
    scenarios: list[ScenarioLabels] = field(default_factory=list)
    cells: list[Cell] = field(default_factory=list)
    optional: dict[str, list[int]] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)  # of the procedures, by digest

    def add(self, labels: ScenarioLabels, procedures: list[Procedure], data_digests: list[str]) -> None:
        """With the digest of the columns that each procedure reads from a file, if any."""
        for procedure, data in zip(procedures, data_digests, strict=True):
            digest = digest_of([procedure, data] if data else procedure)
            number = self.numbers.setdefault(digest, len(self.procedures))
            if number == len(self.procedures):
                self.procedures.append(procedure)
            for position, output in enumerate(procedure.outputs()):
                for measure in output.measures:
                    self.optional.setdefault(measure, []).append(len(self.cells))
                self.cells.append(Cell(len(self.scenarios), procedure.label, *output[:3], number, position))
        self.scenarios.append(labels)

    @property
    def python(self) -> bool:
        return any(procedure.python for procedure in self.procedures)

    def skips_unwanted(self, reference: bool) -> bool:
        """Whether a part of a block is much cheaper than the whole. A batched plug-in must see the same batches."""
        if any(getattr(step, "batched", False) for procedure in self.procedures for step in procedure.method.steps):
            return False
        estimators = (estimator for procedure in self.procedures for estimator in procedure.chosen_estimators())
        return self.python or (not reference and any(estimator.slow for estimator in estimators))

    @cached_property
    def common_completions(self) -> set[str]:
        """Those of procedures that differ in their level or variance estimators alone."""
        counts = Counter(procedure.completion_key for procedure in self.procedures)
        return {key for key, count in counts.items() if count > 1}

    def layout(self, task_size: int) -> Layout:
        source = digest_of([__version__, self.setting])
        return Layout(source, list(self.numbers), self.scenarios, self.cells, task_size, optional=self.optional)
