"""Exact medians in little memory, and nearly always one pass (Munro and Paterson, 1980).

Of many values only those near the median are kept, and the others are counted. A worker does so for its task, and the
client for the tasks together. Replicates come in random order, so the final median lies among the kept values.
Should it not, as in a sorted file, the values are read again, and all those of the estimates concerned are held.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from simstudy.analysis.moments import Measured, Z
from simstudy.study.measures import MEDIANS

HELD_VALUES = 2**21  # over all cells, before the furthest are let go
MARGIN = 4  # roots of the count, on each side of the middle rank: 8 SDs of the median's rank


def _reach(count: int) -> int:
    return int(MARGIN * np.sqrt(max(count, 1)))


def _outer_rank(n: np.ndarray) -> np.ndarray:
    """Of the median's lower 95% limit, counted from 0."""
    return np.maximum(np.round((n + 1) / 2 - Z * np.sqrt(n) / 2).astype(int) - 1, 0)


@dataclass
class Middle:
    """One row for each series, such as an estimate's errors, and then perhaps one for each's absolute values."""

    kept: np.ndarray  # (rows, values), in any order and padded with NaN
    count: np.ndarray  # with those that were let go
    below: np.ndarray  # how many were let go at the lower end
    floor: np.ndarray  # the largest of those
    ceiling: np.ndarray  # the smallest of those let go at the upper end

    @classmethod
    def whole(cls, series: np.ndarray, absolute: bool = True) -> "Middle":
        values = np.concatenate([series, np.abs(series)] if absolute else [series])
        count, endless = np.count_nonzero(~np.isnan(values), axis=1), np.full(len(values), np.inf)
        return cls(values, count, np.zeros_like(count), -endless, endless)

    @classmethod
    def joined(cls, parts: list["Middle"]) -> "Middle":
        return cls(
            np.concatenate([part.kept for part in parts], axis=1),
            np.sum([part.count for part in parts], axis=0),
            np.sum([part.below for part in parts], axis=0),
            np.max([part.floor for part in parts], axis=0),
            np.min([part.ceiling for part in parts], axis=0),
        )

    def narrowed(self) -> "Middle":
        reach, width = _reach(self.count.max()), self.kept.shape[1]
        if width <= 2 * reach:
            return self
        self.kept.sort(axis=1)
        rows = np.arange(len(self.kept))
        start = np.clip(self.count // 2 - reach - self.below, 0, width - 2 * reach - 1)
        return Middle(
            np.lib.stride_tricks.sliding_window_view(self.kept, 2 * reach, axis=1)[rows, start],
            self.count,
            self.below + start,
            np.maximum(self.floor, np.where(start > 0, self.kept[rows, start - 1], -np.inf)),
            np.fmin(self.ceiling, self.kept[rows, start + 2 * reach]),
        )

    def order_statistics(self) -> np.ndarray:
        """(4, rows): the middle two, and the median's 95% limits. NaN for one that may have been let go."""
        n, outer = self.count, _outer_rank(self.count)
        self.kept.sort(axis=1)
        positions = np.array([(n - 1) // 2, n // 2, outer, n - 1 - outer]) - self.below
        inside = np.clip(positions, 0, self.kept.shape[1] - 1)
        found = self.kept[np.arange(len(self.kept)), inside]
        return np.where((positions == inside) & (self.floor <= found) & (found <= self.ceiling), found, np.nan)


def for_medians(errors: np.ndarray | Middle, absolute: bool = True) -> np.ndarray | Middle:
    """What to send of a task's (estimates, replicates), with NaN for a failure. Few take less room as they are."""
    if isinstance(errors, Middle) or not errors.size:
        return errors
    replicates = errors.shape[1]
    return errors if replicates <= 4 * _reach(replicates) else Middle.whole(errors, absolute).narrowed()


class Medians:
    """Of several series, such as the errors of estimates. A second name is for those of their absolute values."""

    def __init__(self, names: Sequence[str] = MEDIANS) -> None:
        self._names = names
        self._absolute = len(names) > 1
        self._parts: list[Middle] = []
        self._held = 0

    def add(self, part: np.ndarray | Middle) -> None:
        self._parts.append(part if isinstance(part, Middle) else Middle.whole(part, self._absolute))
        self._held += self._parts[-1].kept.size
        # Waiting until the values have doubled keeps the sorting in proportion to their number.
        if self._held > max(HELD_VALUES, 2 * self._parts[0].kept.size):
            self._parts = [Middle.joined(self._parts).narrowed()]
            self._held = self._parts[0].kept.size

    def measures(self, series_of_cell: np.ndarray, again: Callable[[], Iterable[np.ndarray]]) -> dict[str, Measured]:
        """`again` gives each task's series once more."""
        middle, kinds = Middle.joined(self._parts), len(self._names)
        statistics = middle.order_statistics()
        lost = (np.isnan(statistics).any(axis=0) & (middle.count > 0)).reshape(kinds, -1).any(axis=0)
        if lost.any():
            whole = Middle.whole(np.hstack([errors[lost] for errors in again()]), self._absolute)
            statistics[:, np.tile(lost, kinds)] = whole.order_statistics()
        rows = np.arange(len(middle.count)).reshape(kinds, -1)[:, series_of_cell]
        named = zip(self._names, rows, strict=True)
        return {name: _median(statistics[:, own], middle.count[own]) for name, own in named}


def _median(statistics: np.ndarray, n: np.ndarray) -> Measured:
    """With its standard error, from the limits of its 95% interval (McKean and Schrader, 1984)."""
    first, second, lower, upper = statistics
    with np.errstate(all="ignore"):
        # The two lie this many SEs apart. It is 2Z but for the rounding of their ranks.
        apart = 2 * (n - 1 - 2 * _outer_rank(n)) / np.sqrt(n)
        value, error = (first + second) / 2, np.where(n > 1, (upper - lower) / apart, np.nan)
    return Measured(np.where(np.isinf(value), np.nan, value), np.where(np.isinf(error), np.nan, error), n)
