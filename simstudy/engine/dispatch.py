"""Keeping a bounded number of tasks in flight, and storing each as it ends."""

import asyncio
import concurrent.futures as futures
import logging
import socket
import time
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from distributed import Client, Future, KilledWorker

import simstudy
from simstudy.engine.job import Job
from simstudy.engine.layout import Task, digest_of
from simstudy.engine.parcel import Measure, Parcel, finish, work, wrong_version
from simstudy.engine.plan import Plan
from simstudy.engine.results import Results
from simstudy.engine.reuse import Salvage
from simstudy.engine.store import Manifest, Store
from simstudy.errors import RunError

log = logging.getLogger("simstudy")
IN_FLIGHT, BACKLOG, ATTEMPTS = 3, 16, 5  # the first two for each thread of the cluster
KEPT = "Finished work is kept; run the same command again to resume."


@dataclass
class Pending:
    task: Task
    earlier: Results | None = None
    needed: np.ndarray | None = None
    future: Future | None = None
    attempts: int = 0
    measured: Any = None


class Dispatcher:
    """`measure` reduces a task's results to its share of the summary. It runs on the workers where it can."""

    def __init__(self, plan: Plan, store: Store, manifest: Manifest, client: Client, measure: Measure, wait: float):
        self.plan, self.store, self.manifest, self.client = plan, store, manifest, client
        self.measure, self.wait, self.salvage = measure, wait, Salvage(store, manifest)
        self.computed = self.reused = 0  # counts of procedures × replicates
        # One name for each folder, so a rerun replaces the parcel that a killed client left on the scheduler.
        self._name = f"simstudy-{digest_of((socket.gethostname(), str(store.folder.resolve())))}"
        self._running: dict[futures.Future[Any], Pending] = {}
        self._isolated: set[int] = set()
        self._sent = self._told = False  # of the parcel, and of the warning that there is no worker
        self._threads = 0
        self._polled = self._manned = 0.0  # when the workers were last counted, and when there last was one

    def run(self) -> Generator[tuple[Task, Any], None, None]:
        """Every task's share of the summary, in the manifest's order."""
        waiting: deque[Pending] = deque()
        try:
            for task in self.manifest.tasks():
                waiting.append(self._start(task))
                while waiting and (waiting[0].future is None or self._full(len(waiting))):
                    yield from self._advance(waiting)
            while waiting:
                yield from self._advance(waiting)
        finally:
            self._withdraw()
        self.salvage.tidy()

    def _full(self, backlog: int) -> bool:
        threads = max(self._threads, 2)
        return len(self._running) >= IN_FLIGHT * threads or backlog >= BACKLOG * threads

    def _advance(self, waiting: deque[Pending]) -> Iterator[tuple[Task, Any]]:
        if waiting[0].future is None:
            done = waiting.popleft()
            yield done.task, done.measured
            return
        self._watch()
        for handle in futures.wait(self._running, 0.25, futures.FIRST_COMPLETED).done:
            self._receive(self._running.pop(handle), handle)

    def _start(self, task: Task) -> Pending:
        layout, pending = self.manifest.layouts[task.group], Pending(task)
        path, new = self.store.current / self.manifest.file(task), 0
        if path.exists() and (stored := Results.read(path, task.size, verify=True)):
            pending.measured = self.measure(layout, stored)
        else:
            if path.exists():
                log.warning("%s is damaged, and is computed again.", path)
            pending.earlier, pending.needed = self.salvage.collect(task)
            new = len(layout.procedures) * task.size if pending.needed is None else int(pending.needed.sum())
            if pending.earlier and not new:
                self._keep(pending, *finish(pending.earlier, layout, task, self.measure))
            else:
                self._submit(pending)
        self.computed, self.reused = self.computed + new, self.reused + len(layout.procedures) * task.size - new
        return pending

    def _submit(self, pending: Pending) -> None:
        async def fetch(future: Future) -> Any:
            return await self.client.gather(future, asynchronous=True)

        with self._connected():
            if not self._sent:
                self._send()
            isolated = pending.task.group in self._isolated
            arguments = self._name, pending.task, pending.needed, isolated, self.measure
            pending.future = self.client.submit(work, *arguments, pure=False)
        self._running[asyncio.run_coroutine_threadsafe(fetch(pending.future), self.client.loop.asyncio_loop)] = pending  # type: ignore[union-attr]

    def _send(self) -> None:
        def identify(dask_worker: Any) -> tuple[str, str | None]:
            try:
                import simstudy as theirs
            except ImportError:
                return dask_worker.name, None
            return dask_worker.name, getattr(theirs, "__version__", None)

        for address, (name, found) in self.client.run(identify, on_error="ignore").items():
            if found != simstudy.__version__:
                raise wrong_version(f"{name} at {address}", found, simstudy.__version__)
        self._sent, self._manned = True, time.monotonic()
        self.client.register_plugin(Parcel(Job(self.plan.groups, self.manifest.layouts, self.plan.frames)), self._name)

    def _receive(self, pending: Pending, handle: futures.Future[Any]) -> None:
        task, layout = pending.task, self.manifest.layouts[pending.task.group]
        try:
            with self._connected(), self.plan.study.blame({"population": task.population}):
                answer = handle.result()
        except KilledWorker:
            pending.attempts += 1
            if pending.attempts == ATTEMPTS:
                raise RunError(f"workers keep dying on replicates {task.start + 1} to {task.stop}. {KEPT}") from None
            if self.plan.groups[task.group].python:
                self._isolated.add(task.group)
            return self._submit(pending)
        except (ImportError, MemoryError) as error:
            raise RunError(f"a worker could not go on: {type(error).__name__}: {error}. {KEPT}") from None
        if pending.earlier and pending.needed is not None:
            for procedure, needed in zip(layout.procedures, pending.needed, strict=True):
                pending.earlier.absorb(answer, procedure, *[np.flatnonzero(needed)] * 2)
            answer = finish(pending.earlier, layout, task, self.measure)
        self._keep(pending, *answer)

    def _keep(self, pending: Pending, content: bytes, measured: Any) -> None:
        self.store.write(f"replicates/{self.manifest.file(pending.task)}", content)
        pending.measured, pending.future, pending.earlier, pending.needed = measured, None, None, None

    def _watch(self) -> None:
        """Follow the number of threads as workers join and leave, and give up when none has come for too long."""
        if (now := time.monotonic()) - self._polled < (1 if self._threads else 0.2):
            return
        with self._connected():
            self._threads, self._polled = sum(self.client.nthreads().values()), now
        if self._threads:
            self._manned, self._told = now, False
        elif now - self._manned > self.wait:
            advice = f"Start one, or wait longer with --wait. {KEPT}"
            raise RunError(f"the scheduler has had no worker for {self.wait:g} seconds. {advice}")
        elif now - self._manned > 10 and not self._told:
            self._told = True
            log.warning("The scheduler has no worker. Waiting up to %g seconds for one.", self.wait)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self.client.status != "running":
                raise OSError
            yield
        except (OSError, futures.CancelledError, asyncio.CancelledError):
            raise RunError(f"the connection to the scheduler was lost. {KEPT}") from None

    def _withdraw(self) -> None:
        if self._sent and self.client.status == "running":
            # The run's own outcome matters more than a scheduler or worker that cannot answer.
            with suppress(Exception):
                if self._running:
                    self.client.cancel([pending.future for pending in self._running.values()])
                self.client.sync(self.client.scheduler.unregister_worker_plugin, name=self._name, callback_timeout=2)
