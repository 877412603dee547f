"""Getting a Dask client: an embedded cluster on loopback, or a scheduler's address."""

import asyncio
import json
import logging
import os
import shutil
import ssl
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, LocalCluster, Security
from distributed.comm.core import FatalCommClosedError

from simstudy.cluster.cores import usable_cores
from simstudy.errors import InputError, RunError
from simstudy.plugins.processes import end_python, start_python

CONNECT_SECONDS = 10
CLOSING_SECONDS = 0.7
# Dask always opens HTTP ports. These then serve nothing. And a site's timeouts are not for a cluster of our own.
PRIVATE: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.idle-timeout": None,
    "distributed.scheduler.no-workers-timeout": None,
}
# Nobody sees an embedded cluster's dashboard, and feeding it takes several percent of a core in each process.
UNWATCHED = PRIVATE | {
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.contact-address": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.tick.limit": "1h",
    "distributed.admin.system-monitor.interval": "1h",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
}


@contextmanager
def quietly() -> Iterator[None]:
    """Dask's messages would otherwise reach a script's log. Its own `silence_logs` mutes handlers that others share."""
    with ExitStack() as stack:
        for dask_log in map(logging.getLogger, ["distributed", "distributed.client"]):
            stack.callback(dask_log.setLevel, dask_log.level)
            dask_log.setLevel(logging.CRITICAL)
        yield


@contextmanager
def embedded(workers: int | None, processes: bool = False) -> Iterator[Client]:
    """One worker with `workers` threads, which starts at once; or that many processes, which share no GIL.

    Any user of the machine can reach loopback, so processes speak TLS with a key of this cluster's own.
    """
    count = workers or usable_cores()
    security = Security.temporary() if processes else Security(require_encryption=False, tls_ca_file=None)
    with ExitStack() as stack:
        stack.enter_context(quietly())
        with dask.config.set(UNWATCHED):
            cluster = LocalCluster(
                n_workers=0 if processes else 1,
                threads_per_worker=count,
                processes=False,
                host="127.0.0.1" if processes else None,
                protocol="tls://" if processes else "inproc://",
                security=security,
                dashboard_address="127.0.0.1:0",
                worker_dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False, "allowed_failures": 0},
                memory_limit=0,
                silence_logs=False,
            )
        stack.callback(close_soon, cluster)
        cluster.sync(_ignore_late_timers)
        if processes:
            stack.enter_context(_worker_processes(cluster.scheduler_address, count, security))
        client = Client(cluster, set_as_default=False, direct_to_workers=True)
        stack.callback(close_soon, client)
        yield client


async def _ignore_late_timers() -> None:
    """Dask batches its messages by timeouts. One that falls due as the loop stops is no error."""

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if not ("future" in context and isinstance(context.get("exception"), TimeoutError)):
            loop.default_exception_handler(context)

    asyncio.get_running_loop().set_exception_handler(handle)


def close_soon(closable: Any) -> None:
    """After an error or Ctrl-C, without waiting long for a thread that is busy or a scheduler that is silent."""
    with suppress(TimeoutError, OSError):
        closable.close(timeout=CLOSING_SECONDS if sys.exception() else CONNECT_SECONDS)


@contextmanager
def _worker_processes(address: str, count: int, security: Security) -> Iterator[None]:
    """Each is started again if it dies."""
    verbose = logging.getLogger("simstudy").isEnabledFor(logging.INFO)
    keys = {name: getattr(security, name) for name in ("tls_ca_file", "tls_worker_key", "tls_worker_cert")}

    def start(number: int) -> subprocess.Popen[bytes]:
        process = start_python("simstudy.cluster.worker_process", scratch=scratch)
        given = {"address": address, "keys": keys, "parent": os.getpid(), "verbose": verbose and number == 0}
        assert process.stdin
        with suppress(OSError):
            process.stdin.write(f"{json.dumps(given)}\n".encode())
            process.stdin.flush()
        return process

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


@contextmanager
def connect(scheduler: str) -> Iterator[Client]:
    """To an address, or by a scheduler's file. Dask's own configuration gives any TLS."""
    address = _address_in(scheduler) if scheduler.endswith(".json") or os.path.isfile(scheduler) else scheduler
    try:
        encrypted = Security().require_encryption and "://" not in address
        client = Client(f"tls://{address}" if encrypted else address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise InputError(f"not a scheduler's address: {error}", place="--scheduler") from None
    except (TypeError, RuntimeError, ssl.SSLError, FileNotFoundError, FatalCommClosedError) as error:
        hint = "For TLS, give a tls:// address, and the CA, certificate and key under distributed.comm.tls."
        raise InputError(f"Dask's security settings do not suit {address}: {error}", hint, "--scheduler") from None
    except OSError:
        problem = f"no Dask scheduler answered at {address} in {CONNECT_SECONDS} seconds"
        raise RunError(f"{problem}. If it requires TLS, its address begins with tls://.") from None
    with quietly():
        try:
            yield client
        finally:
            close_soon(client)


def _address_in(file: str) -> str:
    """A scheduler that was started just before may not have written it yet."""
    deadline = time.monotonic() + CONNECT_SECONDS
    while time.monotonic() < deadline:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(Path(file).read_text(encoding="utf-8"))["address"])
        time.sleep(0.2)
    raise InputError(f"{file} is not the file of a running scheduler", place="--scheduler")
