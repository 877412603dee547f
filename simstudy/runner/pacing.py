"""How many replicates go into one request, and how long the rest will take, from the time that they have taken."""

import math
import time
from collections.abc import Hashable
from dataclasses import dataclass

from simstudy.engine.effort import guessed_seconds
from simstudy.engine.group import Group
from simstudy.engine.layout import Task

# A request costs the scheduler and the client a few milliseconds each, so this keeps hundreds of workers busy.
REQUEST_SECONDS = 4.0
SECONDS_A_THREAD = 0.015  # for more than that
SHORTEST_SECONDS = 0.4
MEMORY_SECONDS = 5.0  # the earlier measurements count as this much at the most


@dataclass
class Pace:
    """Of the tasks that should take equally long."""

    guess: float  # seconds a replicate
    block: int
    least: int  # replicates in a piece
    python: bool
    left: int = 0  # replicates that are not finished
    unsent: int = 0
    pieces: int = 0  # that have been measured
    setup_seconds: float = 0.0
    _seconds: float = 0.0
    _replicates: float = 0.0
    _last_probe: float = math.inf

    @property
    def measured(self) -> bool:
        return self._replicates > 0

    @property
    def seconds_each(self) -> float:
        return self._seconds / self._replicates if self.measured else self.guess

    def record(self, replicates: int, seconds: float, setup_seconds: float) -> None:
        self.pieces += 1
        # A piece pays for its whole block's samples and fits. While larger ones are much cheaper, they grow.
        if self._last_probe and self.least <= replicates:
            cheaper = seconds / replicates < 0.8 * self._last_probe
            self._last_probe = seconds / replicates if cheaper else 0.0
            if cheaper:
                self.least = min(2 * replicates if seconds > SHORTEST_SECONDS else self.least, self.block)
                self._seconds = self._replicates = 0.0
        kept = min(1.0, max(MEMORY_SECONDS, 2 * seconds) / self._seconds) if self._seconds else 0.0
        self._seconds = kept * self._seconds + seconds
        self._replicates = kept * self._replicates + replicates
        self.setup_seconds = max(setup_seconds, 0.9 * self.setup_seconds)

    def piece_end(self, start: int, task: Task, seconds: float) -> int:
        """For a piece of about this many seconds. It leaves no sliver, and ends with a block where it can."""
        count = (
            1 if self.python and not self.measured else int(max(seconds, 2 * self.setup_seconds) / self.seconds_each)
        )
        end = start + max(count, self.least)
        if count >= self.block or self.least == self.block:
            end -= end % self.block
        return task.stop if task.stop - end <= (end - start) // 4 else end


class Pacer:
    def __init__(self, groups: list[Group]) -> None:
        self._start = time.monotonic()
        self._by_kind: dict[Hashable, Pace] = {}
        self._paces = {
            (number, reference): self._pace(group, reference)
            for number, group in enumerate(groups)
            for reference in (False, True)
        }

    def _pace(self, group: Group, reference: bool) -> Pace:
        block = group.setting.block_size
        least = 1 if group.skips_unwanted(reference) else block
        kind = (tuple(group.numbers), group.setting.sample_size, block, reference)
        return self._by_kind.setdefault(kind, Pace(guessed_seconds(group, reference), block, least, group.python))

    def of(self, task: Task) -> Pace:
        return self._paces[task.group, task.reference]

    def _seconds_each(self) -> list[tuple[Pace, float]]:
        """A guess is corrected by as much as the measured ones were wrong."""
        paces = self._by_kind.values()
        errors = [math.log(pace.seconds_each / pace.guess) for pace in paces if pace.measured]
        correction = math.exp(sum(errors) / len(errors)) if errors else 1.0
        return [(pace, pace.seconds_each * (1.0 if pace.measured else correction)) for pace in paces]

    def request_seconds(self, threads: int) -> float:
        """Short at first, so that progress shows; and short at the end, so that all the workers finish together."""
        usual = max(REQUEST_SECONDS, SECONDS_A_THREAD * threads)
        unsent = sum(pace.unsent * seconds for pace, seconds in self._seconds_each())
        return max(min(usual, 1 + 2 * (time.monotonic() - self._start), unsent / (1.5 * threads)), SHORTEST_SECONDS)

    @property
    def replicates_left(self) -> int:
        return sum(pace.left for pace in self._by_kind.values())

    def seconds_left(self, threads: int) -> float:
        return sum(pace.left * seconds for pace, seconds in self._seconds_each()) / threads

    @property
    def measured(self) -> bool:
        """Whether most of the time left is for work like some that has been timed a few times."""
        timed = [pace.guess for pace in self._by_kind.values() if pace.pieces > 2]
        low, high = min(timed, default=math.inf) / 3, max(timed, default=0) * 3
        left = [(pace.left * seconds, low <= pace.guess <= high) for pace, seconds in self._seconds_each()]
        return bool(timed) and 2 * sum(seconds for seconds, known in left if known) >= sum(own for own, _ in left)

    @property
    def guessable(self) -> bool:
        """Nothing is known of a plug-in's speed until it has run. And compiling kernels can outlast a guess."""
        paces = self._by_kind.values()
        outlasted = time.monotonic() - self._start > self.seconds_left(1)
        return any(pace.measured for pace in paces) or not (outlasted or any(pace.python for pace in paces))
