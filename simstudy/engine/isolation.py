"""Running plug-ins in a child process, once one of them has taken a worker down."""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from simstudy.engine.job import Job
from simstudy.engine.layout import Task
from simstudy.engine.results import Results
from simstudy.errors import InputError, RunError

MAX_CRASHES = 4  # in one task
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def start_python(module: str, *arguments: str, **options: Any) -> subprocess.Popen[bytes]:
    """A process with this one's import path and one thread a library. Ctrl-C reaches the parent alone.

    Unlike multiprocessing, this does not import the user's script again, so that needs no `__main__` guard.
    """
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, start_new_session=True, **options)


class Died(Exception):
    """The child ended in the middle of a request."""


class Isolated:
    """A child that is started on first use, and again after it dies."""

    def __init__(self, pickled_job: bytes) -> None:
        self._job = pickled_job
        self._child: Any = None

    def _ask(self, task: Task, needed: np.ndarray) -> Results:
        try:
            child: Any = self._child
            if child is None:
                child = self._child = start_python(__spec__.name, stdout=subprocess.PIPE)
                child.stdin.write(self._job)
            pickle.dump((task, needed), child.stdin)
            child.stdin.flush()
            answer = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            raise Died from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def compute(self, job: Job, task: Task, needed: np.ndarray | None) -> Results:
        """If the whole task ends the child, each procedure is tried on each replicate alone."""
        layout, procedures = job.layouts[task.group], job.groups[task.group].procedures
        needed = np.ones((len(procedures), task.size), bool) if needed is None else needed
        with suppress(Died):
            return self._ask(task, needed)
        suspects, crashes = needed & np.array([[procedure.python] for procedure in procedures]), 0
        try:
            results = self._ask(task, needed & ~suspects)
        except Died:
            raise RunError(f"workers keep dying on replicates {task.start + 1} to {task.stop}") from None
        for number, r in np.argwhere(suspects):
            if job.stopped:
                raise RunError("the run was stopped")
            alone = np.zeros(needed.shape, bool)
            alone[number, r] = True
            try:
                results.absorb(self._ask(task, alone), layout.procedures[number], np.array([r]), np.array([r]))
            except Died:
                reason = f"a plug-in ended its process at replicate {task.start + r + 1}"
                results.values[:, layout.rows[number], r] = np.nan
                results.failures[layout.rows[number], r] = results.reasons.code(reason)
                if (crashes := crashes + 1) > MAX_CRASHES:
                    raise RunError(f"{procedures[number].label}: {reason}, and at {MAX_CRASHES} just before") from None
        return results

    def close(self) -> None:
        child, self._child = self._child, None
        if child:
            child.kill()
            with suppress(OSError, ValueError):
                child.communicate()


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a plug-in prints must not reach the pipe.
    job = pickle.load(sys.stdin.buffer)
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        answer: Results | Exception
        try:
            answer = job.compute(*pickle.load(sys.stdin.buffer))
        except InputError as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
