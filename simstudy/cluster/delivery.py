"""What goes to the workers: the job, once each, and requests that are only numbers."""

import os
import pickle
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numba
import numpy as np
from distributed import WorkerPlugin, get_worker
from threadpoolctl import threadpool_limits

import simstudy
from simstudy.engine.crashes import compute_isolated
from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.results import Results
from simstudy.errors import InputError, RunError
from simstudy.plugins.isolation import ONE_THREAD, ChildProcess
from simstudy.plugins.r.session import Session, keeping_r


@dataclass
class Request:
    task: Task
    needed: np.ndarray | None  # (procedures, replicates); None for them all
    finish: Callable[[Results, Layout, Task], Any] | None  # what the worker makes of the results, if anything


def wrong_version(worker: str, found: str | None, needed: str) -> RunError:
    has = f"has simstudy {found}" if found else "does not have simstudy"
    advice = "Install it there, and restart the worker."
    return RunError(f"the worker {worker} {has}, but this run needs {needed}. {advice}")


class JobDelivery(WorkerPlugin):
    """The scheduler hands a plugin to each worker once, and to those that join or restart later."""

    def __init__(self, job: Job) -> None:
        self.version = simstudy.__version__
        self.pickled = pickle.dumps(job)
        self.python = any(group.python for group in job.groups)

    def setup(self, worker: Any) -> None:
        self.lock = threading.Lock()
        self.thread = threading.local()
        self.undo = ExitStack()
        self.job: Job | None = None

    def open(self) -> Job:
        """The job, with every numerical library held to one thread until the run ends."""
        with self.lock:
            if self.job is None:
                self.job = pickle.loads(self.pickled)
                if self.python:
                    # This reaches the libraries that a plug-in loads later.
                    self.undo.enter_context(patch.dict(os.environ, ONE_THREAD))
                self.undo.enter_context(threadpool_limits(1))
            if not hasattr(self.thread, "child"):
                self.thread.child = self.undo.enter_context(closing(ChildProcess(self.pickled)))
                self.thread.r = self.undo.enter_context(closing(Session()))
                if self.python:
                    # These two limits belong to the thread.
                    numba.set_num_threads(1)
                    threadpool_limits(1, "openmp")
        return self.job

    def teardown(self, worker: Any) -> None:
        if self.job:
            self.job.stopped = True
        self.undo.close()


def work(name: str, request: Request, isolated: bool) -> Any:
    """The function that every Dask task runs."""
    worker = get_worker()
    where = f"{worker.name} at {worker.address}"
    delivery = worker.plugins[name]
    assert isinstance(delivery, JobDelivery)
    if delivery.version != simstudy.__version__:
        raise wrong_version(where, simstudy.__version__, delivery.version)
    try:
        job = delivery.open()
    except (InputError, AttributeError) as error:  # The second is of an object that could only be sent by its name.
        raise RunError(f"the worker {where} cannot load the study: {error}") from None
    task, needed = request.task, request.needed
    layout = job.layouts[task.group]
    if needed is None:
        needed = np.ones((len(layout.procedures), task.size), bool)
    with keeping_r(delivery.thread.r):
        results = compute_isolated(delivery.thread.child, job, task, needed) if isolated else job.compute(task, needed)
    return request.finish(results, layout, task) if request.finish else results
