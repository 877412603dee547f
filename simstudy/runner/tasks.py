"""Getting each task of a run: from its file, from earlier files, or from the cluster."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.summary import Share, share_of
from simstudy.cluster.delivery import Request
from simstudy.cluster.options import Cluster
from simstudy.cluster.pool import TaskPool
from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.results import Results
from simstudy.runner.plan import Plan
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest
from simstudy.store.parquet import encode_results, read_results
from simstudy.store.reuse import EarlierResults, Reusable

log = logging.getLogger("simstudy")
# Limits for each thread of the cluster, which keep the memory flat.
IN_FLIGHT = 3
BACKLOG = 16


@dataclass
class Finished:
    file: bytes
    share: Share


def finish(results: Results, layout: Layout, task: Task) -> Finished:
    """A task's file and its share of the summary. A worker makes them, unless it lacks results that are reused."""
    results.fill_repeated_cells(layout)
    return Finished(encode_results(results, layout, task), share_of(layout, results))


class TaskRunner:
    def __init__(self, plan: Plan, store: Store, manifest: Manifest, cluster: Cluster) -> None:
        self._store = store
        self._manifest = manifest
        self._earlier = EarlierResults(store, manifest)
        job = Job(plan.groups, manifest.layouts, plan.frames)
        self._pool = TaskPool(
            cluster, job, store.folder, lambda task: plan.study.blame({"population": task.population})
        )
        self._waiting: deque[Task] = deque()  # started, and not yet handed on
        self._partly_reused: dict[Task, Reusable] = {}
        self._shares: dict[Task, Share] = {}
        # Counts of procedures × replicates.
        self.computed = 0
        self.reused = 0

    def shares(self) -> Iterator[tuple[Task, Share]]:
        """Every task's share of the summary, in the manifest's order. Files are stored as they arrive."""
        for task in self._manifest.tasks():
            self._start(task)
            self._waiting.append(task)
            yield from self._hand_on()
            while self._full():
                self._receive()
                yield from self._hand_on()
        while self._waiting:
            self._receive()
            yield from self._hand_on()
        self._earlier.tidy()

    def close(self) -> None:
        self._pool.close()

    def _full(self) -> bool:
        threads = max(self._pool.threads, 2)
        return self._pool.in_flight >= IN_FLIGHT * threads or len(self._waiting) >= BACKLOG * threads

    def _hand_on(self) -> Iterator[tuple[Task, Share]]:
        while self._waiting and self._waiting[0] in self._shares:
            task = self._waiting.popleft()
            yield task, self._shares.pop(task)

    def _start(self, task: Task) -> None:
        layout = self._manifest.layouts[task.group]
        path = self._store.current / self._manifest.file(task)
        if path.exists():
            if stored := read_results(path, task.size, verify=True):
                self.reused += len(layout.procedures) * task.size
                self._shares[task] = share_of(layout, stored)
                return
            log.warning("%s is damaged, and is computed again.", path)
        earlier = self._earlier.collect(task)
        self.computed += int(earlier.needed.sum())
        self.reused += int((~earlier.needed).sum())
        if earlier.results is None:
            self._pool.submit(Request(task, needed=None, finish=finish))
        elif earlier.needed.any():
            self._partly_reused[task] = earlier
            self._pool.submit(Request(task, earlier.needed, finish=None))
        else:
            self._keep(task, finish(earlier.results, layout, task))

    def _receive(self) -> None:
        for task, answer in self._pool.answers():
            self._keep(task, self._combine(task, answer) if task in self._partly_reused else answer)

    def _combine(self, task: Task, computed: Results) -> Finished:
        layout = self._manifest.layouts[task.group]
        earlier = self._partly_reused.pop(task)
        assert earlier.results is not None
        for procedure, needed in zip(layout.procedures, earlier.needed, strict=True):
            replicates = np.flatnonzero(needed)
            earlier.results.absorb(computed, procedure, replicates, replicates)
        return finish(earlier.results, layout, task)

    def _keep(self, task: Task, finished: Finished) -> None:
        self._store.write_task(self._manifest, task, finished.file)
        self._shares[task] = finished.share
