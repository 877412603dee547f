"""Showing how far a run has come."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

LOG_SECONDS = 15


@contextmanager
def showing_progress(total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal. Elsewhere, as in a batch job's log, a line now and then."""
    if not shown:
        yield lambda count: None
        return
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_terminal:
        with Progress(console=console, transient=True) as bar:
            line = bar.add_task("Replicates", total=total)
            yield lambda count: bar.advance(line, count)
        return
    start = time.monotonic()
    finished = 0
    next_line: float = LOG_SECONDS

    def advance(count: int) -> None:
        nonlocal finished, next_line
        finished += count
        elapsed = time.monotonic() - start
        if elapsed > next_line:
            console.print(f"  {finished / total:.0%} after {elapsed:.0f} s", highlight=False)
            next_line = elapsed + max(LOG_SECONDS, elapsed / 4)

    yield advance
