"""What a worker does with a request."""

import pickle
import threading
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from simstudy.cluster.threads import one_thread
from simstudy.engine.crashes import compute_isolated
from simstudy.engine.job import Job
from simstudy.engine.layout import Layout, Task
from simstudy.engine.pieces import Piece, timed
from simstudy.engine.results import Results
from simstudy.errors import InputError, RunError
from simstudy.plugins.isolation import ChildProcess
from simstudy.plugins.r.session import Session, keeping_r
from simstudy.survey.checkpoint import Stopped

LARGE_BYTES = 2**16
_opening = threading.Lock()


@dataclass
class Request:
    pieces: list[Piece]
    finish: Callable[[Results, Layout, Task], Any]  # what the worker makes of a whole task's results
    isolated: frozenset[int] = frozenset()  # the groups that are computed in a child process


class Answer(NamedTuple):
    value: Any  # for a part of a task, its results; or an error
    seconds: float = 0.0
    setup_seconds: float = 0.0  # on its population, if the worker did not have that


class _Delivery:
    """A job on one worker, with the processes that its threads keep for it."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self.job: Job = pickle.loads(pickled)
        self._thread = threading.local()
        self._processes = ExitStack()

    def answer(self, piece: Piece, request: Request) -> Answer:
        thread, job, task = self._thread, self.job, piece.task
        if not hasattr(thread, "child"):
            thread.child = self._processes.enter_context(closing(ChildProcess(self._pickled)))
            thread.r = self._processes.enter_context(closing(Session()))
        isolated = task.group in request.isolated
        layout = job.layouts[task.group]

        def compute() -> Any:
            function = partial(compute_isolated, thread.child, job) if isolated else job.compute
            results = function(task, piece.mask(len(layout.procedures)))
            return request.finish(results, layout, task) if piece.whole else results.part(piece.columns)

        with keeping_r(thread.r):
            setup = timed(lambda: isolated or job.population(task))
            computed = timed(compute)
        return Answer(computed.value, computed.seconds, setup.seconds)

    def close(self) -> None:
        self.job.stopped = True
        self._processes.close()


def serve(carrier: Any, pickled_request: bytes) -> list[np.ndarray]:
    """The answer for each piece, up to the first that has an error. Bytes in and out, which no scheduler opens."""
    request: Request = pickle.loads(pickled_request)
    answers = []
    try:
        with _opening:
            carrier.delivery = delivery = carrier.delivery or _open(carrier.pickled)
        with one_thread(any(group.python for group in delivery.job.groups)):
            for piece in request.pieces:
                answers.append(delivery.answer(piece, request))
    except Stopped:
        answers.append(Answer(RunError("the run was stopped")))
    except (InputError, RunError) as error:
        answers.append(Answer(error))
    except (ImportError, MemoryError) as error:
        answers.append(Answer(RunError(f"it could not go on: {type(error).__name__}: {error}")))
    return _pack(answers)


def _pack(answers: list[Answer]) -> list[np.ndarray]:
    """The pickle, and then its large arrays, which Dask sends as they are."""
    large: list[Any] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if buffer.raw().nbytes >= LARGE_BYTES:
            large.append(buffer.raw())
        return buffer.raw().nbytes < LARGE_BYTES

    pickled = pickle.dumps(answers, 5, buffer_callback=is_small)
    return [np.frombuffer(part, np.uint8) for part in [memoryview(pickled), *large]]


def unpack(parts: list[Any]) -> list[Answer]:
    return pickle.loads(parts[0], buffers=parts[1:])


def _open(pickled: bytes) -> _Delivery:
    try:
        return _Delivery(pickled)
    except (InputError, AttributeError) as error:  # The second is of an object that could only be sent by its name.
        raise RunError(f"it cannot load the study: {error}") from None
