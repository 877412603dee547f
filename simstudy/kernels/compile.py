"""How kernels are compiled."""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.core import event

from simstudy.kernels.cache import cached

Function = TypeVar("Function", bound=Callable[..., Any])
# No "nnan" or "ninf": NaN must stay meaningful.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}


def kernel(function: Function) -> Function:
    return cached(numba.njit(**_OPTIONS)(function))


def unmanaged(function: Function) -> Function:
    """For one that allocates nothing, and is called often: it then counts no references to its arrays."""
    return cached(numba.njit(**_OPTIONS | {"_nrt": False})(function))


def inlined(function: Function) -> Function:
    """For small helpers that allocate nothing: the caller then pays no call and no reference counting."""
    return cached(numba.njit(**_OPTIONS | {"forceinline": True, "_nrt": False})(function))


def as_written(function: Function) -> Function:
    """Like `inlined`, and no sum is reordered or fused with a product, so that it rounds as other code does."""
    return cached(numba.njit(**_OPTIONS | {"forceinline": True, "_nrt": False, "fastmath": False})(function))


class _Notice(event.Listener):
    """Says once that kernels are being compiled. Loading one from the cache raises no event."""

    said = False

    def on_start(self, started: Any) -> None:
        if not self.said and started.data["dispatcher"].py_func.__module__.startswith("simstudy."):
            self.said = True
            logging.getLogger("simstudy").info("Compiling the kernels that this study uses. This happens once.")

    def on_end(self, ended: Any) -> None:
        pass


class _Clock(event.Listener, threading.local):
    """The time that this thread has spent on compiling or loading kernels, or on waiting for that."""

    depth = 0
    seconds = 0.0
    cpu_seconds = 0.0

    def on_start(self, started: Any) -> None:
        self.depth += 1
        if self.depth == 1:
            self._started = time.perf_counter(), time.thread_time()

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.perf_counter() - self._started[0]
            self.cpu_seconds += time.thread_time() - self._started[1]


compiler_clock = _Clock()
event.register("numba:compile", _Notice())
event.register("numba:compiler_lock", compiler_clock)
