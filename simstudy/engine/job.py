"""A run as a worker holds it, and the one function that computes replicates."""

import threading
from collections import OrderedDict
from typing import Any

import numpy as np

from simstudy.engine.frames import Columns
from simstudy.engine.layout import Layout, Task
from simstudy.engine.plan import Group
from simstudy.engine.results import SAMPLE, Results
from simstudy.engine.world import World
from simstudy.errors import RunError

WORLDS_KEPT = 2


class Job:
    """Generated populations never travel: each worker builds those that it needs from the seed."""

    def __init__(self, groups: list[Group], layouts: list[Layout], frames: dict[str, Columns]) -> None:
        self.groups, self.layouts, self.frames = groups, layouts, frames
        self.stopped = False
        # Once glibc has seen a block this large freed, it keeps smaller ones for reuse and stops faulting them in.
        np.empty(31 * 2**20, np.uint8)
        self._worlds: OrderedDict[tuple[int, int], list[Any]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Job, (self.groups, self.layouts, self.frames)

    def world(self, task: Task) -> World:
        """Built by the first thread that asks, while the others that need it wait."""
        with self._lock:
            slot = self._worlds.setdefault((task.group, task.population), [threading.Lock(), None])
            if len(self._worlds) > WORLDS_KEPT:
                self._worlds.popitem(last=False)
        with slot[0]:
            if slot[1] is None:
                group = self.groups[task.group]
                world = World(group.setting, self.frames[group.setting.digest], task.population)
                world.check(group.procedures)
                slot[1] = world
        return slot[1]

    def compute(self, task: Task, needed: np.ndarray | None = None) -> Results:
        """`needed` is (procedures, replicates). What it leaves out may be left uncomputed."""
        group, layout, world = self.groups[task.group], self.layouts[task.group], self.world(task)
        results, size = Results.empty(layout, task.size), group.setting.block_size
        needed = np.ones((len(group.procedures), task.size), bool) if needed is None else needed
        for block in range(task.start // size, (task.stop - 1) // size + 1):
            first, last = max(block * size, task.start), min((block + 1) * size, task.stop)
            span, own = slice(first - task.start, last - task.start), slice(first - block * size, None)
            if not (active := np.flatnonzero(needed[:, span].any(axis=1)).tolist()):
                continue
            current = world.of_block(block, group.procedures)
            sample = current.sample(block, last - block * size, task.reference)
            sample.reasons = results.reasons
            for item, rate in sample.response_rates().items():
                results.fact(SAMPLE, f"response rate ({item})")[span] = rate[own]
            for number in active:
                if self.stopped:
                    raise RunError("the run was stopped")
                procedure, sample.wanted = group.procedures[number], np.zeros(len(sample.weights), bool)
                sample.wanted[own] = needed[number, span]
                outputs, facts = procedure.run(sample, points_only=task.reference)
                for row, (*computed, failure) in zip(layout.rows[number], outputs, strict=True):
                    truth = current.truth_for(procedure.estimands[layout.cells[row].estimand], sample)
                    for column, series in enumerate([*computed, truth]):
                        if series is not None:
                            results.values[column, row, span] = series[own]
                    results.failures[row, span] = failure[own]
                for name, series in facts.items():
                    results.fact(layout.procedures[number], name)[span] = series[own]
        return results
