"""Running a plan's tasks on Dask: an embedded cluster, a scheduler's address, or the user's client."""

import logging
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, LocalCluster

from simstudy._version import __version__
from simstudy.engine.plan import Plan, Task
from simstudy.engine.store import Part, Store
from simstudy.engine.task import compute, prepare
from simstudy.errors import InputError, RunError

CONNECT_SECONDS, WORKER_SECONDS = 10, 30


@contextmanager
def connect(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    """Kernels release the GIL, so the embedded cluster is one worker with `workers` threads."""
    with ExitStack() as stack:
        if scheduler is None:
            # Dask always opens HTTP status ports; these addresses keep them on loopback.
            cluster = LocalCluster(
                n_workers=1,
                threads_per_worker=workers or CPU_COUNT,
                processes=False,
                protocol="inproc://",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
            yield stack.enter_context(Client(stack.enter_context(cluster), set_as_default=False))
            return
        try:
            client = stack.enter_context(Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False))
        except ValueError as error:
            raise InputError(f"not a scheduler's address: {error}", place="--scheduler") from None
        except OSError:
            raise RunError(f"no Dask scheduler answered at {scheduler} in {CONNECT_SECONDS} seconds") from None
        try:
            client.wait_for_workers(1, timeout=WORKER_SECONDS)
        except TimeoutError:
            raise RunError(f"the scheduler at {scheduler} had no worker for {WORKER_SECONDS} seconds") from None
        yield client


def execute(plan: Plan, store: Store, client: Client) -> Iterator[Part]:
    """Every task's results in the plan's order, from the store where it has them. Few are in flight."""
    frames: dict[str, Any] = {}
    worlds: dict[tuple[str, int], Future] = {}
    waiting: deque[tuple[Task, Future | None]] = deque()
    window = 4 * max(1, sum(client.nthreads().values()))

    def submit(task: Task) -> Future:
        digest, key = task.group.setting.digest, (task.group.digest, task.population)
        if digest not in frames:
            frames[digest] = client.scatter([plan.frames[digest]], hash=False)[0] if digest else {}
        if key not in worlds:
            worlds.clear()  # The tasks in flight keep the earlier ones alive.
            worlds[key] = client.submit(prepare, task.group, frames[digest], task.population, __version__, pure=False)
        return client.submit(compute, worlds[key], task, pure=False)

    def finish(task: Task, future: Future | None) -> Part:
        if future is None and (part := store.part(task)):
            return part
        try:
            with plan.study.blame({"population": task.population}):
                store.write(f"replicates/{task.file}", (future or submit(task)).result())
        except KilledWorker:
            raise RunError(f"workers keep dying on replicates {task.start + 1} to {task.stop}") from None
        if (part := store.part(task)) is None:
            raise RunError(f"cannot read back {store.current / task.file}")
        return part

    for task in plan.tasks():
        waiting.append((task, None if (store.current / task.file).exists() else submit(task)))
        if len(waiting) >= window:
            yield finish(*waiting.popleft())
    while waiting:
        yield finish(*waiting.popleft())
