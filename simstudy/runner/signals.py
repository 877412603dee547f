"""Ending a run in good order when it is told to."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from simstudy.errors import Terminated

STOPPING_SECONDS = 3
USUAL_HANDLERS: dict[str, Any] = {
    "SIGINT": signal.default_int_handler,
    "SIGTERM": signal.SIG_DFL,
    "SIGHUP": signal.SIG_DFL,
}


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP raise Terminated, unless the program has its own use for them or `nohup` ignores them.

    A signal soon after the first, such as a double Ctrl-C, would cut the stop itself short, and is ignored.
    """
    stopping_until = -math.inf

    def stop(number: int, frame: Any) -> None:
        nonlocal stopping_until
        if time.monotonic() >= stopping_until:
            stopping_until = time.monotonic() + STOPPING_SECONDS
            raise KeyboardInterrupt if number == signal.SIGINT else Terminated(128 + number)

    with ExitStack() as stack:
        for name, usual in USUAL_HANDLERS.items() if threading.current_thread() is threading.main_thread() else []:
            if (number := getattr(signal, name, None)) and signal.getsignal(number) is usual:
                signal.signal(number, stop)
                stack.callback(signal.signal, number, usual)
        yield
