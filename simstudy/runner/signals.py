"""Ending a run in good order when it is told to."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from simstudy.errors import InputError, RunError, Terminated

STOPPING_SECONDS = 3
USUAL_HANDLERS: dict[int, Any] = {signal.SIGINT: signal.default_int_handler, signal.SIGTERM: signal.SIG_DFL}
if hasattr(signal, "SIGHUP"):
    USUAL_HANDLERS[signal.SIGHUP] = signal.SIG_DFL


class _Handler:
    def __init__(self) -> None:
        self.heard: int | None = None
        self.waits = False
        self._stopping_until = -math.inf

    def __call__(self, number: int, frame: Any) -> None:
        """A signal soon after the first, such as a double Ctrl-C, would cut the stop itself short, and is ignored."""
        if time.monotonic() >= self._stopping_until:
            self.heard = number
            self.stop_if_heard()

    def stop_if_heard(self) -> None:
        if self.heard and not self.waits:
            self._stopping_until = time.monotonic() + STOPPING_SECONDS
            raise (KeyboardInterrupt if self.heard == signal.SIGINT else Terminated(128 + self.heard)) from None


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP raise Terminated, unless the program has its own use for them or `nohup` ignores them."""
    handler = _Handler()
    with ExitStack() as stack:
        for number, usual in USUAL_HANDLERS.items() if threading.current_thread() is threading.main_thread() else []:
            if signal.getsignal(number) is usual:
                signal.signal(number, handler)
                stack.callback(signal.signal, number, usual)
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception:  # A library that is stopped in mid-import may raise an error of its own in place of ours.
            handler.stop_if_heard()
            raise


def _handlers() -> list[_Handler]:
    """Ours, if this is the thread that they interrupt."""
    numbers = USUAL_HANDLERS if threading.current_thread() is threading.main_thread() else []
    return [handler for handler in map(signal.getsignal, numbers) if isinstance(handler, _Handler)]


def stop_if_signalled() -> None:
    """A signal's exception is lost if it is raised in a finaliser, or in a library that catches everything."""
    for handler in _handlers():
        handler.stop_if_heard()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """A signal stops the run after this step, and not in the middle of it."""
    handlers = _handlers()
    for handler in handlers:
        handler.waits = True
    try:
        yield
    finally:
        for handler in handlers:
            handler.waits = False
    stop_if_signalled()
