"""The tasks in flight on a cluster, whose workers may join, leave and die."""

import asyncio
import concurrent.futures as futures
import logging
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distributed import Future, KilledWorker

import simstudy
from simstudy.cluster.delivery import JobDelivery, Request, work, wrong_version
from simstudy.cluster.options import Cluster
from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.errors import RunError
from simstudy.language.identity import digest_of

log = logging.getLogger("simstudy")
ATTEMPTS = 5
POLL_SECONDS = 0.25
QUIET_SECONDS = 10  # with no worker, before a warning
KEPT = "Finished work is kept; run the same command again to resume."


@dataclass
class _Submitted:
    request: Request
    future: Future
    deaths: int  # of workers that were computing it


class TaskPool:
    """`blame` names a task's study and population in an error that a worker found in them."""

    def __init__(
        self, cluster: Cluster, job: Job, folder: Path, blame: Callable[[Task], AbstractContextManager[None]]
    ) -> None:
        self._client = cluster.client
        self._patience = cluster.wait
        self._job = job
        self._blame = blame
        # One name for each folder, so a rerun replaces the job that a killed client left on the scheduler.
        self._name = f"simstudy-{digest_of([socket.gethostname(), str(folder.resolve())])}"
        self._running: dict[futures.Future[Any], _Submitted] = {}
        self._isolated_groups: set[int] = set()
        self._delivered = False
        self._warned = False
        self._last_counted = 0.0
        self._last_had_workers = 0.0
        self.threads = 0

    @property
    def in_flight(self) -> int:
        return len(self._running)

    def submit(self, request: Request, deaths: int = 0) -> None:
        async def fetch(future: Future) -> Any:
            return await self._client.gather(future, asynchronous=True)

        with self._connected():
            if not self._delivered:
                self._deliver()
            isolated = request.task.group in self._isolated_groups
            future = self._client.submit(work, self._name, request, isolated, pure=False)
        handle = asyncio.run_coroutine_threadsafe(fetch(future), self._client.loop.asyncio_loop)
        self._running[handle] = _Submitted(request, future, deaths)

    def answers(self) -> Iterator[tuple[Task, Any]]:
        """Those that arrive within a short wait. A task whose worker died is sent again."""
        self._count_threads()
        for handle in futures.wait(self._running, POLL_SECONDS, futures.FIRST_COMPLETED).done:
            submitted = self._running.pop(handle)
            task = submitted.request.task
            try:
                with self._connected(), self._blame(task):
                    answer = handle.result()
            except KilledWorker:
                self._retry(submitted)
            except (ImportError, MemoryError) as error:
                raise RunError(f"a worker could not go on: {type(error).__name__}: {error}. {KEPT}") from None
            else:
                yield task, answer

    def _retry(self, submitted: _Submitted) -> None:
        task = submitted.request.task
        deaths = submitted.deaths + 1
        if deaths == ATTEMPTS:
            raise RunError(f"workers keep dying on replicates {task.start + 1} to {task.stop}. {KEPT}") from None
        if self._job.groups[task.group].python:
            self._isolated_groups.add(task.group)
        self.submit(submitted.request, deaths)

    def _deliver(self) -> None:
        # A local function travels by value, so it also runs on a worker that lacks simstudy.
        def identify(dask_worker: Any) -> tuple[str, str | None]:
            try:
                import simstudy as theirs
            except ImportError:
                return dask_worker.name, None
            return dask_worker.name, getattr(theirs, "__version__", None)

        for address, (name, found) in self._client.run(identify, on_error="ignore").items():
            if found != simstudy.__version__:
                raise wrong_version(f"{name} at {address}", found, simstudy.__version__)
        self._delivered = True
        self._last_had_workers = time.monotonic()
        self._client.register_plugin(JobDelivery(self._job), self._name)

    def _count_threads(self) -> None:
        """Follow the workers as they join and leave, and give up when none has come for too long."""
        now = time.monotonic()
        if now - self._last_counted < (1 if self.threads else 0.2):
            return
        with self._connected():
            self.threads = sum(self._client.nthreads().values())
        self._last_counted = now
        idle = now - self._last_had_workers
        if self.threads:
            self._last_had_workers = now
            self._warned = False
        elif idle > self._patience:
            advice = f"Start one, or wait longer with --wait. {KEPT}"
            raise RunError(f"the scheduler has had no worker for {self._patience:g} seconds. {advice}")
        elif idle > QUIET_SECONDS and not self._warned:
            self._warned = True
            log.warning("The scheduler has no worker. Waiting up to %g seconds for one.", self._patience)

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise OSError
            yield
        except (OSError, futures.CancelledError, asyncio.CancelledError):
            raise RunError(f"the connection to the scheduler was lost. {KEPT}") from None

    def close(self) -> None:
        """Take the tasks and the job off the scheduler."""
        if not self._delivered or self._client.status != "running":
            return
        # The run's own outcome matters more than a scheduler or worker that cannot answer.
        with suppress(Exception):
            if self._running:
                self._client.cancel([submitted.future for submitted in self._running.values()])
            self._client.sync(self._client.scheduler.unregister_worker_plugin, name=self._name, callback_timeout=2)
