"""What goes to the workers: the job, once each, and tasks that are only numbers."""

import os
import pickle
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
from distributed import WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

import simstudy
from simstudy.engine.isolation import ONE_THREAD, Isolated
from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.results import Results
from simstudy.errors import InputError, RunError

Measure = Callable[[Layout, Results], Any]


def wrong_version(worker: str, found: str | None, needed: str) -> RunError:
    has = f"has simstudy {found}" if found else "does not have simstudy"
    return RunError(
        f"the worker {worker} {has}, but this run needs {needed}. Install it there, and restart the worker."
    )


def finish(results: Results, layout: Layout, task: Task, measure: Measure) -> tuple[bytes, Any]:
    """A task's file, and its share of the summary."""
    results.share(layout)
    return results.encode(layout, task), measure(layout, results)


class Parcel(WorkerPlugin):
    """The scheduler hands a plugin to each worker once, and to those that join or restart later."""

    def __init__(self, job: Job) -> None:
        self.version, self.pickled = simstudy.__version__, pickle.dumps(job)

    def setup(self, worker: Any) -> None:
        self.lock, self.local = threading.Lock(), threading.local()
        self.job: Job | None = None
        self.undo = ExitStack()

    def open(self) -> Job:
        """The job, with every numerical library held to one thread until the run ends."""
        with self.lock:
            if self.job is None:
                self.job = pickle.loads(self.pickled)
                self.python = any(group.python for group in self.job.groups)
                if self.python:
                    # This reaches the libraries that a plug-in loads later.
                    self.undo.enter_context(patch.dict(os.environ, ONE_THREAD))
                self.undo.enter_context(threadpool_limits(1))
            if not hasattr(self.local, "child"):
                self.local.child = self.undo.enter_context(closing(Isolated(self.pickled)))
                if self.python:
                    # These two limits belong to the thread.
                    numba.set_num_threads(1)
                    threadpool_limits(1, "openmp")
        return self.job

    def teardown(self, worker: Any) -> None:
        if self.job:
            self.job.stopped = True
        self.undo.close()


def work(name: str, task: Task, needed: np.ndarray | None, isolated: bool, measure: Measure) -> Any:
    """The function that every Dask task runs. Results that complete earlier ones are finished by the client."""
    worker = get_worker()
    parcel = worker.plugins[name]
    assert isinstance(parcel, Parcel)
    if parcel.version != simstudy.__version__:
        raise wrong_version(f"{worker.name} at {worker.address}", simstudy.__version__, parcel.version)
    try:
        job = parcel.open()
    except InputError as error:
        raise RunError(f"the worker {worker.name} at {worker.address} cannot load the study: {error}") from None
    results = parcel.local.child.compute(job, task, needed) if isolated else job.compute(task, needed)
    return results if needed is not None else finish(results, job.layouts[task.group], task, measure)
