"""Getting a Dask client: an embedded cluster on loopback, or a scheduler's address."""

import logging
import shutil
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask.config
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from simstudy.errors import InputError, RunError
from simstudy.plugins.isolation import end_python, start_python

CONNECT_SECONDS = 10
# Nobody sees an embedded cluster's dashboard, and feeding it takes several percent of a core in each process.
UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def embedded(workers: int | None, processes: bool = False) -> Iterator[Client]:
    """One worker with `workers` threads, which starts at once; or that many processes, which share no GIL."""
    count = workers or CPU_COUNT
    with ExitStack() as stack:
        # Dask's own messages would otherwise reach a script that has set up logging.
        # Its own `silence_logs` would mute a handler that it shares with others.
        for dask_log in map(logging.getLogger, ["distributed", "distributed.client"]):
            stack.callback(dask_log.setLevel, dask_log.level)
            dask_log.setLevel(logging.CRITICAL)
        # Dask always opens HTTP status ports; these addresses keep them on loopback.
        with dask.config.set(UNWATCHED):
            cluster = LocalCluster(
                n_workers=0 if processes else 1,
                threads_per_worker=count,
                processes=False,
                host="127.0.0.1" if processes else None,
                protocol="tcp://" if processes else "inproc://",
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
                memory_limit=0,
                silence_logs=False,
            )
        stack.enter_context(cluster)
        if processes:
            stack.enter_context(_worker_processes(cluster.scheduler_address, count))
        yield stack.enter_context(Client(cluster, set_as_default=False, direct_to_workers=True))


@contextmanager
def _worker_processes(address: str, count: int) -> Iterator[None]:
    """Each is started again if it dies."""
    verbose = logging.getLogger("simstudy").isEnabledFor(logging.INFO)

    def start(number: int) -> subprocess.Popen[bytes]:
        mode = "verbose" if verbose and number == 0 else "quiet"
        return start_python("simstudy.cluster.worker_process", address, mode, scratch=scratch)

    def supervise() -> None:
        while not ending.wait(0.1):
            for number, child in enumerate(children):
                if child.poll() is not None:
                    end_python(child)
                    children[number] = start(number)

    scratch = tempfile.mkdtemp(prefix="simstudy-workers-")  # They are killed, and so cannot tidy up.
    children = [start(number) for number in range(count)]
    ending = threading.Event()
    supervisor = threading.Thread(target=supervise, daemon=True)
    supervisor.start()
    try:
        yield
    finally:
        ending.set()
        supervisor.join()
        for child in children:
            end_python(child)
        shutil.rmtree(scratch, ignore_errors=True)


def connect(scheduler: str) -> Client:
    try:
        return Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"not a scheduler's address: {error}", place="--scheduler") from None
    except OSError:
        raise RunError(f"no Dask scheduler answered at {scheduler} in {CONNECT_SECONDS} seconds") from None
