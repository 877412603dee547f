"""Where a run's work goes. Dask is imported only on connecting, so opening a stored run does not wait for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from simstudy.cluster.cores import usable_cores
from simstudy.errors import InputError


@dataclass(frozen=True)
class Cluster:
    """An embedded cluster on `workers` cores, a scheduler, the user's own client, or `slurm` jobs."""

    workers: int | None = None
    scheduler: str | None = None
    client: Any = None
    wait: float = 30  # seconds with no worker, after which a run gives up
    slurm: int | None = None
    jobs: Any = None  # those that are kept in Slurm's queue, once it is connected
    threads: int = 0  # that it will have, where that is known

    def __post_init__(self) -> None:
        if sum(option is not None for option in (self.workers, self.scheduler, self.client, self.slurm)) > 1:
            raise InputError("give only one of workers, scheduler, client and slurm")
        if self.slurm is not None and not 1 <= self.slurm <= 10_000:
            raise InputError(f"must be from 1 to 10,000 jobs, not {self.slurm}", place="slurm")
        if self.workers is not None and not 1 <= self.workers <= 1024:
            raise InputError(f"must be from 1 to 1024, not {self.workers}", place="workers")
        if not self.wait > 0:
            raise InputError(f"must be a positive number of seconds, not {self.wait}", place="wait")

    @contextmanager
    def connected(self, *, python: bool, long: bool) -> Iterator["Cluster"]:
        """The same cluster with a client, for work that runs users' `python`, or is `long`, or neither."""
        from simstudy.cluster.clients import connect, embedded

        if self.client is not None:
            yield self
            return
        if self.slurm:
            from simstudy.cluster.slurm import on_slurm

            with on_slurm(self.slurm) as (client, jobs):
                yield Cluster(client=client, jobs=jobs)
            return
        # Plug-ins hold the GIL and may crash. The Python between kernels holds it too, which a long run feels.
        processes = python or (long and self.workers != 1)
        with embedded(self.workers, processes) if self.scheduler is None else connect(self.scheduler) as client:
            yield Cluster(
                client=client, wait=self.wait, threads=0 if self.scheduler else self.workers or usable_cores()
            )
