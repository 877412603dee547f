"""Getting each task of a run: from its file, from earlier files, or from the cluster in pieces or bundles."""

import logging
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from simstudy.analysis.medians import for_medians
from simstudy.analysis.summary import Share, share_of
from simstudy.cluster.delivery import Answer, Request
from simstudy.cluster.options import Cluster
from simstudy.cluster.pool import TaskPool
from simstudy.engine.crashes import refuse_many_crashes
from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.pieces import Piece
from simstudy.engine.results import Results
from simstudy.runner.pacing import Pacer
from simstudy.runner.plan import Plan
from simstudy.runner.progress import Standing
from simstudy.runner.signals import stop_if_signalled
from simstudy.store.folder import Store
from simstudy.store.manifest import Manifest
from simstudy.store.parquet import encode_results, read_results
from simstudy.store.reuse import EarlierResults

log = logging.getLogger("simstudy")
# Limits that keep the memory flat. A row is one cell of one replicate.
BACKLOG_ROWS = 8_000_000  # for each thread, that are finished or begun and not yet in the summary
TASK_ROWS = 2000  # what a task counts as, at the least
ANSWER_NUMBERS = 2_000_000  # in the answer to one request


@dataclass
class Finished:
    file: np.ndarray  # of bytes, which then travel without a copy
    share: Share


def finish(results: Results, layout: Layout, task: Task) -> Finished:
    """A task's file and its share of the summary. A worker makes them, if it computes the whole task."""
    results.fill_repeated_cells(layout)
    share = share_of(layout, results)
    share.errors = for_medians(share.errors)
    share.lengths = for_medians(share.lengths, absolute=False)
    return Finished(np.frombuffer(encode_results(results, layout, task), np.uint8), share)


def _numbers_in_a_row(layout: Layout) -> float:
    """An estimate, and perhaps its variance and limits."""
    return fmean(4 if cell.variance_estimator else 1 for cell in layout.cells)


@dataclass
class _OpenTask:
    results: Results | None  # so far
    needed: np.ndarray  # (procedures, replicates) that it still lacks
    sent: int  # the replicate up to which its pieces are out
    spare_files: list[Task]


