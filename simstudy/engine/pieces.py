"""Some of a task's replicates, which a worker computes and times."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.engine.layout import Task
from simstudy.kernels.compile import compiler_clock


@dataclass
class Piece:
    """Every piece is computed within its whole task, so how a task is cut changes no number."""

    task: Task
    part: Task  # the replicates that are wanted
    needed: np.ndarray | None = None  # (procedures, replicates of the part); None for them all

    @property
    def whole(self) -> bool:
        return self.part == self.task and self.needed is None

    @property
    def columns(self) -> slice:
        return slice(self.part.start - self.task.start, self.part.stop - self.task.start)

    def mask(self, procedures: int) -> np.ndarray:
        """Over its whole task."""
        needed = np.zeros((procedures, self.task.size), bool)
        needed[:, self.columns] = True if self.needed is None else self.needed
        return needed


@dataclass
class Timed:
    value: Any
    seconds: float


def timed(compute: Callable[[], Any]) -> Timed:
    """Without the time that went on compiling."""
    start = time.perf_counter() - compiler_clock.seconds
    value = compute()
    return Timed(value, max(time.perf_counter() - compiler_clock.seconds - start, 1e-6))
