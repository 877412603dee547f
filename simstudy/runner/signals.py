"""Ending a run in good order when it is told to."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from simstudy.errors import Terminated


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """SIGTERM and SIGHUP raise Terminated, unless the program has its own use for them or `nohup` ignores them."""

    def terminate(number: int, frame: Any) -> None:
        raise Terminated(128 + number)

    with ExitStack() as stack:
        for name in ["SIGTERM", "SIGHUP"] if threading.current_thread() is threading.main_thread() else []:
            if (number := getattr(signal, name, None)) and signal.getsignal(number) is signal.SIG_DFL:
                signal.signal(number, terminate)
                stack.callback(signal.signal, number, signal.SIG_DFL)
        yield
