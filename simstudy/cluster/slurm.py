"""Workers in Slurm jobs, as dask-jobqueue's own configuration describes them."""

import getpass
import logging
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import dask.config
from distributed import Client, Security

from simstudy.cluster.clients import PRIVATE, quietly
from simstudy.errors import InputError, RunError, counted

log = logging.getLogger("simstudy")
POLL_SECONDS = 10


class SlurmJobs:
    """Keeps this many jobs in the queue. One that ends is replaced, unless it never gave a worker."""

    def __init__(self, cluster: Any, count: int) -> None:
        self._cluster = cluster
        self._count = count
        self._productive: set[str] = set()
        self._last_poll = time.monotonic()
        self._submit()
        log.info("Submitted %s to Slurm. The run starts with the first of them.", counted(count, "job"))

    def _submit(self) -> None:
        async def submitted() -> None:
            # Unlike `scale`, this submits them only when it is awaited, so that a refusal comes back here.
            while len(self._cluster.worker_spec) < self._count:
                self._cluster.worker_spec.update(self._cluster.new_worker_spec())
            await self._cluster

        try:
            self._cluster.sync(submitted)
        except (RuntimeError, ValueError, OSError) as error:
            reason = str(error).rpartition("stderr:")[2].strip()
            raise RunError(f"Slurm did not take the job: {reason}") from None

    def tend(self) -> None:
        cluster = self._cluster
        names = [str(worker["name"]) for worker in list(cluster.scheduler_info["workers"].values())]
        self._productive |= {*names, *(name.rpartition("-")[0] for name in names)}
        if time.monotonic() - self._last_poll < POLL_SECONDS:
            return
        self._last_poll = time.monotonic()
        if (queued := _queued_jobs()) is None:
            return
        ids = {name: job.job_id for name, job in dict(cluster.workers).items()}
        ended = [name for name in cluster.worker_spec if ids.get(name) not in queued]
        for name in ended:
            del cluster.worker_spec[name]
            cluster.workers.pop(name, None)
            self._count -= name not in self._productive
            outcome = "Another is submitted." if name in self._productive else "It gave no worker; see its log."
            log.warning("Slurm job %s has ended. %s", ids.get(name, name), outcome)
        if not self._count:
            raise RunError("no Slurm job gave a worker. Their logs say why. Finished work is kept.")
        if ended:
            self._productive -= set(ended)
            self._submit()


def _queued_jobs() -> set[str] | None:
    """None while Slurm does not answer."""
    command = ["squeue", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    try:
        return set(subprocess.run(command, capture_output=True, text=True, timeout=5, check=True).stdout.split())
    except (OSError, subprocess.SubprocessError):
        return None


@contextmanager
def on_slurm(count: int) -> Iterator[tuple[Client, SlurmJobs]]:
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError("this needs dask-jobqueue", "Install it with: pip install dask-jobqueue", "--slurm") from None
    settings = dask.config.get("jobqueue.slurm")
    if not settings.get("cores") or not settings.get("memory"):
        hint = (
            "Set them under jobqueue: slurm: in ~/.config/dask/jobqueue.yaml, or as in DASK_JOBQUEUE__SLURM__CORES=8."
        )
        raise InputError("dask-jobqueue's configuration gives no cores and memory for a job", hint, "--slurm")
    if not shutil.which("sbatch"):
        raise InputError("sbatch was not found", "Run this on a login node of the cluster.", "--slurm")
    with ExitStack() as stack:
        stack.enter_context(quietly())
        # The jobs read their key from a folder that only this user can open.
        shared = dask.config.get("jobqueue.slurm.shared-temp-directory") or ""
        keys = tempfile.TemporaryDirectory(
            prefix=".simstudy-", dir=Path(os.path.expandvars(shared)).expanduser().resolve()
        )
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        with dask.config.set(PRIVATE):
            cluster = SLURMCluster(
                processes=settings.get("processes") or settings["cores"],
                security=Security() if dask.config.get("distributed.comm.tls.ca-file") else Security.temporary(),
                shared_temp_directory=stack.enter_context(keys),
                scheduler_options=scheduler | (dask.config.get("jobqueue.slurm.scheduler-options") or {}),
                silence_logs=False,
            )
        stack.callback(_cancel, cluster)
        yield stack.enter_context(Client(cluster, set_as_default=False)), SlurmJobs(cluster, count)


def _cancel(cluster: Any) -> None:
    """In one call, and without waiting for the workers to retire."""
    if ids := [job.job_id for job in cluster.workers.values() if job.job_id]:
        subprocess.run(["scancel", *ids], capture_output=True, check=False)
    cluster.workers.clear()
    cluster.worker_spec.clear()
    with suppress(Exception):
        cluster.close(timeout=1)
