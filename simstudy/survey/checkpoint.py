"""Letting a long computation be stopped from another thread."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_thread = threading.local()


class Stopped(BaseException):
    """It is no Exception, so that it does not pass for a plug-in's failure."""


@contextmanager
def stopping_when(stopped: Callable[[], bool]) -> Iterator[None]:
    _thread.stopped = stopped
    try:
        yield
    finally:
        _thread.stopped = None


def checkpoint() -> None:
    """Call it in any loop that can last seconds."""
    if (stopped := getattr(_thread, "stopped", None)) and stopped():
        raise Stopped
