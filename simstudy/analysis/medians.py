"""Exact medians in one pass and little memory, after Munro and Paterson (1980).

Once many values have arrived, only those near the median so far are kept, and the others are counted. Replicates
come in random order, so the final median lies among the kept ones. Should it not, it is reported as undefined.
"""

import numpy as np

from simstudy.analysis.moments import Measured, Z
from simstudy.study.measures import MEDIANS

HELD_VALUES = 2**20  # over all cells, before the furthest are let go
MARGIN = 8  # roots of the count, on each side of the middle rank: 16 SDs of the median's rank


def _count(mask: np.ndarray) -> int:
    return int(np.count_nonzero(mask))


class _Middle:
    """The values strictly between `low` and `high`, and counts of the others."""

    def __init__(self) -> None:
        self.low, self.high = -np.inf, np.inf
        self.kept = np.empty(0)
        self.count = self.below = self.up_to_low = self.above = 0

    def add(self, values: np.ndarray) -> None:
        lower, higher = values < self.low, values > self.high
        near = values[~(lower | higher)]
        below, above = _count(lower), _count(higher)
        self.count += below + above + _count(~np.isnan(near))
        self.below += below
        self.up_to_low += below + _count(near == self.low)
        self.above += above
        self.kept = np.concatenate([self.kept, near[(near > self.low) & (near < self.high)]])

    def at(self, ranks: list[int]) -> np.ndarray:
        """The order statistics, counted from 0. NaN for one that was let go."""
        positions = np.array(ranks) - self.up_to_low
        inside = (positions >= 0) & (positions < len(self.kept))
        found = np.where(positions < 0, self.low, self.high)
        self.kept.sort()
        found[inside] = self.kept[positions[inside]]
        return np.where([self.below <= rank < self.count - self.above for rank in ranks], found, np.nan)

    def narrow(self) -> None:
        reach = int(MARGIN * np.sqrt(self.count))
        if len(self.kept) <= 4 * reach:
            return
        low, high = self.at([self.count // 2 - reach, self.count // 2 + reach])
        if low > self.low:
            self.below = self.up_to_low + _count(self.kept < low)
            self.up_to_low += _count(self.kept <= low)
            self.low = low
        if high < self.high:
            at_old_limits = self.count - _count(self.kept > self.low) - self.up_to_low
            self.above = at_old_limits + _count(self.kept > high)
            self.high = high
        self.kept = self.kept[(self.kept > self.low) & (self.kept < self.high)]

    def median(self) -> tuple[float, float]:
        """With its standard error, from the order statistics of its 95% interval (McKean and Schrader, 1984)."""
        n = self.count
        outer = max(round((n + 1) / 2 - Z * np.sqrt(n) / 2) - 1, 0)
        first, second, lower, upper = self.at([(n - 1) // 2, n // 2, outer, n - 1 - outer])
        # The two lie this many SEs apart. It is 2Z but for the rounding of their ranks.
        apart = 2 * (n - 1 - 2 * outer) / np.sqrt(max(n, 1))
        return (first + second) / 2, (upper - lower) / apart if n > 1 else np.nan


class Medians:
    """Of the errors of several estimates, and of their absolute values."""

    def __init__(self, estimates: int) -> None:
        self._middles = [(_Middle(), _Middle()) for _ in range(estimates)]
        self._waiting: list[np.ndarray] = []
        self._waiting_values = 0

    def add(self, errors: np.ndarray) -> None:
        """(estimates, replicates), with NaN for a failure."""
        self._waiting.append(errors)
        self._waiting_values += errors.size
        if self._waiting_values > HELD_VALUES:
            self._take_in(narrow=True)

    def _take_in(self, narrow: bool) -> None:
        for row, middles in enumerate(self._middles if self._waiting else []):
            errors = np.concatenate([waiting[row] for waiting in self._waiting])
            for middle, values in zip(middles, (errors, np.abs(errors)), strict=True):
                middle.add(values)
                if narrow:
                    middle.narrow()
        self._waiting, self._waiting_values = [], 0

    def measures(self, estimate_of_cell: np.ndarray) -> dict[str, Measured]:
        self._take_in(narrow=False)
        measured = {}
        for name, middles in zip(MEDIANS, zip(*self._middles, strict=True), strict=True):
            values, errors = np.array([middle.median() for middle in middles])[estimate_of_cell].T
            measured[name] = Measured(values, errors, np.array([middle.count for middle in middles])[estimate_of_cell])
        return measured
