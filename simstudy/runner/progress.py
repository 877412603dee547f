"""Showing how far a run has come, and how long the rest will take."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from simstudy.errors import counted

log = logging.getLogger("simstudy")
FIRST_WORD_SECONDS = (2, 4)  # with a measured time, and with a guess
LONG_SECONDS = 10
LINE_SECONDS = (5, 600)  # between the lines of a log, at first and at the most


class Standing(NamedTuple):
    share: float  # of the replicates
    threads: int
    seconds_left: float | None
    measured: bool

    @property
    def time_left(self) -> str:
        if not self.threads:
            return "waiting for a worker"
        if self.seconds_left is None:
            return "time left not known until a replicate ends"
        return f"{'about' if self.measured else 'very roughly'} {duration(self.seconds_left)} left"


def duration(seconds: float) -> str:
    for unit, size in [("days", 86_400), ("h", 3600), ("min", 60)]:
        if seconds >= 2 * size:
            return f"{seconds / size:,.{1 if seconds < 10 * size else 0}f} {unit}"
    return f"{max(seconds, 1):.0f} s"


@contextmanager
def showing_progress(shown: bool) -> Iterator[Callable[[Callable[[], Standing]], None]]:
    """A long run first says its expected time. Then a terminal has a bar, and a log a line now and then."""
    start = last_look = time.monotonic()
    announced: set[bool] = set()  # a guess, and then a measured time

    def look(current: Callable[[], Standing]) -> None:
        nonlocal last_look
        now = time.monotonic()
        if now - last_look < 0.2:
            return
        last_look, standing = now, current()
        due = now - start > FIRST_WORD_SECONDS[0 if standing.measured else 1]
        if not announced & {True, standing.measured} and due and standing.threads and standing.seconds_left:
            announced.add(standing.measured)
            if standing.seconds_left > LONG_SECONDS:
                expected = standing.time_left.removesuffix(" left")
                log.info("Expected time: %s on %s.", expected, counted(standing.threads, "worker"))
        display(standing, now - start)

    with _display(shown) as display:
        yield look


@contextmanager
def _display(shown: bool) -> Iterator[Callable[[Standing, float], None]]:
    if not shown:
        yield lambda standing, elapsed: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    console = Console(stderr=True)
    if console.is_terminal:
        columns = ["Replicates", BarColumn(), TaskProgressColumn(), "{task.description}"]
        with Progress(*columns, console=console, transient=True) as bar:  # type: ignore[arg-type]
            line = bar.add_task("", total=1)
            yield lambda standing, elapsed: bar.update(line, completed=standing.share, description=standing.time_left)
        return
    next_line: float = LINE_SECONDS[0]

    def write_line(standing: Standing, elapsed: float) -> None:
        nonlocal next_line
        if elapsed > next_line:
            console.print(f"  {standing.share:.0%} after {duration(elapsed)}; {standing.time_left}", highlight=False)
            next_line = elapsed + min(max(LINE_SECONDS[0], elapsed / 3), LINE_SECONDS[1])

    yield write_line
