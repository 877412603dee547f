"""Running plug-ins in a child process, once one of them has taken a worker down."""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

import psutil

from simstudy.errors import InputError

ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def start_python(module: str, scratch: str | None = None, **options: Any) -> subprocess.Popen[bytes]:
    """A process with this one's import path and one thread a library. Ctrl-C reaches the parent alone.

    Unlike multiprocessing, this does not import the user's script again, so that needs no `__main__` guard.
    """
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    if scratch:
        environment["TMPDIR"] = scratch
    command = [sys.executable, "-P", "-m", module]
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    else:
        options["start_new_session"] = True
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=environment, **options)


def end_python(process: subprocess.Popen[bytes]) -> None:
    """One that `start_python` started, with every process that it has started in turn."""
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    else:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
    process.kill()
    with suppress(OSError, ValueError):
        process.communicate()


class Died(Exception):
    """The child ended in the middle of a request."""


class ChildProcess:
    """Holds a pickled object, and runs its method `compute`. It is started on first use, and again after it dies."""

    def __init__(self, pickled: bytes) -> None:
        self._pickled = pickled
        self._process: Any = None

    def compute(self, *arguments: Any) -> Any:
        try:
            process: Any = self._process
            if process is None:
                process = self._process = start_python(__spec__.name, stdout=subprocess.PIPE)
                process.stdin.write(self._pickled)
            pickle.dump(arguments, process.stdin)
            process.stdin.flush()
            answer = pickle.load(process.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            self.close()
            raise Died from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            end_python(process)


def _serve() -> None:
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # What a plug-in prints must not reach the pipe.
    from simstudy.plugins.r.session import keeping_r

    held = pickle.load(sys.stdin.buffer)
    with keeping_r():
        _answer(held, answers)


def _answer(held: Any, answers: Any) -> None:
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        try:
            answer = held.compute(*pickle.load(sys.stdin.buffer))
        except InputError as error:
            answer = error
        pickle.dump(answer, answers)
        answers.flush()


if __name__ == "__main__":
    _serve()