class TaskRunner:
    def __init__(self, plan: Plan, store: Store, manifest: Manifest, cluster: Cluster) -> None:
        self._store = store
        self._manifest = manifest
        self._earlier = EarlierResults(store, manifest)
        job = Job(plan.groups, manifest.layouts, plan.frames)
        self._pool = TaskPool(cluster, job, lambda task: plan.study.blame({"population": task.population}))
        self._pacer = Pacer(plan.groups)
        self._numbers_in_a_row = [_numbers_in_a_row(layout) for layout in manifest.layouts]
        self._upcoming = manifest.tasks()
        self._being_sent: Task | None = None
        self._waiting: deque[Task] = deque()  # begun, and not yet handed on
        self._waiting_rows = 0
        self._open: dict[Task, _OpenTask] = {}
        self._shares: dict[Task, Share] = {}
        self._stored = store.stored_names()
        for task in manifest.wholes():
            self._expect(task, task.size * manifest["populations"])
        self._replicates = self._pacer.replicates_left
        for task in manifest.tasks_named(self._stored):
            self._expect(task, -task.size)
        # Counts of procedures × replicates.
        self.computed = 0
        self.reused = 0

    def shares(self, look: Callable[[Callable[[], Standing]], None]) -> Iterator[tuple[Task, Share]]:
        """Every task's share of the summary, in the manifest's order. Files are stored as they arrive."""
        while True:
            while self._has_room and (pieces := self._bundle()):
                self._pool.submit(Request(pieces, finish))
            if not self._waiting:
                break
            if self._waiting[0] not in self._shares:
                for piece, answer in self._pool.answers():
                    self._receive(piece, answer)
            while self._waiting and self._waiting[0] in self._shares:
                task = self._waiting.popleft()
                self._waiting_rows -= self._rows(task)
                yield task, self._shares.pop(task)
            look(self._standing)
            stop_if_signalled()
        self._store.sync()
        self._earlier.tidy()

    def held_back(self) -> list[tuple[Task, Share]]:
        """The shares of finished tasks that wait for an earlier one."""
        return [(task, self._shares[task]) for task in self._waiting if task in self._shares]

    def close(self) -> None:
        self._pool.close()

    @property
    def _threads(self) -> int:
        return max(self._pool.threads, 1)

    @property
    def _has_room(self) -> bool:
        """A few more than one for each thread. Dask deals further ones out in turn, so some would wait."""
        return self._pool.in_flight < self._threads + max(2, self._threads // 8)

    def _standing(self) -> Standing:
        pacer = self._pacer
        left = pacer.seconds_left(self._threads) if pacer.guessable else None
        threads = self._pool.threads if self._pool.in_flight else 1
        return Standing(1 - pacer.replicates_left / self._replicates, threads, left, pacer.measured)

    def _rows(self, task: Task) -> int:
        return max(len(self._manifest.layouts[task.group].cells) * task.size, TASK_ROWS)

    def _expect(self, task: Task, replicates: int) -> None:
        pace = self._pacer.of(task)
        pace.left += replicates
        pace.unsent += replicates

    def _bundle(self) -> list[Piece]:
        """The next request's pieces: several tasks if they are cheap, and a part of one if it is dear."""
        pieces: list[Piece] = []
        seconds = numbers = 0.0
        while task := self._next_to_send():
            self._pool.open()
            if not pieces:
                budget = self._pacer.request_seconds(self._threads)
            pace, state = self._pacer.of(task), self._open[task]
            part = task._replace(start=state.sent, stop=pace.piece_end(state.sent, task, budget))
            same_population = bool(pieces) and pieces[-1].task[:2] == task[:2]
            seconds += part.size * pace.seconds_each + (0 if same_population else pace.setup_seconds)
            numbers += self._rows(part) * self._numbers_in_a_row[task.group]
            if pieces and (seconds > 1.2 * budget or numbers > ANSWER_NUMBERS):
                break
            piece = Piece(task, part)
            needed = state.needed[:, piece.columns]
            piece.needed = None if needed.all() else needed.copy()
            pace.unsent -= int(needed.any(axis=0).sum())
            pieces += [piece] if needed.any() else []
            state.sent = part.stop
            if part.stop == task.stop:
                self._being_sent = None
            if pieces and not (pace.measured and part.stop == task.stop):
                break
        return pieces

    def _next_to_send(self) -> Task | None:
        """None when there is no more, or too much waits for the summary."""
        while self._being_sent is None:
            can_hand_on = bool(self._waiting) and self._waiting[0] in self._shares
            if can_hand_on or self._waiting_rows >= BACKLOG_ROWS * self._threads:
                return None
            if (task := next(self._upcoming, None)) is None:
                return None
            self._waiting.append(task)
            self._waiting_rows += self._rows(task)
            self._begin(task)
        return self._being_sent

    def _begin(self, task: Task) -> None:
        layout = self._manifest.layouts[task.group]
        if self._manifest.file(task) in self._stored:
            path = self._store.path(self._manifest, task)
            if stored := read_results(path, task.size, verify=True):
                self.reused += len(layout.procedures) * task.size
                self._shares[task] = share_of(layout, stored)
                return
            log.warning("%s is damaged, and is computed again.", path)
            self._expect(task, task.size)
        earlier = self._earlier.collect(task)
        self.computed += int(earlier.needed.sum())
        self.reused += int((~earlier.needed).sum())
        self._expect(task, -int((~earlier.needed.any(axis=0)).sum()))
        if earlier.results and not earlier.needed.any():
            self._keep(task, finish(earlier.results, layout, task))
        else:
            self._open[task] = _OpenTask(earlier.results, earlier.needed, task.start, [])
            self._being_sent = task

    def _receive(self, piece: Piece, answer: Answer) -> None:
        task, state = piece.task, self._open[piece.task]
        needed = state.needed[:, piece.columns]
        pace, replicates = self._pacer.of(task), int(needed.any(axis=0).sum())
        pace.record(replicates, answer.seconds, answer.setup_seconds)
        pace.left -= replicates
        if piece.whole:
            del self._open[task]
            return self._keep(task, answer.value)
        layout = self._manifest.layouts[task.group]
        results = state.results = state.results or Results.empty(layout, task.size)
        for procedure, own in zip(layout.procedures, needed, strict=True):
            results.absorb(answer.value, procedure, np.flatnonzero(own) + piece.columns.start, np.flatnonzero(own))
        refuse_many_crashes(results, layout)
        needed[:] = False
        if state.needed.any():
            # It is kept where a later run would look for it, until its task is whole.
            self._store.write_spare(
                self._manifest, piece.part, encode_results(results.part(piece.columns), layout, piece.part)
            )
            state.spare_files.append(piece.part)
            return
        del self._open[task]
        if self._being_sent == task:
            self._being_sent = None
        self._keep(task, finish(results, layout, task))
        for part in state.spare_files:
            self._store.remove_spare(self._manifest, part)

    def _keep(self, task: Task, finished: Finished) -> None:
        self._store.write_task(self._manifest, task, finished.file)
        self._shares[task] = finished.share
