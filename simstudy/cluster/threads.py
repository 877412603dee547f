"""Holding a worker's numerical libraries to one thread while it computes for us, and no longer."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import numba
from threadpoolctl import ThreadpoolController

from simstudy.plugins.processes import ONE_THREAD


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Looking for them is slow, and only an import brings a new one."""
    return ThreadpoolController()


class _ProcessLimits:
    """Tasks of several threads and runs overlap, so the first sets the limits and the last restores them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                # The variables reach the libraries that are loaded meanwhile.
                self._environment = {name: os.environ.get(name) for name in ONE_THREAD}
                os.environ.update(ONE_THREAD)
                libraries = _libraries(len(sys.modules)).select(user_api="blas").lib_controllers
                self._before = {library.filepath: library.num_threads for library in libraries}
                for library in libraries:
                    library.set_num_threads(1)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users:
                return
            for name, value in self._environment.items():
                os.environ.update({name: value}) if value is not None else os.environ.pop(name, None)
            usual = max(self._before.values(), default=1)
            for library in _libraries(len(sys.modules)).select(user_api="blas").lib_controllers:
                library.set_num_threads(self._before.get(library.filepath, usual))


_process_limits = _ProcessLimits()


@contextmanager
def one_thread(python: bool) -> Iterator[None]:
    """OpenMP's and Numba's limits belong to the thread, and only users' `python` needs them."""
    with ExitStack() as stack:
        if python:
            stack.callback(numba.set_num_threads, numba.get_num_threads())
            numba.set_num_threads(1)
            stack.enter_context(_libraries(len(sys.modules)).select(user_api="openmp").limit(limits=1))
        stack.enter_context(_process_limits)
        yield
