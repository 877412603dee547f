"""A run as a worker holds it, and the one function that computes replicates."""

import threading
from collections import OrderedDict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from simstudy.engine.group import Group
from simstudy.engine.layout import Layout, Task
from simstudy.engine.population import PreparedPopulation
from simstudy.engine.results import SAMPLE, Results, measure_fact
from simstudy.survey.checkpoint import stopping_when
from simstudy.survey.columns import Columns
from simstudy.variance.procedure import OutputValues

POPULATIONS_KEPT = 2


@dataclass
class _Slot:
    """A population is built by the first thread that asks for it, while the others that need it wait."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    prepared: PreparedPopulation | None = None


class Job:
    """Generated populations never travel: each worker builds those that it needs from the seed."""

    def __init__(self, groups: list[Group], layouts: list[Layout], frames: dict[str, Columns]) -> None:
        self.groups = groups
        self.layouts = layouts
        self.frames = frames
        self.stopped = False
        # Once glibc has seen a block this large freed, it keeps smaller ones for reuse and stops faulting them in.
        np.empty(31 * 2**20, np.uint8)
        self._populations: OrderedDict[tuple[int, int], _Slot] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.groups, self.layouts, self.frames)

    def population(self, task: Task) -> PreparedPopulation:
        with self._lock:
            slot = self._populations.setdefault((task.group, task.population), _Slot())
            if len(self._populations) > POPULATIONS_KEPT:
                self._populations.popitem(last=False)
        with slot.lock:
            if slot.prepared is None:
                group = self.groups[task.group]
                prepared = PreparedPopulation(group.setting, self.frames[group.setting.frame_key], task.population)
                prepared.check(group.procedures)
                slot.prepared = prepared
        return slot.prepared

    def compute(self, task: Task, needed: np.ndarray) -> Results:
        """`needed` is (procedures, replicates). What it leaves out may be left uncomputed."""
        results = Results.empty(self.layouts[task.group], task.size)
        block_size = self.groups[task.group].setting.block_size
        population = self.population(task)
        with stopping_when(lambda: self.stopped):
            for block in range(task.start // block_size, (task.stop - 1) // block_size + 1):
                self._compute_block(task, population, block, needed, results)
        return results

    def _compute_block(
        self, task: Task, population: PreparedPopulation, block: int, needed: np.ndarray, results: Results
    ) -> None:
        group, layout = self.groups[task.group], self.layouts[task.group]
        block_start = block * group.setting.block_size
        first = max(block_start, task.start)
        last = min(block_start + group.setting.block_size, task.stop)
        in_task = slice(first - task.start, last - task.start)
        in_block = slice(first - block_start, None)
        active = np.flatnonzero(needed[:, in_task].any(axis=1)).tolist()
        if not active:
            return
        population = population.of_block(block, group.procedures, task.reference)
        sample = population.sample(block, last - block_start, task.reference)
        sample.reasons = results.reasons
        for item, rate in sample.response_rates().items():
            results.fact(SAMPLE, f"response rate ({item})")[in_task] = rate[in_block]
        for number in active:
            procedure = group.procedures[number]
            sample.wanted = np.zeros(len(sample.weights), bool)
            sample.wanted[in_block] = needed[number, in_task]
            share = procedure.completion_key in group.common_completions
            outcome = procedure.run(sample, points_only=task.reference, share_completion=share)
            outcome = population.failing_without_truth(procedure, outcome, sample)
            for row, computed in zip(layout.rows[number], outcome.rows, strict=True):
                truth = population.truth_for(procedure.estimands[layout.cells[row].estimand], sample)
                truth = _without_rounding_error(truth, computed)
                for column, series in enumerate([*computed[:4], truth]):
                    if series is not None:
                        results.values[column, row, in_task] = series[in_block]
                results.failures[row, in_task] = computed.failure[in_block]
                for name, series in (computed.measures or {}).items():
                    outcome.facts[measure_fact(name, layout.cells[row].position)] = np.where(
                        series > 1e30, np.inf, series
                    )
            for name, series in outcome.facts.items():
                results.fact(layout.procedures[number], name)[in_task] = series[in_block]
        sample.forget()


def _without_rounding_error(truth: np.ndarray, computed: OutputValues) -> np.ndarray:
    """An exact estimate, as of a take-all domain, sums in another order than its truth. It must not miss by that."""
    if computed.lower is None or computed.upper is None:
        return truth
    slack = 1e-11 * np.abs(truth)
    exact = (computed.upper - computed.lower <= slack) & (np.abs(computed.estimate - truth) <= slack)
    return np.where(exact, computed.estimate, truth)
