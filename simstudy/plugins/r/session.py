"""One R process, which a thread keeps for as long as it has work for it."""

import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from simstudy.errors import InputError, RunError
from simstudy.plugins.processes import ONE_THREAD
from simstudy.plugins.r.wire import Answer, answers_in, encode

_thread = threading.local()
Answerers = Mapping[bytes, Callable[[Answer], float]]  # by the word with which R asks


class Session:
    """It starts on first use, and again after a crash. Another thread may close it."""

    def __init__(self) -> None:
        self.loaded: set[str] = set()  # the functions that this process has been found to have
        self._process: Any = None
        self._folder = Path()
        self._token = secrets.token_hex(16).encode()
        self._closed = False
        self._second: Session | None = None  # for an estimand in R that a variance estimator in R is waiting for
        self._lock = threading.Lock()

    def _started(self) -> Any:
        with self._lock:
            if self._closed:
                raise RunError("the run was stopped")
            if self._process is None:
                if not (program := shutil.which("Rscript")):
                    hint = "Install R, as with: apt install r-base-core; and put its Rscript on the PATH."
                    raise InputError("an R function needs Rscript, which was not found", hint)
                self._folder = Path(tempfile.mkdtemp(prefix="simstudy-r-"))
                command = [program, str(Path(__file__).with_name("server.R")), self._token.decode(), str(self._folder)]
                environment = os.environ | ONE_THREAD | {"TMPDIR": str(self._folder)}
                self._process = subprocess.Popen(
                    command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment
                )
            return self._process

    def ask(self, request: dict[str, Any], answerers: Answerers | None = None) -> list[Answer]:
        """R's answers. They are fewer than were asked for if it crashed. `answerers` answer its own questions."""
        process = self._started()
        folder = self._folder
        try:
            (folder / "answers").write_bytes(b"")
            (folder / "request").write_bytes(encode(request))
            finished = self._converse(process, folder, answerers or {})
            answers = list(answers_in((folder / "answers").read_bytes()))
        except BaseException:
            self._end()
            if self._closed:
                raise RunError("the run was stopped") from None
            raise
        if not finished:
            self._end()
        return answers

    def _converse(self, process: Any, folder: Path, answerers: Answerers) -> bool:
        def tell(line: str) -> None:
            with suppress(BrokenPipeError):
                process.stdin.write(f"{line}\n".encode())
                process.stdin.flush()

        tell("go")
        for line in process.stdout:
            printed, _, word = line.partition(self._token)
            sys.stderr.write(printed.decode(errors="replace"))
            if word.strip() == b"done":
                return True
            if answer := answerers.get(word.strip()):
                (question,) = answers_in((folder / "question").read_bytes())
                self._second = self._second or Session()
                with keeping_r(self._second):
                    tell(answer(question).hex())
        return False

    def _end(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            self.loaded = set()
            if process:
                process.kill()
                process.wait()
                with suppress(OSError):
                    process.stdin.close()
                process.stdout.close()
                shutil.rmtree(self._folder, ignore_errors=True)

    def close(self) -> None:
        self._closed = True
        if self._second:
            self._second.close()
        self._end()


@contextmanager
def keeping_r(session: Session | None = None) -> Iterator[Session]:
    """R functions that this thread calls inside share one process: the one given, an outer one, or a new one."""
    outer = getattr(_thread, "session", None)
    with closing(Session()) as new:
        _thread.session = session or outer or new
        try:
            yield _thread.session
        finally:
            _thread.session = outer
