"""How many workers one run keeps busy."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client

import simstudy

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
NAP_SECONDS = 0.1


@contextmanager
def _cluster(workers: int, settings: dict[str, Any] | None = None) -> Iterator[tuple[Client, list[psutil.Process]]]:
    """Dask's own programs each in its own process on loopback. The scheduler is first."""
    environment = os.environ | {
        f"DASK_{key.upper().replace('.', '__').replace('-', '_')}": repr(value)
        for key, value in (settings or {}).items()
    }
    with tempfile.TemporaryDirectory() as place:
        file = Path(place, "scheduler.json")
        roles = [["dask_scheduler", "--port", "0"], *[["dask_worker", "--nthreads", "1", "--no-nanny"]] * workers]
        commands = [[sys.executable, "-m", f"distributed.cli.{role}", *LOOPBACK, *own] for role, *own in roles]
        started = [
            psutil.Popen([*own, "--scheduler-file", file], stderr=subprocess.DEVNULL, env=environment)
            for own in commands
        ]
        try:
            while not (file.exists() and file.read_text().endswith("}")):
                time.sleep(0.1)
            with Client(json.loads(file.read_text())["address"]) as client:
                client.wait_for_workers(workers)
                yield client, started
        finally:
            for own in started:
                own.kill()


def _run(study: Any, client: Client, **options: Any) -> simstudy.Result:
    with tempfile.TemporaryDirectory() as out:
        return simstudy.run(study, client=client, out=out, **options)


def workers_kept_busy(runs: dict[str, tuple[Any, int]]) -> None:
    """The worker's CPU time for more replicates, over the client's or the scheduler's.

    What those two spend while they wait does not grow with the work, so it is measured and taken off.
    """
    with _cluster(1) as (client, (scheduler, worker)):

        def clocks() -> np.ndarray:
            others = [sum(own.cpu_times()[:2]) for own in (scheduler, worker)]
            return np.array([time.process_time(), *others, time.perf_counter()])

        def spent(study: Any, **options: Any) -> np.ndarray:
            before = clocks()
            _run(study, client, **options)
            return clocks() - before

        spent(_sleeping(0), replicates=1)
        waiting = spent(_sleeping(20), replicates=1) - spent(_sleeping(0), replicates=1)
        print(
            f"while they wait: client {waiting[0] / waiting[3]:.1%} of a core, scheduler {waiting[1] / waiting[3]:.1%}"
        )
        for name, (study, replicates) in runs.items():
            spent(study, replicates=64)
            more = spent(study, replicates=replicates) - spent(study, replicates=64)
            # Below the noise of the waiting itself, nothing can be told.
            own = np.maximum(more[:2] - waiting[:2] * more[3] / waiting[3], 0.001 * more[3])
            shares = f"client {own[0]:.2f} s, scheduler {own[1]:.2f} s, worker {more[2]:.0f} s"
            print(f"{name}: {shares}, so about {more[2] / own.max():.0f} workers (an estimate)", flush=True)


def _sleeping(seconds: float) -> dict[str, Any]:
    def impute(sample: Any, rng: Any, seconds: float) -> Any:
        time.sleep(seconds)
        return sample.fillna(0)

    return {
        "population": {"size": 1000, "variables": {"y": "normal(mean=10, sd=1)"}},
        "sample": {"design": "srswor", "size": 50},
        "response": {"y": {"mechanism": "uniform", "rate": 0.7}},
        "estimands": {"total": "total(y)"},
        "methods": {"m": {"impute": impute, "seconds": seconds}},
    }


def busy(workers: int = 32, seconds: float = 30) -> None:
    """The share of a whole run that real worker processes spend in a plug-in that sleeps.

    Dask's monitors are off, because those of 32 idle workers would take most of two cores.
    """
    from simstudy.cluster.clients import UNWATCHED  # Version 0.2.0 also runs this module, and lacks it.

    with _cluster(workers, UNWATCHED) as (client, _):
        _run(_sleeping(NAP_SECONDS), client, replicates=16 * workers)  # so that each has imported simstudy
        replicates, start = int(workers * seconds / NAP_SECONDS), time.perf_counter()
        _run(_sleeping(NAP_SECONDS), client, replicates=replicates)
        print(f"{workers} workers, {replicates:,} replicates: {seconds / (time.perf_counter() - start):.0%} busy")
