"""Holding a run's folder against a second run."""

import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket
import psutil

from simstudy.errors import InputError

LOCK_FILE = ".simstudy.lock"
OWNER_FILE = ".simstudy.owner"


@contextmanager
def holding(folder: Path) -> Iterator[None]:
    """By `flock`, which ends with its process. Where the file system has none, by a file that names the process."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(locket.lock_file(str(folder / LOCK_FILE), timeout=0))
            except OSError:
                stack.enter_context(_owning(folder / OWNER_FILE))
        except locket.LockError:
            raise InputError("another run is writing to this folder", "", str(folder)) from None
        except OSError as error:
            raise InputError(f"cannot write here: {error.strerror}", "", str(folder)) from None
        yield


@contextmanager
def _owning(path: Path) -> Iterator[None]:
    if _owner_has_gone(path):
        path.unlink(missing_ok=True)
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(f"{socket.gethostname()} {os.getpid()} {psutil.Process().create_time()}")
    except FileExistsError:
        host = path.read_text(encoding="utf-8", errors="replace").partition(" ")[0]
        problem = f"another run{f' on {host}' if host else ''} is writing to this folder"
        raise InputError(problem, f"If it has ended, delete {path}.", str(path.parent)) from None
    try:
        yield
    finally:
        path.unlink(missing_ok=True)


def _owner_has_gone(path: Path) -> bool:
    """That is only known of a process on this host, or of a file that a power cut has emptied."""
    with suppress(FileNotFoundError):
        try:
            host, number, started = path.read_text(encoding="utf-8").split()
            return host == socket.gethostname() and not _runs(int(number), float(started))
        except ValueError:
            return time.time() - path.stat().st_mtime > 10
    return False


def _runs(number: int, started: float) -> bool:
    try:
        process = psutil.Process(number)
        return abs(process.create_time() - started) < 5 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
