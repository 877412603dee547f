"""Running plug-ins in a child process, once one of them has taken a worker down."""

import os
import pickle
import subprocess
import sys
from typing import Any

from simstudy.errors import InputError
from simstudy.plugins.processes import end_python, start_python
from simstudy.plugins.r.session import keeping_r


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
