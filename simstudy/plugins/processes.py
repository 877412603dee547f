"""Starting and ending child processes."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

import psutil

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
