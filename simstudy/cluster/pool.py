"""The requests in flight on a cluster, whose workers may join, leave and die."""

import asyncio
import concurrent.futures as futures
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from distributed import Future, KilledWorker

from simstudy._version import __version__
from simstudy.cluster.carriers import job_carrier, sweeper, task_function
from simstudy.cluster.delivery import Answer, Request, unpack
from simstudy.cluster.options import Cluster
from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.engine.pieces import Piece
from simstudy.errors import InputError, RunError

log = logging.getLogger("simstudy")
ATTEMPTS = 5
POLL_SECONDS = 0.25
QUIET_SECONDS = 10  # with no worker, before a warning
CLOSING_SECONDS = 1
KEPT = "Finished work is kept; run the same command again to resume."


@dataclass
class _Submitted:
    request: Request
    future: Future
    deaths: int  # of workers that were computing it


class TaskPool:
    """`blame` names a task's study and population in an error that a worker found in them."""

    def __init__(self, cluster: Cluster, job: Job, blame: Callable[[Task], AbstractContextManager[None]]) -> None:
        self._client = cluster.client
        self._cluster = cluster
        self._job = job
        self._blame = blame
        self._name = f"simstudy-{uuid.uuid4().hex}"
        self._function = task_function(__version__)
        self._running: dict[futures.Future[Any], _Submitted] = {}
        self._isolated_groups: set[int] = set()
        self._delivered = False
        self._counting: futures.Future[Any] | None = None
        self._last_poll = self._last_counted = 0.0
        self._idle_seconds = 0.0
        self._warned = False
        self.threads = 0

    @property
    def in_flight(self) -> int:
        return len(self._running)

    def _start(self, coroutine: Any) -> futures.Future[Any]:
        """Without waiting for it, so that a slow scheduler holds up neither the progress nor Ctrl-C."""
        return asyncio.run_coroutine_threadsafe(coroutine, self._client.loop.asyncio_loop)

    def open(self) -> None:
        """Before the first request."""
        if self._delivered:
            return
        with self._connected():
            # A worker that cannot be reached must not hold up the others. Each is asked again with its first request.
            with suppress(TimeoutError):
                for where, found, _ in self._start(self._versions()).result(QUIET_SECONDS).values():
                    _require_version(where, found)
            self._delivered = True
            self._client.register_plugin(sweeper(self._name, self._client.id), self._name)
            self._start(self._deliver()).result()
            self.threads = self._start(self._count_threads()).result()

    async def _versions(self) -> Any:
        return await self._client.run(self._function, on_error="ignore")

    async def _deliver(self) -> None:
        # It fails for a worker that dies meanwhile, though the others have got it.
        with suppress(OSError):
            await self._client.register_plugin(job_carrier(pickle.dumps(self._job)), self._name)

    async def _count_threads(self) -> int:
        """An embedded cluster's other workers are about to start, or to start again."""
        count = sum((await self._client.nthreads()).values())
        return count and max(count, self._cluster.threads)

    def submit(self, request: Request, deaths: int = 0) -> None:
        async def fetch(future: Future) -> Any:
            return await self._client.gather(future, asynchronous=True)

        pickled = pickle.dumps(replace(request, isolated=frozenset(self._isolated_groups)))
        with self._connected():
            # Dask would otherwise take requests that come close together in any order.
            future = self._client.submit(self._function, self._name, pickled, pure=False, fifo_timeout="0 ms")
        self._running[self._start(fetch(future))] = _Submitted(request, future, deaths)

    def answers(self) -> Iterator[tuple[Piece, Answer]]:
        """Those that arrive within a short wait. A request whose worker died is sent again."""
        self._follow_workers()
        for handle in futures.wait(self._running, POLL_SECONDS, futures.FIRST_COMPLETED).done:
            submitted = self._running.pop(handle)
            try:
                with self._connected():
                    where, version, packed = handle.result()
            except KilledWorker:
                self._retry(submitted)
                continue
            _require_version(where, version)
            for piece, answer in zip(submitted.request.pieces, unpack(packed), strict=False):
                if isinstance(answer.value, RunError):
                    raise RunError(f"on the worker {where}, {answer.value}. {KEPT}")
                if isinstance(answer.value, InputError):
                    with self._blame(piece.task):
                        raise answer.value
                yield piece, answer

    def _retry(self, submitted: _Submitted) -> None:
        pieces = submitted.request.pieces
        deaths = submitted.deaths + 1
        if deaths == ATTEMPTS:
            first = pieces[0].part
            raise RunError(f"workers keep dying on replicates {first.start + 1} to {first.stop}. {KEPT}") from None
        self._isolated_groups |= {piece.task.group for piece in pieces if self._job.groups[piece.task.group].python}
        for piece in pieces:
            self.submit(replace(submitted.request, pieces=[piece]), deaths)

    def _follow_workers(self) -> None:
        """Give up when none has come for too long. Time for which this process was suspended does not count."""
        now = time.monotonic()
        passed, self._last_poll = min(now - self._last_poll, 2 * POLL_SECONDS), now
        with self._connected():
            if self._counting and self._counting.done():
                with suppress(OSError):
                    self.threads = self._counting.result()
                self._counting = None
            if not self._counting and now - self._last_counted > (1 if self.threads else 0.2):
                self._counting, self._last_counted = self._start(self._count_threads()), now
        if jobs := self._cluster.jobs:
            return jobs.tend()
        self._idle_seconds = 0.0 if self.threads else self._idle_seconds + passed
        patience = self._cluster.wait
        if self._idle_seconds > patience:
            advice = f"Start one, or wait longer with --wait. {KEPT}"
            raise RunError(f"the scheduler has had no worker for {patience:g} seconds. {advice}")
        if self._idle_seconds > QUIET_SECONDS and not self._warned:
            log.warning("The scheduler has no worker. Waiting up to %g seconds for one.", patience)
        self._warned = self._idle_seconds > QUIET_SECONDS

    @contextmanager
    def _connected(self) -> Iterator[None]:
        try:
            if self._client.status != "running":
                raise OSError
            yield
        except (OSError, futures.CancelledError, asyncio.CancelledError):
            raise RunError(f"the connection to the scheduler was lost. {KEPT}") from None

    def close(self) -> None:
        """Take the tasks and the job off the scheduler. What is left undone here, its sweeper does later."""

        async def withdraw() -> None:
            if self._running:
                await self._client.cancel([submitted.future for submitted in self._running.values()], asynchronous=True)
            await self._client.scheduler.unregister_scheduler_plugin(name=self._name)
            await self._client.scheduler.unregister_worker_plugin(name=self._name)

        if self._delivered and self._client.status == "running":
            # The run's own outcome matters more than a scheduler or worker that cannot answer.
            with suppress(Exception):
                self._start(withdraw()).result(CLOSING_SECONDS)


def _require_version(worker: str, found: str | None) -> None:
    if found != __version__:
        has = f"has simstudy {found}" if found else "does not have simstudy"
        advice = "Install it there, and restart the worker."
        raise RunError(f"the worker {worker} {has}, but this run needs {__version__}. {advice}")
